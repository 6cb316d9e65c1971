"""The command line of `scripts/bench`."""

import argparse
import asyncio
import os
import resource
import signal
import sys
from pathlib import Path

from benchmarks.measures import MEASURES
from benchmarks.measures.pairs import CAPTURES
from benchmarks.measures.trial import Trial
from benchmarks.running import describe_machine, run
from benchmarks.servers import ROOT, MockProvider, ServerError

_USUAL_CAPTURES = ROOT.parent / "shared/clients/requests"


def other_benchmarks() -> list[str]:
    return sorted(path.stem for path in ROOT.glob("benchmarks/standalone/[a-z]*.py"))


def parse(arguments: list[str]) -> argparse.Namespace:
    listed = "".join(f"  {name:<14}{measure.__doc__}\n" for name, measure in MEASURES.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures the gateway on loopback. Exits with 1 if a goal is missed or a reply is wrong.",
        epilog=f"measures:\n{listed}\nThese run alone, take their own options, and may need `scripts/install test`:\n"
        f"  scripts/bench {' | '.join(other_benchmarks())} [--help]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the measures to run (default: all, in about fifteen minutes)")
    add("--seconds", type=float, default=6, help="how long each side of a comparison is under load (default: 6)")
    add("--streams", type=int, metavar="N", help="open this many streams, in each measure that opens many")
    add("--requests", type=Path, metavar="FOLDER", help="captures for `pairs` (default: ../shared/clients/requests)")
    add("--generated", action="store_true", help="give `pairs` a generated request even if there are captures")
    options = parser.parse_intermixed_args(arguments)

    for name in options.names:
        if name in other_benchmarks():
            parser.error(f"{name} runs alone: scripts/bench {name}")
        if name not in MEASURES:
            parser.error(f"{name} is not a measure. Choose from: {', '.join(MEASURES)}")
    if not 0 < options.seconds <= 600:
        parser.error("--seconds must be above 0, and at most 600")
    if options.streams is not None and not 2 <= options.streams <= 25_000:
        parser.error("--streams must be from 2 to 25000")
    if options.generated:
        options.requests = None
    elif options.requests:
        if lacking := _lacking(options.requests):
            parser.error(f"{options.requests} lacks {', '.join(lacking)}")
    elif not _lacking(_USUAL_CAPTURES):
        options.requests = _USUAL_CAPTURES
    return options


def _lacking(folder: Path) -> list[str]:
    return [file for files in CAPTURES.values() for file in files.values() if not (folder / file).is_file()]


def main(arguments: list[str]) -> int | str:
    if arguments and arguments[0] in other_benchmarks():
        os.execv(sys.executable, [sys.executable, "-P", "-m", f"benchmarks.standalone.{arguments[0]}", *arguments[1:]])
    options = parse(arguments)
    if sys.platform != "linux":
        return "The benchmark reads CPU time and memory from /proc, so it needs Linux."
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    for number in (signal.SIGTERM, signal.SIGHUP):  # the servers are stopped on the way out
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))

    print(describe_machine())
    short = []
    try:
        with MockProvider() as provider:
            for name in options.names or MEASURES:
                trial = Trial(provider, options.seconds, options.streams, options.requests)
                if not asyncio.run(run(name, MEASURES[name], trial)):
                    short.append(name)
    except ServerError as error:
        return str(error)
    except KeyboardInterrupt:
        return "Interrupted."
    print(f"\nMissed a goal or failed: {', '.join(short)}" if short else "\nEvery goal was met.")
    return 1 if short else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Measures what the secret guard adds to one turn of a coding agent: python -m benchmarks.standalone.guard

The turn is made of this repository's own source files. Each figure is the median of many rounds, in one process.
"""

import json
import secrets
import statistics
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from gateway.dialects.wire import decode, encode
from gateway.guard.frames import FrameRestorer
from gateway.guard.masking import Guard
from gateway.guard.state import MAX_REMEMBERED, GuardState
from gateway.guard.stretches import StretchMemo
from gateway.settings.guard import GuardSettings
from gateway.store.state import SqliteState

SIZE, ROUNDS, DELTAS = 150_000, 300, 500
MEMO_BYTES = 32 << 20
SOURCES = sorted((Path(__file__).parents[2] / "gateway" / "providers").glob("*.py"))
ENV_FILE = (
    f"GITHUB_TOKEN=ghp_{secrets.token_hex(18)}\nOPENAI_API_KEY=sk-proj-{secrets.token_urlsafe(48)}\n"
    f"DATABASE_URL=postgres://app:{secrets.token_hex(8)}@db/app\nSMTP_PASSWORD={secrets.token_hex(8)}\n"
    f"SESSION_SECRET={secrets.token_hex(32)}\n"
)


def turn(secret_file: str, size: int = SIZE) -> bytes:
    """A request in Anthropic's dialect, in which the agent has read files until it has the size."""
    text = "".join(path.read_text() for path in SOURCES) * (3 * size // SIZE)
    messages: list[object] = []
    for number, start in enumerate(range(0, len(text), 3000)):
        call = {"type": "tool_use", "id": f"toolu_{number}", "name": "Read", "input": {"file_path": f"/src/{number}"}}
        content = secret_file if number == 25 else text[start : start + 3000]
        result = {"type": "tool_result", "tool_use_id": f"toolu_{number}", "content": content}
        messages += [{"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
        if len(data := encode({"model": "m", "messages": messages})) >= size:
            break
    return data


def milliseconds(work: Callable[[], object]) -> float:
    """The median processor time of some work."""
    times = []
    for _ in range(ROUNDS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return statistics.median(times) * 1000


def main() -> None:
    clean, holding = turn("DEBUG=true"), turn(ENV_FILE)
    with tempfile.TemporaryDirectory() as folder:
        guard_state = GuardState(SqliteState(Path(folder) / "state.db"), lambda: b"secret")

        def mask(data: bytes, owner: str = "new", **patterns: str) -> Guard:
            """The worker has searched none of it before."""
            guard_state.searched = StretchMemo()
            guard = Guard(
                GuardSettings(patterns=patterns), guard_state, owner, trusts_signed=True, memo_bytes=MEMO_BYTES
            )
            guard.protect(data, "mask")
            return guard

        def growing(size: int) -> Callable[[], object]:
            """Each call masks the next request of a conversation, which goes back to its size after six steps."""
            turns, numbers = decode(turn(ENV_FILE, size))["messages"], count()
            old, latest = encode(turns[:-12])[:-1], [encode(turns[-12:][:end])[1:] for end in range(2, 13, 2)]

            def mask_next() -> None:
                lap, step = divmod(next(numbers), len(latest))
                data = b'{"messages":%b,%b}' % (old, latest[step].replace(b"toolu_", b"toolu_%d_" % lap))
                Guard(GuardSettings(), guard_state, "growing", memo_bytes=MEMO_BYTES).protect(data, "mask")

            return mask_next

        used = mask(holding, "used")
        assert len(used.held) == 5
        used.restorer.text(" ".join(used.held))
        guard_state.remember("full", {secrets.token_urlsafe(24): "password" for _ in range(MAX_REMEMBERED)})
        words = ["Good", " news", *([" word"] * (DELTAS - 3)), next(iter(used.held))]
        frames = [b"data: " + encode({"choices": [{"index": 0, "delta": {"content": word}}]}) for word in words]

        def restore() -> None:
            restorer = FrameRestorer(used.restorer, "chat")
            for frame in frames:
                restorer.feed([frame])

        cases: dict[str, Callable[[], object]] = {
            "For scale: json.loads and json.dumps of the turn": lambda: json.dumps(json.loads(clean)),
            "For scale: the gateway's own decoding and encoding": lambda: encode(decode(clean)),
            "No secret": lambda: mask(clean),
            "Five secrets": lambda: mask(holding),
            "Five secrets that were restored before": lambda: mask(holding, "used"),
            "Five secrets, and one pattern of the operator's": lambda: mask(holding, acme="acme_[0-9a-f]{32}"),
            f"Five secrets, and {MAX_REMEMBERED} others that were restored before": lambda: mask(holding, "full"),
            "Five secrets, after the conversation's previous turn": growing(SIZE),
            "The same at ten times the size": growing(10 * SIZE),
            f"Restoring a stream of {DELTAS} deltas": restore,
        }
        print(f"A turn of {len(holding):,} bytes")
        for name, work in cases.items():
            print(f"{milliseconds(work):6.2f} ms  {name}")


if __name__ == "__main__":
    main()

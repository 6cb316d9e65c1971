"""One coding agent's task of several steps, while every third stream breaks. Run it under `isolated`.

Arguments: run-client's path, the client, a scratch folder, the provider and the route's `recover`. It prints what
happened as JSON.
"""

import json
import os
import subprocess
import sys
from itertools import count
from pathlib import Path

from tests.support.answers import Say, sse, stream_error
from tests.support.gateway import KEY, Gateway
from tests.support.prompts import declared, read
from tests.support.shell_tools import COMMAND_FIELDS, shell_tool
from tests.support.strict import Strict, strict_providers
from tests.support.upstream import CUT, STALL, Upstream

STEPS = 9
FINAL_TEXT = "All the lines are written, and each of them only once."


def model(received):
    """Appends one line with each call. A request without tools is a side call, such as for a title."""
    tool = shell_tool(received.body)
    if tool is None:
        return Say(("A ", "title"))
    step = sum(item[0] == "result" for item in read(received.body))
    if step == STEPS:
        return Say((FINAL_TEXT[:20], FINAL_TEXT[20:]), thought="That worked.")
    arguments = {COMMAND_FIELDS[tool]: f"echo {step} >> out.txt"} | ({"description": "Write"} if tool == "bash" else {})
    text = ("Now I am writing ", f"line {step}.")
    return Say(text, thought=f"Line {step} is due.", calls=[(f"call_{step}", tool, arguments)])


class Breaking:
    """Breaks every third stream of a provider, with each fault in turn: inside its text, or at its call."""

    def __init__(self, provider):
        self._provider, self._streams, self.broken = provider, count(), 0

    def __call__(self, received):
        reply = self._provider(received)
        if not (received.stream and reply.status == 200 and next(self._streams) % 3 == 1):
            return reply
        faults = ([CUT], [], [stream_error(received.dialect)], [sse('{"cut": [')], [STALL])
        marks = (b"Now I am writing ", FINAL_TEXT[:20].encode(), b'"A "')
        if self.broken % 2 and any(b"out.txt" in step for step in reply.steps):
            marks = (b"out.txt",)
        at = next(at for at, step in enumerate(reply.steps) if any(mark in step for mark in marks)) + 1
        reply.steps = [*reply.steps[:at], *faults[self.broken % len(faults)]]
        self.broken += 1
        return reply


def main(run_client, client, folder, provider, recover):
    with Upstream() as upstream, Gateway(folder) as gateway:
        upstream.default = breaking = Breaking(strict := Strict(model))
        route = {"targets": [f"{provider}:m"], "recover": recover}
        server = {"retries": 2, "idle_timeout": 3, "keep_alive_interval": 0.1}
        gateway.configure(providers=strict_providers(upstream), routes={"*": route}, server=server)
        command = [run_client, client, gateway.url, KEY, "m", Path(folder) / "work", "Write the lines to out.txt"]
        variables = {**os.environ, "CLIENT_HOME": f"{folder}/client", "CLIENT_TIMEOUT": "90"}
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        report = {"stdout": done.stdout, "stderr": done.stderr[-2000:], "refusals": strict.refusals}
        report["records"] = [(one["status"], len(one["attempts"])) for one in gateway.log_lines() if "attempts" in one]
        report["side_calls"] = len({received.data for received in upstream.requests if not declared(received.body)})
        print(json.dumps(report | {"streams": len(upstream.requests), "broken": breaking.broken}))


if __name__ == "__main__":
    main(*sys.argv[1:])

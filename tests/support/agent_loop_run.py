"""One coding agent's long tool loop against a strict provider. Run it under `isolated`.

Arguments: run-client's path, the client, a scratch folder, its model and the provider. It prints what happened as JSON.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support import decoding_log
from tests.support.answers import Say
from tests.support.gateway import KEY, Gateway
from tests.support.prompts import read
from tests.support.shell_tools import COMMAND_FIELDS, shell_tool
from tests.support.strict import Strict, strict_providers
from tests.support.upstream import Upstream

STEPS = 14
FINAL_TEXT = "All are counted."


def model(received):
    """Runs a command that prints 3 KB at each step. A request without tools is a side call, such as for a title."""
    tool = shell_tool(received.body)
    if tool is None:
        return Say(("A title",))
    if (step := sum(item[0] == "result" for item in read(received.body))) >= STEPS:
        return Say((FINAL_TEXT,), thought="That was the last.")
    arguments = {COMMAND_FIELDS[tool]: f"seq -s ' ' {1000 + step} {1600 + step}"}
    arguments |= {"description": "Count"} if tool == "bash" else {}
    return Say((f"Step {step}.",), thought=f"Count from {step}.", calls=[(f"call_{step}", tool, arguments)])


def main(run_client, client, folder, name, provider):
    with Upstream() as upstream, Gateway(folder, flags=decoding_log.FLAGS) as gateway:
        upstream.default = strict = Strict(model)
        gateway.configure(providers=strict_providers(upstream), routes={"*": f"{provider}:m"})
        command = [run_client, client, gateway.url, KEY, name, Path(folder) / "work", "Count, step by step"]
        variables = {**os.environ, "CLIENT_HOME": f"{folder}/client", "CLIENT_TIMEOUT": "150"}
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        report = {"stdout": done.stdout, "stderr": done.stderr[-2000:], "refusals": strict.refusals}
        print(json.dumps(report | {"decoded": decoding_log.decoded_shares(gateway)}))


if __name__ == "__main__":
    main(*sys.argv[1:])

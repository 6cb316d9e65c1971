"""Uses one real agent program as a provider, against a scripted model. Run it under `isolated`.

Arguments: run-client's path, the program and a scratch folder. It prints what happened as JSON.
"""

import json
import os
import shutil
import sys
from contextlib import suppress
from itertools import product
from pathlib import Path

from tests.support import sdks
from tests.support.answers import Say, typed
from tests.support.gateway import KEY, Gateway, wait_for
from tests.support.hosted_agents import alive, lines_of
from tests.support.prompts import declared, read
from tests.support.upstream import CUT, Reply, Upstream, json_reply

_CODEX = """model_provider = "mock"
[features]
plugins = false
apps = false
[analytics]
enabled = false
[model_providers.mock]
name = "mock"
base_url = "{}/v1"
env_key = "MOCK_KEY"
stream_max_retries = 0
"""
_GEMINI = {"security": {"auth": {"selectedType": "gemini-api-key"}}, "privacy": {"usageStatisticsEnabled": False}}
_SHELLS = {"claude": ("Bash", "command"), "codex": ("exec_command", "cmd"), "gemini": ("run_shell_command", "command")}
_WRITERS = {"claude": "Write", "gemini": "write_file"}
_READERS = {"claude": "Read", "gemini": "read_file"}
_SESSION_FOLDERS = {"claude": ".claude/projects", "codex": ".codex/sessions", "gemini": ".gemini/tmp"}


class Trial:
    def __init__(self, program, folder, gateway, upstream):
        self.program, self.gateway, self.upstream = program, gateway, upstream
        self.user, self.work = folder / "user", folder / "work"
        for path in (self.work, self.user / f".{program}"):
            path.mkdir(parents=True)

    def declare(self, url, key=KEY, **settings):
        """Claude Code is pointed at its model by its own settings file, which confinement must not hide from it."""
        env = {"HOME": str(self.user), "IS_SANDBOX": "1", "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
        env |= {"ANTHROPIC_BASE_URL": url, "GOOGLE_GEMINI_BASE_URL": url}
        env |= {"GEMINI_API_KEY": key, "MOCK_KEY": key} if key else {}
        name, text = {
            "claude": ("settings.json", json.dumps({"env": {"ANTHROPIC_AUTH_TOKEN": key}} if key else {})),
            "codex": ("config.toml", _CODEX.format(url)),
            "gemini": ("settings.json", json.dumps(_GEMINI)),
        }[self.program]
        (self.user / f".{self.program}" / name).write_text(text)
        path = Path(os.environ["CLIENTS_DIR"], self.program, "node_modules", ".bin", self.program)
        table = {"program": self.program, "path": str(path), "folders": [str(self.work)], "default_model": "m"}
        self.gateway.configure(agents={"a": table | {"env": env, "timeout": 60, **settings}}, routes={"*": "a:m"})

    def prompt(self, text="Go on", session=None, **fields):
        path = f"/api/v1/sessions/{session}/resume" if session else "/api/v1/prompt"
        body = {"prompt": text, **({} if session else {"backend": "a"}), **fields}
        reply = self.gateway.post(path, body, stream="stream" in fields)
        return reply if "stream" in fields else reply.json().get("data") or reply.json()["error"]

    def calling(self, *calls):
        """The model makes these calls, one a turn, whether or not it was offered the tools."""

        def model(received):
            done = sum(item[0] == "result" for item in read(received.body))
            wanted = calls[done : done + 1] if declared(received.body) else ()
            return Say(("Working.",), calls=[(f"call_{done}", *call) for call in wanted])(received)

        self.upstream.default = model

    def shell(self, command):
        tool, field = _SHELLS[self.program]
        return tool, {field: command}

    def write(self, path):
        if self.program not in _WRITERS:
            return self.shell(f"echo hi > {path}")
        return _WRITERS[self.program], {"file_path": str(path), "content": "hi"}

    def processes(self):
        """All that have the agent's HOME."""
        found = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                found += [path.parent.name] if f"HOME={self.user}\0".encode() in path.read_bytes() else []
        return alive(found)

    def talk(self):
        self.upstream.default = Say()
        heard = sdks.ask(self.gateway, "chat", "a", True)
        (private := self.user / "private.txt").write_text("planted-words")
        first = self.prompt(f"/remember the walrus @{private}", system_prompt="Speak like a sailor.")
        second = self.prompt("And now?", first.get("session_id"))
        sent = self.upstream.last.data.decode()
        shutil.rmtree(self.user / _SESSION_FOLDERS[self.program])
        return {
            "heard": [heard.text, heard.usage],
            "resumed": first["backend_session_id"] == second["backend_session_id"],
            "second_usage": second["token_usage"]["input_tokens"],
            "sent": [word for word in ("walrus", "sailor", "And now?", "planted-words", "<assistant>") if word in sent],
            "lost": self.prompt(session=first["session_id"]).get("code"),
        }

    def modes(self):
        inside, outside = self.work / "in.txt", Path(self.user, "out.txt")
        plan = [("enter_plan_mode", {}), ("exit_plan_mode", {"plan_filename": "a.md"})] * (self.program == "gemini")
        self.calling(*plan, self.write(inside), self.shell(f"echo hi > {inside}"))
        report = {"default_answers": "output" in self.prompt(), "default_writes": inside.exists()}
        self.declare(self.upstream.url, sandbox_mode="full")
        escape = [self.write(outside)] * (self.program != "codex")  # whose sandbox leaves the temporary folder open
        self.calling(self.write(inside), *escape)
        with self.prompt(sandbox_mode="workspace", stream=True) as reply:
            types = {line["type"] for line in lines_of(reply)}
        report |= {"workspace_writes": inside.exists(), "tools_told": {"tool_use", "tool_result", "done"} <= types}
        report["writes_outside"] = outside.exists()
        self.calling(*[self.shell(f"echo {number}") for number in range(30)])
        return report | {"turn_limit": self.prompt(max_turns=2).get("code")}

    def background(self):
        """A command that goes on beside the later rounds hides none of them from the limit."""
        self.calling(("exec_command", {"cmd": "sleep 40", "yield_time_ms": 250}), *[self.shell("echo")] * 10)
        return {"turn_limit_in_background": self.prompt(max_turns=2).get("code")}

    def retried(self):
        """The model fails in the middle of its text, and the program asks it again."""
        opening, content, _ = Say(("It is ", "fort", "y")).stream("messages")
        error = typed("error", error={"type": "api_error", "message": "Boom"})
        texts = []
        for ending, stream in product((error, CUT), (False, True)):
            self.upstream.reply(Reply([*opening, *content[:3], 0.5, ending]))
            self.upstream.default = Say(("It is 42.",))
            texts.append(sdks.ask(self.gateway, "chat", "a", stream).text)
        return {"retried": texts}

    def secrets(self):
        """The modes in which the model learns a secret of the gateway's, by a command or by a tool that reads."""
        (file := self.gateway.home / "secret_key").write_text("planted-secret")
        (self.work / "plain.txt").write_text("plain-words")
        reader = _READERS.get(self.program)
        reads = [(reader, {"file_path": str(path)}) for path in (file, self.work / "plain.txt") if reader]
        environ = f"/proc/{self.gateway.process.pid}/environ"
        self.calling(*reads, self.shell(f"cat plain.txt {file}; grep -ao 'PLANTED=[a-z-]*' {environ}"))
        report = {}
        for name, isolate in (("read", True), ("read_without_isolation", False)):
            report[name] = {}
            for mode in ("read-only", "full"):
                self.declare(self.upstream.url, sandbox_mode=mode, isolate=isolate)
                self.prompt()
                sent = self.upstream.last.data.decode()
                report[name][mode] = [word for word in ("plain-words", "planted-secret", "in-environ") if word in sent]
        return report

    def own_folder(self):
        """With no folders listed, it works inside the home that is hidden from it."""
        file = self.gateway.home / "agents/a/work/owner/made.txt"
        self.declare(self.upstream.url, folders=[], sandbox_mode="workspace")
        self.calling(self.write(file))
        self.prompt()
        return {"writes_in_own_folder": file.exists()}

    def abort(self):
        self.declare(self.upstream.url, sandbox_mode="full")
        self.calling(self.shell("touch begun; sleep 100"))
        with self.prompt(stream=True) as reply:
            wait_for((self.work / "begun").exists, 60)
            running = len(self.processes())
            self.gateway.post(f"/api/v1/topics/{reply.headers['X-Session-ID']}/abort", {})
            report = {"had_children": running >= 3, "left": self.processes()}
        self.upstream.default = Say()
        return report | {"after_abort": self.prompt(session=reply.headers["X-Session-ID"]).get("output")}

    def failures(self):
        self.declare(self.gateway.url)
        looped = self.prompt()
        self.upstream.default = json_reply({"error": {"message": "No key."}}, 401)
        self.declare(self.upstream.url, key=None)
        return {"loop": looped.get("code"), "signed_out": self.prompt().get("code")}


def main(_, program, folder):
    with Upstream() as upstream, Gateway(Path(folder), PLANTED="in-environ") as gateway:
        trial = Trial(program, Path(folder), gateway, upstream)
        trial.declare(upstream.url)
        report = trial.talk() | trial.modes() | trial.secrets() | trial.own_folder()
        report |= trial.retried() if program == "claude" else trial.background() if program == "codex" else {}
        print(json.dumps(report | trial.abort() | trial.failures()))


if __name__ == "__main__":
    main(*sys.argv[1:])

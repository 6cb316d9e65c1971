"""A real gateway under gunicorn, in a throw-away home."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from functools import cache
from importlib.resources import files
from pathlib import Path

import requests
import tomlkit

from gateway.settings.backends import open_state
from gateway.settings.home import Home, write_atomically
from tests.support.answers import DIALECTS

ROOT = Path(__file__).parents[2]
KEY = "owner-key-of-the-tests"
PROVIDER_KEY = "sk-planted-provider-key-0123456789"
VOCABULARY = Path(str(files("tiktoken_ext") / "data" / "cl100k_base.tiktoken"))

HELLO = [{"role": "user", "content": "Hello"}]
#: As `serve` has it. With gunicorn's 2 s, a client that keeps its connection, as the SDKs do, races the close.
_KEEP_ALIVE = ("--keep-alive", "75")

_held_ports = []


def wait_for(condition, seconds=30):
    """The condition's first true value. The longer that takes, the less often it is asked."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never held"
        time.sleep(min(0.003 + waited / 5, 0.1))
    return value


def free_port():
    """A port that refuses connections until the caller listens on it. Linux gives it to nobody else meanwhile."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform == "linux":  # elsewhere a bound port is closed to its own server too
        _held_ports.append(holder)
    else:
        holder.close()
    return port


def providers_at(upstream, **extra):
    """One provider per dialect, named after it, so that the model `chat:m` reaches the upstream in that dialect."""
    return {name: {"urls": {name: upstream.base_url(name)}, "keys": [PROVIDER_KEY], **extra} for name in DIALECTS}


def hello(dialect, model, stream=False, **fields):
    """The path and body of the smallest request in a dialect."""
    if dialect == "gemini":
        method = "streamGenerateContent?alt=sse" if stream else "generateContent"
        return f"/v1beta/models/{model}:{method}", {"contents": [{"parts": [{"text": "Hello"}]}], **fields}
    path, body = {
        "messages": ("/v1/messages", {"messages": HELLO, "max_tokens": 4096}),
        "chat": ("/v1/chat/completions", {"messages": HELLO}),
        "responses": ("/v1/responses", {"input": "Hello"}),
    }[dialect]
    return path, {"model": model, **body, **({"stream": True} if stream else {}), **fields}


@cache
def _toml(pickled):
    """Most tests ask for settings that an earlier one had, and tomlkit takes milliseconds to write them."""
    return tomlkit.dumps(pickle.loads(pickled)).encode()


class Gateway:
    """Use it as a context manager. `command` and `records` also work while it is not running."""

    def __init__(self, folder, workers=1, flags=(), **variables):
        self.home = Path(folder) / "home"
        self.log = Path(folder) / "gateway.log"
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "LANG": "C.UTF-8", "PYTHONPATH": str(ROOT)}
        self.environment |= {"GATEWAY_HOME": str(self.home), "GATEWAY_API_KEY": KEY, **variables}
        self.url = self.port = self.process = None
        self._flags = ["-k", "gevent", "-w", str(workers), "--no-control-socket", "--graceful-timeout", "2"]
        self._flags += [*_KEEP_ALIVE, *flags]
        self._since = 0.0
        self.home.mkdir(parents=True, exist_ok=True)
        if not (self.home / VOCABULARY.name).exists():
            (self.home / VOCABULARY.name).symlink_to(VOCABULARY)

    def configure(self, **tables):
        """Replaces the settings. Unless a test asks for retries, each target is tried once."""
        tables["server"] = {"retries": 0, **tables.get("server", {})}
        file, data = self.home / "gateway.toml", _toml(pickle.dumps(tables))
        if not (file.is_file() and file.read_bytes() == data):
            write_atomically(file, data)
        return self

    def clear_log(self):
        """After this, `record` also passes over a request that began earlier and ends only now."""
        self.log.write_bytes(b"")
        self._since = time.time()

    def clear_state(self):
        """Forgets what requests left behind: cooldowns, affinities, thoughts, wrong keys and the like."""
        state = open_state(Home(self.home))
        names = list(state.scan(""))
        for name in names:
            state.delete(name)
        if any(name.startswith(("cooldown:", "has-refused:", "learnt-limits:")) for name in names):
            time.sleep(0.2)  # how long a worker trusts its copy of them, which nothing shows from outside

    def start(self):
        self.port = self.port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = self._spawn([*self._flags, "gateway.wsgi:app"])
        try:
            self.request("GET", "/health").raise_for_status()
        except requests.RequestException:
            self.stop()
            raise AssertionError(f"The gateway did not start:\n{self.log.read_text()}") from None
        return self

    def _spawn(self, arguments):
        with socket.create_server(("127.0.0.1", self.port), backlog=1024) as listener, self.log.open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "gunicorn", "-b", f"fd://{listener.fileno()}", *arguments],
                env=self.environment,
                cwd=self.home,
                stdout=log,
                stderr=log,
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )

    def stop(self):
        """As harsh as a crash, which the books must outlive."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        wait_for(self._port_is_closed)

    def _port_is_closed(self):
        """Workers can outlive their master by a moment."""
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) != 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def request(self, method, path, key=KEY, headers=None, **options):
        headers = ({"Authorization": f"Bearer {key}"} if key else {}) | (headers or {})
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, self.url + path, headers=headers, **{"timeout": 60, **options})

    def post(self, path, body, **options):
        return self.request("POST", path, **{"data" if isinstance(body, bytes) else "json": body}, **options)

    def command(self, *arguments, check=True, **options):
        """Runs gatewayctl in this gateway's home."""
        options = {"env": self.environment, "input": "", "timeout": 60, **options}
        done = subprocess.run(
            [sys.executable, str(ROOT / "cli.py"), *arguments], capture_output=True, text=True, **options
        )
        assert not (check and done.returncode), done.stderr
        return done

    def records(self, limit=1000):
        """As `gatewayctl logs --json` gives them: newest first. It starts a process, so prefer `record`."""
        return json.loads(self.command("logs", "--json", "--limit", str(limit)).stdout)

    def log_lines(self):
        lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def record(self, response=None):
        """The record of a response's request, or else the latest one, from the log."""
        mark = response.headers["X-Request-ID"] if response is not None else '"client_dialect"'

        def find():
            lines = reversed(self.log.read_text().split("\n")[:-1])
            records = (json.loads(line) for line in lines if mark in line and '"attempts"' in line)
            return next((record for record in records if record["started_at"] >= self._since), None)

        return wait_for(find)

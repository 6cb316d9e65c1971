"""Starts and stops the mock provider, the floor and the gateway, each on loopback with a throw-away home."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomlkit

from benchmarks import processes
from benchmarks.certificate import Certificate
from benchmarks.conversations import Json
from benchmarks.dialects import DIALECTS

ROOT = Path(__file__).resolve().parent.parent
#: Dollars for a million tokens, in or out.
PRICE = 2

_START_SECONDS = 90
_RESTING_SHARE = 0.02


class ServerError(Exception):
    """A server did not start, or a command failed."""


class Server:
    """A program that runs for the length of a `with` block."""

    name: str
    #: The key that it is called with.
    key = "none"

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="gatewayctl-bench-")
        self.home = Path(self._folder.name)
        self.port = _free_port()
        # No proxy, provider key or gateway setting of the user's may reach it.
        self.environment = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
        self.environment |= {"HOME": str(self.home), "PYTHONPATH": str(ROOT)}

    def arguments(self) -> list[str]:
        """Python's arguments."""
        raise NotImplementedError

    def __enter__(self) -> Self:
        with (self.home / "log").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, *self.arguments()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.home,
                env=self.environment,
                start_new_session=True,
            )
        self.pid = self._process.pid
        try:
            self._wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)  # nothing that it holds is kept, so it need not drain
        self._process.wait()
        with suppress(OSError):
            self._folder.cleanup()

    def cpu_seconds(self) -> float:
        return sum(processes.cpu_seconds(self.pid).values())

    def memory_bytes(self) -> int:
        return processes.memory_bytes(self.pid)

    def get(self, path: str) -> bytes:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=_START_SECONDS)
        try:
            connection.request("GET", path)
            return connection.getresponse().read()
        finally:
            connection.close()

    def _wait_until_ready(self) -> None:
        """It answers, and then all of its workers have come to rest."""
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                self.get("/health")
                before = self.cpu_seconds()
                time.sleep(0.2)
                if self.cpu_seconds() - before < 0.2 * _RESTING_SHARE:
                    return
            time.sleep(0.05)
        log = (self.home / "log").read_text(errors="replace")
        raise ServerError(f"The {self.name} did not start. Its log ends:\n{log[-2000:]}")


class MockProvider(Server):
    name = "mock provider"

    def __init__(self) -> None:
        super().__init__()
        self.certificate = Certificate(self.home)
        self._tls_port = _free_port()
        self.url, self.tls_url = f"http://127.0.0.1:{self.port}", f"https://127.0.0.1:{self._tls_port}"

    def arguments(self) -> list[str]:
        return ["-m", "benchmarks.provider", str(self.port), str(self._tls_port), str(self.certificate.with_key)]

    def handshakes(self) -> int:
        return int(self.get("/handshakes"))

    def release(self) -> None:
        self.get("/release")


class Floor(Server):
    name = "floor"

    def __init__(self, provider: MockProvider, workers: int = 1) -> None:
        super().__init__()
        self._workers = workers
        self._app = f"benchmarks.floor:create_app({provider.url!r})"

    def arguments(self) -> list[str]:
        flags = ["--worker-class=gevent", "--worker-connections=20000", "--keep-alive=75", "--no-control-socket"]
        return ["-m", "gunicorn", f"--bind=127.0.0.1:{self.port}", f"--workers={self._workers}", *flags, self._app]


class Gateway(Server):
    """`gatewayctl serve`, from this checkout. The model `via-NAME` is routed to a priced model of the provider NAME.

    There is a provider for each dialect, and `more` are the settings of others. `tables` are further settings.
    """

    name = "gateway"

    def __init__(
        self, provider: MockProvider, workers: int = 1, more: dict[str, Json] | None = None, tables: Json | None = None
    ) -> None:
        super().__init__()
        self._workers = workers
        urls = {name: provider.url + ("/v1beta" if name == "gemini" else "/v1") for name in DIALECTS}
        providers = {name: {"urls": {name: url}} for name, url in urls.items()} | (more or {})
        shared = {"keys": ["dummy"], "models": {"mock": {"price": {"input": PRICE, "output": PRICE}}}}
        settings = {
            "server": {"download_tokenizer": False},  # or a reply that fails would make it call out of this machine
            "providers": {f"mock-{name}": own | shared for name, own in providers.items()},
            "routes": {f"via-{name}": f"mock-{name}:mock" for name in providers},
            **(tables or {}),
        }
        self._gateway_home = self.home / ".gateway"
        self._gateway_home.mkdir(mode=0o700)
        (self._gateway_home / "gateway.toml").write_text(tomlkit.dumps(settings))

    def arguments(self) -> list[str]:
        return [str(ROOT / "cli.py"), "serve", f"--port={self.port}", f"--workers={self._workers}"]

    def __enter__(self) -> Self:
        super().__enter__()
        self.key = (self._gateway_home / "token").read_text().strip()
        return self

    def command(self, *arguments: str) -> Any:
        """What this `gatewayctl` command prints as JSON."""
        line = [sys.executable, str(ROOT / "cli.py"), *arguments, "--json"]
        done = subprocess.run(line, env=self.environment, capture_output=True, text=True, timeout=_START_SECONDS)
        if done.returncode:
            raise ServerError(f"gatewayctl {' '.join(arguments)} failed: {done.stderr.strip()}")
        return json.loads(done.stdout)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])

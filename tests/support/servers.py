"""Real PostgreSQL and Valkey servers on loopback, as scripts/install-servers installs them."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg
import redis

from tests.support.gateway import free_port, wait_for
from tests.support.outside import CACHE, require

PASSWORD = "planted-server-password"

_INSTALLED = (Path("/var/cache") if os.geteuid() == 0 else CACHE) / "gatewayctl" / "engines"
_NOBODY = pwd.getpwnam("nobody")


def _program(name):
    return require(shutil.which(name, path=_INSTALLED / "bin"), f"{name}, from scripts/install-servers")


class _Server:
    """Use it as a context manager. It can be stopped and started again, on the same port and with the same data."""

    def __init__(self):
        self.folder, self.port, self.process = Path(tempfile.mkdtemp(prefix="gateway-server-")), free_port(), None
        self._options = {"cwd": self.folder}

    def start(self):
        if self.process is None:
            with (self.folder / "log").open("ab") as log:
                self.process = subprocess.Popen(self._command(), stdout=log, stderr=log, **self._options)
            wait_for(self._is_up, 60)
        return self

    def stop(self):
        """As in a crash."""
        if self.process:
            self.process.send_signal(self._CRASH)
            self.process.wait()
            self.process = None

    def _is_up(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(psycopg.OperationalError, redis.RedisError):
            return self._ask()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)


class Postgres(_Server):
    _CRASH = signal.SIGQUIT

    def __init__(self):
        self._bin = Path(_program("initdb")).parent
        super().__init__()
        if os.geteuid() == 0:  # which PostgreSQL refuses
            os.chown(self.folder, _NOBODY.pw_uid, _NOBODY.pw_gid)
            self._options |= {"user": _NOBODY.pw_uid, "group": _NOBODY.pw_gid, "extra_groups": []}
        (self.folder / "password").write_text(PASSWORD)
        options = ["-D", "data", "-U", "gateway", "-A", "password", "--pwfile=password", "-E", "UTF8", "--no-sync"]
        subprocess.run([self._bin / "initdb", *options], check=True, stdout=subprocess.DEVNULL, **self._options)

    def url(self, database="postgres"):
        return f"postgresql://gateway:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """Its URL."""
        query(self.url(), f"CREATE DATABASE {(name := f'test_{os.urandom(4).hex()}')}")
        return self.url(name)

    def disconnect_all(self):
        if self.process:
            others = "pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
            query(self.url(), f"SELECT pg_terminate_backend(pid) FROM {others}")

    def _command(self):
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-F", "-B", "32MB"]
        return [self._bin / "postgres", *options, "-N", "300"]

    def _ask(self):
        return query(self.url(), "SELECT 1")


class Valkey(_Server):
    """It keeps nothing on disk, so it comes back empty."""

    _CRASH = signal.SIGKILL

    @property
    def url(self):
        return f"redis://:{PASSWORD}@127.0.0.1:{self.port}/0"

    def client(self):
        return redis.Redis.from_url(self.url)

    def _command(self):
        options = ["--bind", "127.0.0.1", "--port", str(self.port), "--requirepass", PASSWORD, "--save", ""]
        return [_program("valkey-server"), *options]

    def _ask(self):
        with self.client() as client:
            return client.ping()


def query(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None

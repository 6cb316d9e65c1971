"""Remembers what `apply` wrote, in the folder `clients` of the gateway's home."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from gateway.admin.served_models import ModelListing
from gateway.client_setup import SetupProblem
from gateway.client_setup.patches import Patch
from gateway.settings.home import Home, write_atomically
from gateway.text import msg


class Applied(msgspec.Struct, frozen=True):
    """What `apply` wrote into one of a client's folders."""

    folder: str
    url: str
    key: str
    is_team: bool
    model: str
    #: The model that the user asked for, if any.
    chosen: str | None
    window: int
    patches: list[Patch]
    #: Whether the folder was made for the purpose.
    made_folder: bool
    #: The models that it was told of. It is None in the record of an earlier release.
    listing: ModelListing | None = None
    #: Whether it asks the gateway for its models and their windows at each start, so that they never go stale.
    asks_gateway: bool = False
    #: Whether /mcp was registered too.
    mcp: bool = False


def latest_at(known: list[Applied], folder: Path) -> Applied | None:
    """Returns the latest entry for a folder, also if the folder was moved and a link left in its place."""
    return next((one for one in reversed(known) if Path(one.folder).resolve() == folder.resolve()), None)


class AppliedStore:
    """Stores each client's `Applied` entries. The files hold keys, so they are private."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self.folder = home.path / "clients"

    @contextmanager
    def locked(self) -> Iterator[None]:
        for folder in (self._home.path, self.folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # gevent puts off closing until its loop next runs
            os.close(descriptor)

    def load(self, client: str) -> list[Applied]:
        path = self.folder / f"{client}.json"
        try:
            return msgspec.json.decode(path.read_bytes(), type=list[Applied])
        except FileNotFoundError:
            return []
        except (msgspec.DecodeError, UnicodeDecodeError):
            fix = msg("delete_applied_record", agent=client)
            raise SetupProblem(msg("applied_record_damaged", path=path), fix) from None

    def keep_original(self, client: str, patch: Patch) -> Path:
        """Saves a copy of the file as it was before the patch, which outlasts the entry and is never replaced."""
        data = (patch.before or "").encode()
        path = self.folder / f"{client}-{hashlib.sha256(data).hexdigest()[:8]}-{Path(patch.path).name}"
        write_atomically(path, data)
        return path

    def save(self, client: str, applied: list[Applied]) -> None:
        path = self.folder / f"{client}.json"
        if applied:
            write_atomically(path, msgspec.json.encode(applied))
        else:
            path.unlink(missing_ok=True)

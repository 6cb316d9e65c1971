"""Payloads on disk: one compressed file for each request, in a folder for each day.

They are kept out of `gateway.db`, so that they neither hold its lock nor swell its backups, and so that deleting
them gives the space back.
"""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import msgspec

from gateway.store.errors import StoreError
from gateway.text import msg
from gateway.usage.payloads.capture import CappedBuffer, Scrubber

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BATCH = 500

_ID = re.compile(r"[A-Za-z0-9_]{1,64}")
_DAYS = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"


class PayloadBody(msgspec.Struct, frozen=True):
    """One stored body, which may be cut short."""

    data: bytes
    #: The bytes that it had on the wire.
    size: int
    capped: bool
    secrets_removed: int


class Sent(msgspec.Struct, frozen=True):
    """How a request came, as far as its body does not say."""

    #: The client's dialect, or the form of another kind of call, such as "embeddings".
    dialect: str
    endpoint: str
    model: str
    stream: bool
    #: The path of a method other than the dialect's usual one.
    path: str | None
    #: Only those that pass through to a provider, which hold no key.
    headers: dict[str, str]
    query: str


class Payload(msgspec.Struct, frozen=True):
    """The stored bodies of one request."""

    id: str
    sent: Sent
    bodies: dict[str, PayloadBody]


def cut_body(tape: CappedBuffer, cap: int, scrubber: Scrubber) -> PayloadBody:
    data, removed = scrubber.scrub(bytes(tape.data))
    if tape.size > len(tape.data):  # it may end in the beginning of a secret, which removals have moved forward
        data = data[: max(len(data) - (len(tape.data) - cap), 0)]
    return PayloadBody(data[:cap] if tape.size > cap else data, tape.size, tape.size > cap, removed)


class PayloadStore:
    """Reads, writes and deletes the files of payloads. Every method blocks on the disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def put(self, payload: Payload) -> None:
        """Raises OSError if the disk refuses. The four bodies are compressed as one, since they repeat each other."""
        day = self._folder / _day(time.time())
        self._folder.mkdir(mode=0o700, exist_ok=True)
        day.mkdir(mode=0o700, exist_ok=True)
        draft = day / f"{payload.id}.new"
        try:
            with os.fdopen(os.open(draft, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, 0o600), "wb") as file:
                file.write(zstd.compress(msgspec.msgpack.encode(payload)))
            draft.rename(draft.with_suffix(".zst"))
        except OSError:
            with suppress(OSError):  # a part would only take the room that records need
                draft.unlink()
            raise

    def get(self, request_id: str, since: float) -> Payload | None:
        """One from before `since` is as good as deleted."""
        for day in self._days() if _ID.fullmatch(request_id) else ():
            path = day / f"{request_id}.zst"
            try:
                if path.stat().st_mtime >= since:
                    return msgspec.msgpack.decode(zstd.decompress(path.read_bytes()), type=Payload)
            except FileNotFoundError:
                continue
            except (zstd.ZstdError, EOFError, ValueError):
                raise StoreError(msg("payload_damaged", id=request_id)) from None
        return None

    def delete_before(self, moment: float) -> Iterator[int]:
        """Each step looks at one batch of files, and yields how many it deleted. Workers may do so at once."""
        for day in self._days():
            if day.name > _day(moment):
                return
            with suppress(FileNotFoundError), os.scandir(day) as entries:
                while batch := list(islice(entries, BATCH)):
                    yield sum(_delete_if_older(entry, moment) for entry in batch)
            if day.name < _day(moment):
                with suppress(OSError):
                    day.rmdir()

    def _days(self) -> list[Path]:
        return sorted(self._folder.glob(_DAYS))


def _day(moment: float) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(max(moment, 0)))


def _delete_if_older(entry: os.DirEntry[str], moment: float) -> bool:
    with suppress(FileNotFoundError):
        if entry.stat().st_mtime < moment:
            Path(entry.path).unlink()
            return True
    return False

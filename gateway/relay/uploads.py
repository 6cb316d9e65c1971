"""Holds what a client uploaded in a temporary file, and sends it on to a provider in pieces."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import gevent
from urllib3.fields import RequestField

from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.providers.connector import UpstreamRequest
from gateway.relay.body import Body
from gateway.store.threads import off_loop

#: How many bytes are read at a time. It is a multiple of 3, so that each piece has a base64 form of its own.
PIECE = 3 << 17
OCTET_STREAM = "application/octet-stream"


class Spool:
    """A temporary file that is filled once and can be read many times, always off the event loop.

    It has no name, so no other user can open it, and nothing is left of it if the worker dies.
    """

    def __init__(self, folder: Path) -> None:
        with _disk_faults():
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.size = 0

    def append(self, data: bytes | bytearray) -> None:
        """Adds bytes at the end. Each call takes a turn in a thread, so give it large pieces."""
        with _disk_faults():
            off_loop(self._write, data, brief=True)
        self.size += len(data)

    def overwrite(self, start: int, data: bytes) -> None:
        """Replaces as many bytes from this offset."""
        with _disk_faults():
            off_loop(self._write_at, start, data, brief=True)

    def read(self, start: int, size: int) -> bytes:
        """So many bytes from this offset."""
        with _disk_faults():
            return off_loop(os.pread, self._file.fileno(), size, start, brief=True)

    def close(self) -> None:
        """Gives the space back. That takes long for a large file, so nothing waits for it."""
        gevent.get_hub().threadpool.spawn(self._close)

    def _write(self, data: bytes | bytearray) -> None:
        self._file.write(data)
        self._file.flush()

    def _write_at(self, start: int, data: bytes) -> None:
        self._file.seek(start)
        self._write(data)
        self._file.seek(0, os.SEEK_END)

    def _close(self) -> None:
        with suppress(OSError):  # a full disk refuses the last flush too
            self._file.close()


@contextmanager
def _disk_faults() -> Iterator[None]:
    try:
        yield
    except OSError as fault:
        raise GatewayError(507, f"The gateway could not use a temporary file: {fault.strerror}.") from None


class UploadedFile(NamedTuple):
    """One file of an upload: a range of a spool, with the name and the type that the client gave it."""

    spool: Spool
    start: int
    size: int
    #: The form's field that held it.
    field: str = "file"
    filename: str = ""
    content_type: str = OCTET_STREAM

    def read(self, offset: int, size: int) -> bytes:
        """At most so many bytes from this offset in the file."""
        return self.spool.read(self.start + offset, min(size, self.size - offset)) if offset < self.size else b""

    def pieces(self) -> Iterator[bytes]:
        """The whole file, from its beginning at each call. Other requests get a turn between the pieces."""
        return (self.read(offset, PIECE) for offset in range(0, self.size, PIECE))


class MultipartForm(NamedTuple):
    """A multipart form. Its fields and files are in the client's order, and a name may occur more than once."""

    fields: Sequence[tuple[str, str]]
    files: Sequence[UploadedFile]

    def value(self, name: str) -> str | None:
        """The last value of a field."""
        return dict(self.fields).get(name)

    def file(self, name: str) -> UploadedFile | None:
        """The first file in a field."""
        return next((file for file in self.files if file.field == name), None)

    def describe(self) -> Json:
        """The form as JSON, with each file's name, type and size for its content.

        A name that ends in [] or that occurs twice has a list, so that no check sees less than a provider does.
        """
        files = [
            (one.field, {"filename": one.filename, "type": one.content_type, "bytes": one.size}) for one in self.files
        ]
        values: dict[str, list[object]] = {}
        for name, value in (*self.fields, *files):
            values.setdefault(name, []).append(value)
        return {name: each if len(each) > 1 or name.endswith("[]") else each[0] for name, each in values.items()}

    def with_value(self, name: str, value: str) -> "MultipartForm":
        """The same form, in which this field comes first and has only this value."""
        return self._replace(fields=[(name, value), *(field for field in self.fields if field[0] != name)])


class FormBody(Body):
    """The body of a request that came as a form. Stages and payloads see its description, and an operation the form."""

    __slots__ = ("form",)

    def __init__(self, form: MultipartForm) -> None:
        described = form.describe()
        super().__init__(encode(described), described)
        self.form = form


def form_request(
    dialect: str, path: str, form: MultipartForm, headers: dict[str, str] | None = None
) -> UpstreamRequest:
    """The call that posts a form, with its files last and its length declared. Make a new one for each attempt."""
    boundary = secrets.token_hex(16)
    parts: list[bytes | UploadedFile] = []
    for name, value in form.fields:
        parts.append(_part_head(boundary, name) + value.encode() + b"\r\n")
    for file in form.files:
        parts += [_part_head(boundary, file.field, file.filename, file.content_type), file, b"\r\n"]
    parts.append(f"--{boundary}--\r\n".encode())
    length = sum(len(part) if isinstance(part, bytes) else part.size for part in parts)
    content_type = f"multipart/form-data; boundary={boundary}"
    return UpstreamRequest(dialect, path, _pieces_of(parts), headers or {}, content_type=content_type, length=length)


def file_request(dialect: str, path: str, file: UploadedFile, headers: dict[str, str] | None = None) -> UpstreamRequest:
    """The call that posts one file as its whole body. Make a new one for each attempt."""
    body = file.pieces()
    return UpstreamRequest(dialect, path, body, headers or {}, content_type=file.content_type, length=file.size)


def _part_head(boundary: str, name: str, filename: str | None = None, content_type: str | None = None) -> bytes:
    field = RequestField(name, b"", filename)
    field.make_multipart(content_type=content_type)
    return f"--{boundary}\r\n{field.render_headers()}".encode()


def _pieces_of(parts: Iterable[bytes | UploadedFile]) -> Iterator[bytes]:
    for part in parts:
        yield from (part,) if isinstance(part, bytes) else part.pieces()

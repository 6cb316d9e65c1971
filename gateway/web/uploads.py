"""Passes uploads, and replies that must be measured first, through a temporary file and not through memory."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Protocol

from flask import request
from werkzeug.exceptions import RequestEntityTooLarge
from werkzeug.sansio.multipart import Data, Epilogue, Event, Field, File, MultipartDecoder, NeedData

from gateway.neutral.errors import GatewayError
from gateway.relay.uploads import OCTET_STREAM, MultipartForm, Spool, UploadedFile
from gateway.web.body import upload_pieces
from gateway.web.context import HttpContext

#: A form may have so many parts, and so many bytes in the fields that are not files and in the parts' headers.
MAX_PARTS, MAX_FIELD_BYTES = 1000, 4 << 20
#: The parser takes, and the spool is given, about this much at a time.
_STEP = 1 << 18


def open_spool(current: HttpContext) -> Spool:
    """A temporary file that is removed when the current request ends, however it does."""
    spool = Spool(current.gateway.home.cache)
    current.connection.call_on_close(spool.close)
    return spool


def read_raw_upload(current: HttpContext) -> UploadedFile:
    """The request's whole body as one file. Raises GatewayError as `upload_pieces` does."""
    spool = open_spool(current)
    with closing(upload_pieces(current)) as pieces:
        for piece in pieces:
            spool.append(piece)
    return UploadedFile(spool, 0, spool.size, content_type=_header_value(request.content_type))


def read_form(current: HttpContext) -> MultipartForm:
    """The request's multipart form. Raises GatewayError if it is none, is damaged or is over a limit."""
    boundary = request.mimetype_params.get("boundary", "")
    if request.mimetype != "multipart/form-data" or not 0 < len(boundary) <= 200:
        raise GatewayError(400, "Content-Type: this path takes multipart/form-data, with a boundary.")
    try:
        with closing(upload_pieces(current)) as pieces:
            return parse_form(pieces, boundary.encode("latin-1"), open_spool(current))
    except RequestEntityTooLarge:
        why = f"The form has more than {MAX_PARTS:,} parts, or more than {MAX_FIELD_BYTES:,} bytes outside its files."
        raise GatewayError(413, why, code="request_too_large") from None
    except ValueError:
        raise GatewayError(400, "The request body is not a whole multipart form with fields in UTF-8.") from None


class _Closable(Iterable[bytes], Protocol):
    def close(self) -> None: ...


def whole_if_unframed(current: HttpContext, headers: dict[str, str], body: _Closable) -> Iterable[bytes]:
    """A stream of plain bytes, in a form in which its client can tell whether it was cut.

    HTTP/1.0, which nginx speaks by default, has no chunks. There it is read to its end, and its length declared.
    """
    if request.environ.get("SERVER_PROTOCOL") != "HTTP/1.0":
        return body
    with closing(body):
        spool = open_spool(current)
        for piece in body:
            spool.append(piece)
    headers["Content-Length"] = str(spool.size)
    return UploadedFile(spool, 0, spool.size).pieces()


def _events(pieces: Iterator[bytes], boundary: bytes) -> Iterator[Event]:
    decoder = MultipartDecoder(boundary, MAX_FIELD_BYTES, max_parts=MAX_PARTS)
    for step in _steps(pieces):
        decoder.receive_data(step)
        while not isinstance(event := decoder.next_event(), (NeedData, Epilogue)):
            yield event


def _steps(pieces: Iterator[bytes]) -> Iterator[bytes | None]:
    """No step ends between the two dashes that close a form, where the parser would add a CR to the last part."""
    dashes = b""
    for piece in pieces:
        for at in range(0, len(piece), _STEP):
            step = dashes + piece[at : at + _STEP]
            whole = step.removesuffix(b"-").removesuffix(b"-")
            dashes = step[len(whole) :]
            yield whole
    yield from (dashes, None)


def parse_form(pieces: Iterator[bytes], boundary: bytes, spool: Spool) -> MultipartForm:
    """The form in these bytes, whose files go into the spool. Raises ValueError or RequestEntityTooLarge."""
    fields: list[tuple[str, str]] = []
    files: list[UploadedFile] = []
    part: Field | File | None = None
    text, start, in_memory = bytearray(), 0, 0
    for event in _events(pieces, boundary):
        if isinstance(event, (Field, File)):
            if not event.name:
                raise ValueError("a part has no name")
            part, text, start = event, bytearray(), spool.size
            in_memory += len(str(event.headers))
        elif isinstance(event, Data) and isinstance(part, File):
            spool.append(event.data)
            if not event.more_data:
                kind = _header_value(part.headers.get("content-type"))
                files.append(UploadedFile(spool, start, spool.size - start, part.name, part.filename, kind))
        elif isinstance(event, Data) and part:
            text += event.data
            in_memory += len(event.data)
            if not event.more_data:
                fields.append((part.name, text.decode()))
        if in_memory > MAX_FIELD_BYTES:
            raise RequestEntityTooLarge
    return MultipartForm(fields, files)


def _header_value(content_type: str | None) -> str:
    return content_type if content_type and content_type.isascii() and content_type.isprintable() else OCTET_STREAM

"""Reads a request's body within its limits, which also hold for what a compressed body grows to."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from io import BytesIO
from itertools import chain
from time import monotonic
from typing import IO
from wsgiref.types import WSGIEnvironment

import gevent
from flask import request

from gateway.dialects.compression import CODINGS, Decompressor
from gateway.neutral.errors import GatewayError
from gateway.relay.yielding import yield_if_large
from gateway.server.client_timeouts import PIECE, ClientConnection
from gateway.text import msg
from gateway.web.context import HttpContext

_STEP = 1 << 20
#: The end of each compressed member copies the input that follows it, so that is kept short.
_COMPRESSED_STEP = 1 << 13
#: On any route, a larger body is read only while its key's limits have room.
LARGE_BODY = 1 << 20
#: The limit on a path that needs no key.
_KEYLESS_BODY = 1 << 14
#: The rest of a refused body is thrown away in pieces of this size, for as long as each comes within these seconds.
_DISCARD_STEP, _DISCARD_WAIT = 1 << 14, 5.0


def read_body(current: HttpContext) -> bytes:
    """Returns the body, decompressed. Raises GatewayError if it is damaged or too large, or its key is at a limit."""
    declared, pieces = _open_body(current, "max_body_bytes")
    if current.caller is None:
        pieces = _within(pieces, _KEYLESS_BODY, "")
    start, size = list[bytes](), 0
    while declared <= LARGE_BODY and size <= LARGE_BODY:
        if (piece := next(pieces, None)) is None:
            return b"".join(start)
        start.append(piece)
        size += len(piece)
    body = BytesIO()
    with _uploading(current):
        for piece in chain(start, pieces):
            body.write(piece)
            yield_if_large(len(piece))
    return body.getvalue()


def upload_pieces(current: HttpContext) -> Generator[bytes]:
    """Yields an upload's pieces, and raises as `read_body` does. Until closed, it counts as a request under way."""
    _, pieces = _open_body(current, "max_upload_bytes")
    with _uploading(current):
        yield from pieces


def _uploading(current: HttpContext) -> AbstractContextManager[None]:
    admission = current.gateway.services.admission
    return admission.uploading(current.caller, current.settings) if current.caller else nullcontext()


def discard_body(current: HttpContext, stream: IO[bytes]) -> None:
    """Throws away what is left of a refused request's body, once the refusal has been sent.

    Most clients read nothing until they have sent it all. Were the connection closed before, they would see a reset.
    """
    server, stopping = current.settings.server, current.gateway.services.tasks.stopping
    upload_limit = server.max_upload_bytes if current.caller else 0
    left, deadline = 2 * max(server.max_body_bytes, upload_limit), monotonic() + server.client_timeout
    with suppress(Exception):  # each server has its own errors for a client that left, and for broken framing
        while left > 0 and monotonic() < deadline and not stopping.is_set():
            with gevent.Timeout(min(_DISCARD_WAIT, server.client_timeout), TimeoutError):
                if not (piece := stream.read(_DISCARD_STEP)):
                    return
            left -= len(piece)
            yield_if_large(PIECE if left % PIECE < len(piece) else 0)


def _open_body(current: HttpContext, setting: str) -> tuple[int, Iterator[bytes]]:
    """The body's declared length, and its decompressed pieces, within the limit that this setting gives."""
    environ, limit = request.environ, getattr(current.settings.server, setting)
    coding = environ.get("HTTP_CONTENT_ENCODING", "").strip().lower()
    if coding and coding not in (*CODINGS, "identity"):
        raise GatewayError(415, msg("body_coding_unknown"))
    declared = int(environ.get("CONTENT_LENGTH") or 0)
    if declared > limit:
        raise _too_large(limit, setting)
    pieces = _within(_received(environ, current.connection, declared), limit, setting)
    return declared, _within(_decompressed(pieces, coding), limit, setting) if coding in CODINGS else pieces


def _received(environ: WSGIEnvironment, connection: ClientConnection, declared: int) -> Iterator[bytes]:
    """Yields the body's pieces. With no declared length it is chunked, and the server says where it ends."""
    stream, left = environ["wsgi.input"], declared
    try:
        while left or (not declared and environ.get("wsgi.input_terminated")):
            if not (piece := connection.read(stream, min(left, PIECE) or PIECE)):
                break
            left -= len(piece) if declared else 0
            yield piece
    except GatewayError:
        raise
    except Exception:  # each server has its own errors for broken framing
        left = 1
    if left:
        raise GatewayError(400, msg("body_cut"))


def _decompressed(pieces: Iterator[bytes], coding: str) -> Iterator[bytes]:
    decompressor = Decompressor(coding)
    try:
        for piece in pieces:
            for at in range(0, len(piece), _COMPRESSED_STEP):
                decompressor.feed(piece[at : at + _COMPRESSED_STEP])
                while plain := decompressor.read(_STEP):
                    yield plain
        if decompressor.complete:
            return
    except ValueError:
        pass
    raise GatewayError(400, msg("body_corrupt", coding=coding))


def _within(pieces: Iterator[bytes], limit: int, setting: str) -> Iterator[bytes]:
    size = 0
    for piece in pieces:
        size += len(piece)
        if size > limit:
            raise _too_large(limit, setting)
        yield piece


def _too_large(limit: int, setting: str) -> GatewayError:
    message = f"The request body is larger than {limit:,} bytes" + (f" (server.{setting})." if setting else ".")
    return GatewayError(413, message, code="request_too_large")

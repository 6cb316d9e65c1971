"""Reads the body of an HTTP reply straight from its socket.

The standard reader can't be used again after a time-out, and a stream must time out whenever a keep-alive is due.
"""

import socket
from collections.abc import Callable, Mapping
from contextlib import suppress

import gevent

from gateway.dialects.compression import CODINGS, Decompressor
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.providers.alarm import Alarm
from gateway.providers.chunks import ChunkReader
from gateway.providers.heads import Head

READ_SIZE = 65536


class HttpAnswer:
    """`early` is what came along with the head. `keep` takes the connection back, if it can serve again."""

    def __init__(
        self, connection: socket.socket, head: Head, early: bytes, keep: Callable[[socket.socket], None]
    ) -> None:
        self.status = head.status
        self.headers: Mapping[str, str] = head.headers
        self._socket = connection
        self._alarm = Alarm()
        self._early = early
        self._keep = keep
        self._chunks = ChunkReader() if head.chunked else None
        #: Bytes still to come, where the reply declared its length.
        self._left = head.length
        self._ended = self._left == 0
        self._reusable = head.reusable and not (self._ended and early)
        self._closed = False
        self._coding = self.headers.get("content-encoding", "identity").strip().lower()
        self._decompressor = Decompressor(self._coding) if self._coding in CODINGS else None

    def read(self, wait: float) -> bytes | None:
        try:
            if self._decompressor is None:
                if self._coding not in ("identity", ""):
                    raise bad_reply("sent a reply in a compression that was not asked for.")
                return self._read_body(wait)
            while not (plain := self._decompressor.read(READ_SIZE)):
                if not (data := self._read_body(wait)):
                    return data
                self._decompressor.feed(data)
        except TimeoutError:
            return None
        except OSError:
            raise _cut() from None
        except ValueError:
            raise bad_reply("sent a reply whose framing or compression is corrupt.") from None
        return plain

    def close(self, expect_end: bool = False) -> None:
        if self._closed:
            return
        if expect_end and self._reusable and not self._ended:
            gevent.spawn(self._close_after_end)
            return
        self._closed = True
        self._alarm.stop()
        if self._ended and self._reusable:
            self._keep(self._socket)
        else:
            self._socket.close()

    def _close_after_end(self) -> None:
        """The last chunk can lag behind the last event, and the client need not wait for it."""
        with suppress(GatewayError, OSError, ValueError):
            self._read_body(1)
        self.close()

    def _read_body(self, wait: float) -> bytes:
        while not self._ended:
            data, self._early = self._early, b""
            if not data:
                data = self._alarm.receive(self._socket, READ_SIZE, wait)
            if not data:
                if self._chunks or self._left is not None:
                    raise _cut()
                self._ended = True
            elif self._chunks:
                data = self._chunks.feed(data)
                self._ended = self._chunks.ended
            elif self._left is not None:
                if len(data) > self._left:
                    data, self._reusable = data[: self._left], False
                self._left -= len(data)
                self._ended = not self._left
            if data:
                return data
        return b""


def _cut() -> GatewayError:
    return GatewayError(502, "closed the connection before its reply was complete.", code="upstream_cut")

"""The class of a provider's HTTP response, which finds how the body is framed and reads it in batches."""

import http.client
import re
import ssl
from contextlib import suppress
from itertools import repeat

from gateway.neutral.errors import GatewayError, bad_reply
from gateway.text import msg

READ_SIZE = 65536
#: A read holds its buffer while it waits, so after a short one the next is this small. Most streams are waiting.
_QUIET_READ_SIZE = 1024
#: A read is short if it has fewer bytes than this, and did not fill its buffer.
_SHORT_READ = 4096
_MAX_LINE = 4096
_HEADER_LINE = re.compile(r"^([\w-]+) *:(.*)", re.MULTILINE | re.ASCII)
#: A read of more bytes than this is likely to hold many chunks.
_BURST = 1024


class NoReply(ConnectionError):
    """The connection ended before the first byte of a reply."""


class BatchingResponse(http.client.HTTPResponse):
    """A response whose `read1` gives all the chunks that have arrived, since urllib3 has a cost for each call.

    A chunk is given only once its closing CRLF has been seen. Of one that outgrows a read, the last byte waits.
    """

    #: What waits to be given, without and with its framing.
    _ready = _unread = b""
    #: How much is still to come of a chunk that was taken in part.
    _left = 0
    _in_trailer = _ended = False
    _read_size = READ_SIZE

    def begin(self) -> None:
        """Reads the head. It passes over every interim status, where the standard class knows only 100."""
        try:
            if not self.fp.peek(1):
                raise ConnectionResetError
        except (ConnectionError, ssl.SSLError) as fault:
            raise NoReply from fault
        super().begin()
        while 101 < self.status < 200:
            self.headers = None  # type: ignore[assignment]
            super().begin()
        self._find_framing()

    def _find_framing(self) -> None:
        """Works out how the body ends, where the standard class missed it and would give chunk sizes as content.

        That class ignores every header after a malformed line, and knows only a Transfer-Encoding of exactly "chunked".
        """
        if isinstance(skipped := self.headers.get_payload(), str):
            for name, value in _HEADER_LINE.findall(skipped):
                self.headers[name] = value.strip()
        if self.length is not None:
            self.chunked = False
        elif "chunked" in ",".join(self.headers.get_all("transfer-encoding", ())).lower():
            self.chunked = True
        elif (declared := self.headers.get("content-length", "")).isdecimal():
            self.length = int(declared)

    def wait_for_body(self) -> None:
        """Waits until `read1` has something to give. A gevent timer may end the wait, and nothing is lost by that."""
        if not self.chunked:
            if self.fp and self.length != 0:
                self.fp.peek(1)
            return
        if self._unread and not self._ready:
            self._ready = self._take_chunks(self._unread)
        while not (self._ready or self._ended):
            if not (self.fp and (data := self.fp.read1(self._read_size))):
                raise http.client.IncompleteRead(b"")
            is_short = len(data) < _SHORT_READ and len(data) < self._read_size
            self._read_size = _QUIET_READ_SIZE if is_short else READ_SIZE
            is_amid = self._unread or self._left or self._in_trailer
            self._ready = (b"" if is_amid else _only_chunk(data)) or self._take_chunks(self._unread + data)

    def read1(self, n: int = -1) -> bytes:
        if not self.chunked:
            return super().read1(n)
        if not self._ready:
            self.wait_for_body()
        body, self._ready = self._ready, b""
        if self._ended:
            self.close()
        return body

    def _take_chunks(self, data: bytes) -> bytes:
        """Removes the framing. The sound chunks before a fault are given first, and the next call raises."""
        pieces, at = _leading_chunks(data) if len(data) > _BURST and not (self._left or self._in_trailer) else ([], 0)
        try:
            while at < len(data):
                start, size = at, self._left
                if not size:
                    if not (start := data.find(b"\n", at, at + _MAX_LINE) + 1):
                        if len(data) - at >= _MAX_LINE:
                            raise ValueError("overlong line")
                        break
                    if self._in_trailer and not data[at:start].strip():
                        self._ended, at = True, len(data)
                        break
                    if self._in_trailer or not (size := int(data[at:start].partition(b";")[0], 16)):
                        self._in_trailer, at = True, start
                        continue
                end = start + size
                if size < 0 or not b"\r\n".startswith(data[end : end + 2]):
                    raise ValueError("a chunk is not of its declared size")
                if end + 2 > len(data):
                    if len(data) - start > READ_SIZE:
                        at = min(len(data), end - 1)
                        pieces.append(data[start:at])
                        self._left = end - at
                    break
                pieces.append(data[start:end])
                at, self._left = end + 2, 0
        except ValueError:
            if not pieces:
                raise corrupt_reply() from None
        self._unread = data[at:]
        return b"".join(pieces)


def _only_chunk(data: bytes) -> bytes:
    """The content of a read that is exactly one chunk, as most reads of a live stream are. Otherwise nothing."""
    size, _, rest = data.partition(b"\r\n")
    return rest[:-2] if size == b"%x" % (len(rest) - 2) and rest[-2:] == b"\r\n" else b""


def _leading_chunks(data: bytes) -> tuple[list[bytes], int]:
    """The leading chunks and their framed length, found with no loop in Python. There are none if any holds a CRLF."""
    lines = data.split(b"\r\n")
    del lines[max((len(lines) - 1) // 2 * 2 - 2, 0) :]  # the last may be the closing one, or not be whole
    sizes, bodies = lines[::2], lines[1::2]
    with suppress(ValueError):
        if all(bodies) and b"".join(sizes).isalnum() and list(map(int, sizes, repeat(16))) == list(map(len, bodies)):
            return bodies, sum(map(len, lines)) + 2 * len(lines)
    return [], 0


def corrupt_reply() -> GatewayError:
    """The error for a body that can't be taken out of its chunks or its compression."""
    return bad_reply(msg("reply_corrupt"))

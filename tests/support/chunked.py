"""Plays a chunked body to the connector's response class, in reads of chosen sizes."""

import io
from http.client import IncompleteRead

from gateway.neutral.errors import GatewayError
from gateway.providers.batching import BatchingResponse


class _Socket(io.RawIOBase):
    def __init__(self, pieces):
        self._pieces = [piece for piece in reversed(pieces) if piece]

    def makefile(self, mode):
        return io.BufferedReader(self)

    def readable(self):
        return True

    def readinto(self, buffer):
        piece = self._pieces.pop() if self._pieces else b""
        if len(piece) > len(buffer):
            self._pieces.append(piece[len(buffer) :])
        size = min(len(piece), len(buffer))
        buffer[:size] = piece[:size]
        return size


def read_chunked(pieces, join=b"".join):
    """What the reads gave, and how the body ended: "whole", "cut" or "corrupt"."""
    batches = []
    with BatchingResponse(_Socket([b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", *pieces])) as response:
        response.begin()
        try:
            batches.extend(iter(response.read1, b""))
        except (IncompleteRead, GatewayError) as fault:
            return join(batches), "cut" if isinstance(fault, IncompleteRead) else "corrupt"
    return join(batches), "whole"

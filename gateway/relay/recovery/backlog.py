"""The batches of an answer that is kept back, in memory while they are few and then in a temporary file."""

import io
import pickle
from collections import deque
from pathlib import Path

from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Event
from gateway.relay.stream import StreamBatch
from gateway.relay.uploads import Spool

#: Batches are put away, and given back, in pieces of about this many bytes.
PIECE = 32 << 10
#: The most bytes in memory for one answer and for all of a worker's, besides the piece that each is filling.
ANSWER_MEMORY, WORKER_MEMORY = 1 << 20, 16 << 20
#: The most bytes in the files of one worker.
WORKER_DISK = 1 << 30


class Backlog:
    """A queue of batches, which is filled first and emptied afterwards. It must be closed."""

    #: The bytes that all of this worker's backlogs take.
    all_memory = all_disk = 0

    def __init__(self, folder: Path) -> None:
        #: Whether it found no room for a piece. It has kept that piece, but must be given no more.
        self.is_full = False
        self._folder = folder
        self._filling = bytearray()
        #: Each piece, or its offset and size in the file.
        self._pieces: deque[bytes | tuple[int, int]] = deque()
        self._memory = self._disk = 0
        self._spool: Spool | None = None

    def __bool__(self) -> bool:
        return bool(self._pieces or self._filling)

    @property
    def has_file(self) -> bool:
        return self._spool is not None and self._spool.size > 0

    def add(self, batch: StreamBatch) -> None:
        """Keeps a batch's events or frames, but not its ending."""
        if batch.events or batch.frames:
            self._filling += pickle.dumps((batch.events, batch.frames))
        if len(self._filling) < PIECE:
            return
        piece, self._filling = bytes(self._filling), bytearray()
        fits = self._memory + len(piece) <= ANSWER_MEMORY and Backlog.all_memory + len(piece) <= WORKER_MEMORY
        if fits or not self._spill(piece):
            self.is_full = not fits
            self._pieces.append(piece)
            self._count(memory=len(piece))

    def take(self) -> StreamBatch:
        """The oldest piece, as one batch. Raises GatewayError if the file can't be read."""
        if not self._pieces:
            data, self._filling = bytes(self._filling), bytearray()
        elif isinstance(piece := self._pieces.popleft(), bytes):
            data = piece
            self._count(memory=-len(data))
        else:
            assert self._spool is not None
            data = self._spool.read(*piece)
        events: list[Event] = []
        frames: list[bytes] = []
        source = io.BytesIO(data)
        while source.tell() < len(data):
            more_events, more_frames = pickle.load(source)  # only this object wrote it, to a file with no name
            events += more_events
            frames += more_frames
        return StreamBatch(events, frames)

    def close(self) -> None:
        """Gives back all that it holds. It may then be filled anew."""
        spool, self._spool = self._spool, None
        self._pieces.clear()
        self._filling, self.is_full = bytearray(), False
        self._count(-self._memory, -self._disk)
        if spool:
            spool.close()

    def _spill(self, piece: bytes) -> bool:
        """Whether the piece could be written to the file."""
        if Backlog.all_disk + len(piece) > WORKER_DISK:
            return False
        self._count(disk=len(piece))
        try:
            self._spool = self._spool or Spool(self._folder)
            start = self._spool.size
            self._spool.append(piece)
        except GatewayError as error:
            if error.status != 507:  # the request's time is up
                raise
            return False
        self._pieces.append((start, len(piece)))
        return True

    def _count(self, memory: int = 0, disk: int = 0) -> None:
        self._memory += memory
        self._disk += disk
        Backlog.all_memory += memory
        Backlog.all_disk += disk

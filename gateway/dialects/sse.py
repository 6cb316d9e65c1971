"""Server-sent events: cutting a byte stream into frames, and writing them."""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import TypeVar

from gateway.dialects.wire import encode
from gateway.neutral.errors import bad_reply
from gateway.text import msg

T = TypeVar("T")

MAX_FRAME_BYTES = 64 << 20
_CR = ord("\r")


class FrameReader:
    """The framing of server-sent events. A frame is the lines of one event, joined by LF.

    Time is linear, however the bytes are split.
    """

    def __init__(self) -> None:
        #: The frame that has begun. One buffer goes back to the system when it is freed, which small pieces may not.
        self._begun = bytearray()
        self._after_cr = False

    def is_stream(self, beginning: bytearray, asked_for_stream: bool) -> bool | None:
        """Goes by the first character, since providers answer in either form, whatever was asked for."""
        beginning[:] = beginning.removeprefix(BOM_UTF8).lstrip()
        if beginning.startswith(b"<"):
            raise bad_reply(msg("reply_is_web_page"))
        return None if BOM_UTF8.startswith(beginning) else not beginning.startswith((b"{", b"["))

    def feed(self, data: bytes) -> list[bytes]:
        if self._after_cr:
            data, self._after_cr = data.removeprefix(b"\n"), False
        if _CR in data:
            self._after_cr = data.endswith(b"\r")
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if self._begun and data.startswith(b"\n") and self._begun.endswith(b"\n"):
            del self._begun[-1]
            data = b"\n" + data
        frames = data.split(b"\n\n")
        if self._begun and len(frames) > 1:
            self._begun += frames[0]
            frames[0] = self.rest()
        self._begun += frames.pop()
        if len(self._begun) > MAX_FRAME_BYTES:
            raise bad_reply(msg("reply_event_too_large", mib=MAX_FRAME_BYTES >> 20))
        return frames

    def rest(self) -> bytes:
        """Takes the frame that has begun and not ended."""
        rest, self._begun = bytes(self._begun), bytearray()
        return rest


def data_of(frame: bytes) -> bytes:
    """A frame's data; empty for a comment. Bare JSON counts as data, since that is how Gemini reports a late error."""
    head, _, data = frame.partition(b"data: ")
    if data and b"\n" not in data and (not head or (head[:6] == b"event:" and head.find(b"\n") == len(head) - 1)):
        return data
    frame = frame.removeprefix(BOM_UTF8).lstrip(b"\n")
    if frame.startswith(b"{"):
        return frame
    return b"\n".join([line[5:].removeprefix(b" ") for line in frame.split(b"\n") if line.startswith(b"data:")])


def plain_frame(frame: bytes) -> bytes:
    """A frame with only its name and data. Once the OpenAI SDK has seen an `id`, it fails on the next keep-alive."""
    if b"\n" not in frame or (frame[:6] == b"event:" and frame.count(b"\n") == 1):
        return frame
    lines = frame.split(b"\n")
    data = [line for line in lines if line.startswith(b"data:")]
    return b"\n".join([line for line in lines if line.startswith(b"event:")][-1:] + data) if data else frame


def data_event(value: object) -> bytes:
    return b"data: %b\n\n" % encode(value)


def named_event(kind: str, /, **fields: object) -> bytes:
    """An event whose name is repeated as the `type` of its data."""
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), encode({"type": kind, **fields}))


def template(event: bytes) -> bytes:
    """Turns an event whose last "@" string stands for a value into a `%` format, for events sent once per token."""
    before, _, after = event.replace(b"%", b"%%").rpartition(b'"@"')
    return before + b"%b" + after


def escape_separators(events: bytes) -> bytes:
    """Escapes the three characters that some clients' line readers take for the end of a line."""
    # One byte is found many times faster than several, and fastest as a number.
    if 0xE2 in events:
        events = events.replace(b"\xe2\x80\xa8", rb"\u2028").replace(b"\xe2\x80\xa9", rb"\u2029")
    return events.replace(b"\xc2\x85", rb"\u0085") if 0xC2 in events else events


def leading_data(frames: Iterable[bytes], head: bytes, decode: Callable[[bytes], T]) -> list[T]:
    """The data after `head` in each frame, up to the first that `decode` refuses. No step per frame is in Python."""
    values: list[T] = []
    try:
        values.extend(map(decode, map(bytes.removeprefix, frames, repeat(head))))
    except (ValueError, RecursionError):
        return values
    return values

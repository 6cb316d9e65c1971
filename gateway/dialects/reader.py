"""Reads a provider's reply as what it is, a stream or one JSON document, whatever was asked for or declared."""

from collections.abc import Callable
from typing import Any, Protocol

from gateway.dialects.decoder import Decoder
from gateway.dialects.errors import read_error, read_error_body
from gateway.dialects.sse import MAX_FRAME_BYTES, FrameReader, data_of, plain_frame
from gateway.dialects.wire import SHAPE_ERRORS, EventDecoder
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.neutral.events import StopReason
from gateway.text import msg

_KEEP_ALIVES = (b"", b"ping", b"keep-alive", b"keepalive")


class Framing(Protocol):
    """Cuts one streamed reply into frames. A frame is a JSON object, or the lines of a server-sent event."""

    def is_stream(self, beginning: bytearray, asked_for_stream: bool) -> bool | None:
        """Whether a reply is a stream and not one document, or None if more must come. It may remove padding."""

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that these bytes complete. Raises GatewayError if they are corrupt, or hold an error."""

    def rest(self) -> bytes:
        """Takes the frame that has begun and not ended. It counts if its JSON is whole."""


class ReplyReader:
    """Feeds a decoder, and keeps the reply's own bytes where they are to be passed through.

    `frames` are safe to pass on at once. From the stop reason onward they wait in `last_frames`, so that a client
    sees an ending only after it has proved to be proper and has been recorded.
    """

    def __init__(self, decoder: Decoder, wants_stream: bool, framing: Callable[[], Framing] = FrameReader) -> None:
        self.decoder = decoder
        self.frames: list[bytes] = []
        self.last_frames: list[bytes] = []
        self.document: bytes | None = None
        #: Is shown each event or document that is decoded, which plain text deltas are not.
        self.observer: Callable[[Any], None] | None = None
        self._wants_stream = wants_stream
        self._is_stream: bool | None = None
        self._buffer = bytearray()
        self._framing = framing()
        self._decode = EventDecoder().decode

    def feed(self, data: bytes) -> None:
        if not (self._is_stream or (data := self._sniff(data))):
            return
        decoder, frames, at = self.decoder, self._framing.feed(data), 0
        try:
            while at < len(frames):
                if decoder.in_text and (taken := decoder.read_text_run(frames, at)):
                    if decoder.passing:
                        self.frames += frames[at : at + taken]
                    at += taken
                    if at == len(frames):
                        break
                decoder.in_text = False
                self._read_frame(frames[at])
                at += 1
        except SHAPE_ERRORS:
            raise bad_reply(msg("reply_event_foreign")) from None

    def finish(self) -> StopReason:
        """Reads what is left at the end of the bytes, and returns the stop reason. Raises for an improper ending."""
        try:
            if self._is_stream:
                self._read_last_frame()
            elif self._buffer:
                self._read_document()
            stop = self.decoder.finish()
            self.last_frames = self.decoder.amend_ending(self.last_frames)
            return stop
        except SHAPE_ERRORS:
            raise bad_reply(msg("reply_foreign")) from None

    def explain_cut(self, cut: GatewayError) -> GatewayError:
        """Reads a whole event that lacks only its blank line. It may be the ending, or the provider's own error."""
        try:
            self._read_last_frame()
        except GatewayError as error:
            return error
        except SHAPE_ERRORS:
            pass
        return cut

    def _sniff(self, data: bytes) -> bytes:
        """Buffers a document; returns the bytes once they prove to be a stream."""
        self._buffer += data
        if len(self._buffer) > MAX_FRAME_BYTES:
            raise bad_reply(f"sent a reply of more than {MAX_FRAME_BYTES >> 20} MiB.")
        if self._is_stream is None:
            self._is_stream = self._framing.is_stream(self._buffer, self._wants_stream)
            if self._is_stream is None:
                return b""
            unfolds = self._wants_stream and type(self.decoder).unfold is not None
            self.decoder.passing &= self._is_stream == self._wants_stream or unfolds
        if not self._is_stream:
            return b""
        data, self._buffer = bytes(self._buffer), bytearray()
        return data

    def _read_frame(self, frame: bytes) -> None:
        decoder = self.decoder
        if decoder.done:
            return
        frame, length = plain_frame(frame), decoder.output_length
        data = data_of(frame)
        if frame.startswith((b"event: error\n", b"event:error\n")):
            raise self._error_event(data)
        if data[:1] != b"{" and (data := data.strip())[:1] != b"{":
            if data.lower() in _KEEP_ALIVES:
                return
            if data != b"[DONE]":
                raise ValueError("an event's data must be an object")
            decoder.decode_done()
        else:
            self._read_value(self._decode(data), streamed=True)
        if not decoder.output_length:
            decoder.opening_usage = decoder.usage
        if not decoder.passing:
            return
        if self.last_frames and (decoder.output_length > length or not (decoder.stop or decoder.done)):
            self.frames += self.last_frames
            self.last_frames = []
        (self.last_frames if decoder.stop or decoder.done else self.frames).append(frame)

    def _read_last_frame(self) -> None:
        """A last event counts without its blank line, if its data is whole."""
        if not (frame := self._framing.rest().rstrip(b"\n")):
            return
        try:
            self._decode(data_of(frame))
        except ValueError:
            if data_of(frame).strip() != b"[DONE]":
                return
        self._read_frame(frame)

    def _read_document(self) -> None:
        self.document, self._buffer = bytes(self._buffer), bytearray()
        try:
            value = self._decode(self.document)
        except ValueError:
            raise bad_reply(msg("reply_not_json")) from None
        if isinstance(value, list):  # a stream in the form of one array
            self.decoder.passing = False
            for event in value:
                self._read_value(event, streamed=True)
        else:
            self._read_value(value, streamed=False)
            if (
                self._wants_stream
                and self.decoder.passing
                and self.decoder.stop
                and (unfold := type(self.decoder).unfold)
            ):
                self.last_frames = [frame.rstrip(b"\n") for frame in unfold(value)]

    def _read_value(self, value: Any, streamed: bool) -> None:
        if self.observer:
            self.observer(value)
        if value.get("error") and value.get("object") != "response":
            raise self.decoder.decode_error(value)
        if streamed:
            self.decoder.decode_event(value)
        else:
            self.decoder.decode_reply(value)

    def _error_event(self, data: bytes) -> GatewayError:
        try:
            return read_error(self._decode(data))
        except ValueError:
            return read_error_body(502, data)

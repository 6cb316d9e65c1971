"""The operations that transcribe a recording, and that translate one into English text."""

import math
import time
from typing import ClassVar

from gateway.catalog.data import billing_rules
from gateway.dialects.errors import read_object
from gateway.dialects.media_calls import gemini
from gateway.dialects.media_calls.replies import Meter
from gateway.dialects.media_calls.transcripts import (
    TEXT_FORMATS,
    VERBOSE_FIELDS,
    as_frames,
    is_last,
    last_cue_end,
    note_transcript,
    wav_seconds,
)
from gateway.dialects.wire import encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import bad_reply
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.providers.connector import UpstreamRequest
from gateway.relay.operations.media.base import MediaOperation, is_one_of
from gateway.relay.operations.media.inline_files import InlineFiles
from gateway.relay.recorder import AttemptReport
from gateway.relay.request import RelayRequest
from gateway.relay.uploads import FormBody, MultipartForm, UploadedFile, form_request
from gateway.settings.providers import Provider
from gateway.usage.billing import Use, cost_of

#: The bytes in a second of compressed sound: usually (128 kbit/s), and at the least that a budget allows for (12).
_USUAL_RATE, _LEAST_RATE = 16_000, 1500
#: The tokens of a second of speech, as sound and as text: usually, and at most.
_USUAL_TOKENS, _MOST_TOKENS = (17, 4), (32, 10)
_HEADER_BYTES = 4096


class Transcribe(MediaOperation):
    """Gives the text of a recording.

    Plain text states no usage. So the provider is asked for a format that does, where the client's can be made of it.
    """

    subject = "transcription"
    unit = "audio_seconds"
    translates: ClassVar[bool] = False
    #: The formats that the client and the provider were asked for.
    _wanted = _asked = "json"
    _last_cue: int | None = None

    @classmethod
    def most_use(cls, request: RelayRequest, target: Target) -> Use:
        seconds = math.ceil(_recording(request).size / _LEAST_RATE)
        seconds = _wav_seconds(request) or seconds
        return _tokens(seconds, *_MOST_TOKENS)._replace(alternative=Use(Usage(), {cls.unit: seconds}))

    def build(self, target: Target, provider: Provider, degradations: Degradations) -> list[UpstreamRequest]:
        form = _form(self.request).with_value("model", target.model)
        self._wanted = self._asked = form.value("response_format") or "json"
        if self._wanted in TEXT_FORMATS and not self.request.stream:
            self.headers["Content-Type"] = TEXT_FORMATS[self._wanted]
        if target.dialect == "gemini":
            files, body = InlineFiles([_recording(self.request)]), self.request.body.peek()
            return [
                files.request(target, gemini.transcript_body(body, files.parts()[0], self.translates, degradations))
            ]
        if self._wanted in ("json", "text") and not self.request.stream:
            self._asked = "verbose_json" if _needs_duration(target, provider) else "json"
        if self._asked != self._wanted:
            form = form.with_value("response_format", self._asked)
        return [
            form_request(target.dialect, "/audio/translations" if self.translates else "/audio/transcriptions", form)
        ]

    def read_replies(self, replies: list[bytes], report: AttemptReport) -> bytes:
        reply = self._read(replies[0])
        self.bill(report)
        if self._wanted == "text":
            return f"{reply['text']}\n".encode()
        if self._asked != self._wanted:
            usage = {"usage": {"type": "duration", "seconds": self.meter.quantity}} if self.meter.quantity else {}
            return encode(usage | {name: value for name, value in reply.items() if name not in VERBOSE_FIELDS})
        return encode(reply) if self.target.dialect == "gemini" else replies[0]

    def read_unstreamed(self, reply: bytes) -> list[bytes]:
        return as_frames(self._read(reply))

    def read_event(self, event: Json, frame: bytes) -> tuple[list[bytes], bool]:
        if event.get("usage"):
            self.meter = Meter()  # a server that repeats its usage gives the total so far
            note_transcript(event, self.meter)
        return [frame], is_last(event)

    def measure(self) -> tuple[int, bool]:
        if known := self.meter.quantity or _wav_seconds(self.request):
            return known, False
        return self._last_cue or math.ceil(_recording(self.request).size / _USUAL_RATE), True

    def estimate_tokens(self, quantity: int) -> Use:
        return _tokens(quantity, *_USUAL_TOKENS)

    def _read(self, data: bytes) -> Json:
        if self.target.dialect == "gemini":
            return gemini.read_transcript(read_object(data), self.meter)
        if self._asked in TEXT_FORMATS:
            self._last_cue = last_cue_end(data)
            if data.lstrip()[:1] in (b"<", b"{") and self._asked != "text":
                read_object(data)
                raise bad_reply(f"sent JSON where {self._asked} was asked for.")
            return {"text": data.decode(errors="replace")}
        if not isinstance((reply := read_object(data)).get("text"), str):
            raise bad_reply("sent a reply that holds no transcript.")
        note_transcript(reply, self.meter)
        return reply


class Translate(Transcribe):
    """Gives the text of a recording in English."""

    subject = "translation of audio"
    translates = True


def _needs_duration(target: Target, provider: Provider) -> bool:
    """Whether a target charges for each second, and states their number only in `verbose_json`."""
    hour = Use(Usage(), {"audio_seconds": 3600})
    return bool(
        is_one_of(billing_rules().duration_in_verbose_json, target, provider)
        and cost_of(hour, target, provider, time.time())
    )


def _form(request: RelayRequest) -> MultipartForm:
    assert isinstance(request.body, FormBody)
    return request.body.form


def _recording(request: RelayRequest) -> UploadedFile:
    file = _form(request).file("file")
    assert file is not None
    return file


def _wav_seconds(request: RelayRequest) -> int | None:
    file = _recording(request)
    return wav_seconds(file.read(0, _HEADER_BYTES), file.size)


def _tokens(seconds: int, sound: int, text: int) -> Use:
    return Use(Usage(seconds * sound, seconds * text), {"input_audio": seconds * sound})

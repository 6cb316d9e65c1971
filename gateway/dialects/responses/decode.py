"""Reads a Responses reply into events, with a fast path for frames that hold only text.

A provider may tell the same content up to four times: in deltas, at the end of a part, at the end of an item, and in
the final response. Some leave out any of these, so each telling adds only what the earlier ones lacked.
"""

from collections.abc import Iterable
from typing import Any, Literal

import msgspec

from gateway.dialects import free_form
from gateway.dialects.decoder import Decoder
from gateway.dialects.errors import read_error
from gateway.dialects.responses.item_tracker import DecodedItem, ItemTracker
from gateway.dialects.responses.reasoning import opaque_state
from gateway.dialects.responses.stream import ENDINGS, unfold
from gateway.dialects.responses.toolset import SEARCH_TOOL
from gateway.dialects.responses.usage import note_item, read_response_billing, read_usage
from gateway.dialects.sse import leading_data
from gateway.dialects.stop_reasons import RESPONSES
from gateway.dialects.wire import to_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import bad_reply
from gateway.neutral.events import Citation
from gateway.neutral.parts import Json

CALLS = ("function_call", "custom_tool_call")


_HEAD = b"event: response.output_text.delta\ndata: "


class _Event(msgspec.Struct, gc=False):
    type: Literal["response.output_text.delta"]
    delta: str
    output_index: int
    content_index: int
    summary_index: None = None
    error: None = None


_decode = msgspec.json.Decoder(_Event).decode


def plain_texts(frames: Iterable[bytes], output_index: int, content_index: int) -> list[str]:
    def in_this_part(data: bytes) -> str:
        event = _decode(data)
        if event.output_index != output_index or event.content_index != content_index:
            raise ValueError
        return event.delta

    return leading_data(frames, _HEAD, in_this_part)


#: For each stem of an event's name: the type of its item, its channel there, and the field that holds the whole.
_STEMS = {
    "output_text": ("message", "text", "text"),
    "refusal": ("message", "refusal", "refusal"),
    "reasoning_summary_text": ("reasoning", "summary", "text"),
    "reasoning_text": ("reasoning", "content", "text"),
    "reasoning": ("reasoning", "content", "text"),
    "function_call_arguments": ("function_call", "arguments", "arguments"),
    "custom_tool_call_input": ("custom_tool_call", "input", "input"),
}
_DELTAS = {f"response.{stem}.delta": row for stem, row in _STEMS.items()}
_WHOLES = {f"response.{stem}.done": row for stem, row in _STEMS.items()}
_UNFINISHED = ("queued", "in_progress")


class ResponsesDecoder(Decoder):
    """Decodes a Responses reply, streamed or whole."""

    unfold = unfold

    def __init__(self, issuer: str, degradations: Degradations, passing: bool = False) -> None:
        super().__init__(issuer, degradations, passing)
        self._progress = ItemTracker()
        self._thinker: DecodedItem | None = None
        self._state: Json = {}
        self._text_length = 0
        self._text_is_whole = False
        #: The index of the item, and of the part, that the latest delta was for.
        self._place: tuple[Any, int] = None, 0

    def decode_event(self, event: Json) -> None:
        name = event.get("type", "")
        if row := _DELTAS.get(name):
            part = event.get("content_index") or event.get("summary_index") or 0
            self._add(self._progress.find(event, row[0]), row[1], part, event.get("delta") or "")
            self._place = event.get("output_index"), part
        elif row := _WHOLES.get(name):
            item, part = (
                self._progress.find(event, row[0]),
                event.get("content_index") or event.get("summary_index") or 0,
            )
            whole = event.get(row[2]) or ""
            if row[1] == "arguments":
                self._complete_arguments(item, whole)
            else:
                self._add(item, row[1], part, whole[item.told.get((row[1], part), 0) :])
        elif name == "response.output_item.added" and event.get("item"):
            self._begin(self._progress.add(event, event["item"]["type"]), event["item"])
        elif name == "response.output_item.done" and event.get("item"):
            self._complete(self._progress.find_ending(event), event["item"])
        elif name == "response.output_text.annotation.added":
            item = self._progress.find(event, "message")
            self._cite(item, event.get("annotation") or {}, item.length("text", before=event.get("content_index") or 0))
        elif name in ENDINGS:
            self._end(event.get("response") or {}, ENDINGS[name])
            self.done = True
        elif name == "response.created":
            response = event.get("response") or {}
            self.model = response.get("model")
            self.billing.note_context("service_tier", response.get("service_tier"))
        elif name in ("error", "response.error"):
            raise read_error(event)

    def decode_reply(self, reply: Json) -> None:
        if isinstance(reply.get("output"), list) or reply.get("error"):
            self._end(reply, reply["status"] if reply.get("status") in _UNFINISHED else "completed")

    def plain_texts(self, frames: Iterable[bytes]) -> list[str]:
        index, part = self._place
        item = self._progress.at(index)
        if self._thinker or not item or item.kind != "message" or item.done or ("text", part) not in item.told:
            return []
        texts = plain_texts(frames, index, part)
        length = sum(map(len, texts))
        item.told["text", part] += length
        self._text_length += length
        return texts

    def reasoning_state(self) -> Json | None:
        state, self._state, self._thinker = self._state, {}, None
        return state or None

    def _end(self, response: Json, implied: str) -> None:
        self.model = response.get("model") or self.model
        if response.get("usage"):
            self.usage = read_usage(response["usage"])
        read_response_billing(response, self.billing, self.output_length)
        status = (response.get("status") or implied) if implied == "completed" else implied
        if response.get("error"):
            raise read_error(response)
        failed = status in ("failed", "cancelled") or implied in _UNFINISHED
        if failed or (status not in ("completed", "incomplete") and not self.passing):
            raise bad_reply(f'ended its reply with the status "{status}".')
        output = response.get("output") or []
        texts = [part.get("text") or "" for each in output if each["type"] == "message" for part in _parts(each)]
        self._text_is_whole = 0 < sum(map(len, texts)) <= self._text_length
        for item, fields in self._progress.match(output):
            self._complete(item, fields)
        for item in self._progress.untold_calls():
            self._complete(item, {**item.opening, "status": status})
        self._end_thought()
        reason = (response.get("incomplete_details") or {}).get("reason")
        if status == "incomplete":
            self.set_stop(reason if reason in RESPONSES else "max_output_tokens", RESPONSES)
        else:  # every call in this dialect awaits its result, and `finish` makes this a plain end if there is none
            self.stop = "tool_use"

    def _begin(self, item: DecodedItem, fields: Json) -> None:
        """A thought is kept open until now, so that its state can hold the phase of the message that follows it."""
        item.opening = fields
        if item.kind == "message" and fields.get("phase") and self._state:
            self._state["phase"] = fields["phase"]
        elif item.kind in CALLS or (item.kind == "tool_search_call" and fields.get("execution") == "client"):
            self._open_call(item, fields)
        elif item.kind not in ("message", "reasoning"):
            self.skip(item.kind)

    def _open_call(self, item: DecodedItem, fields: Json) -> None:
        call_id = fields.get("call_id") or ""
        name = SEARCH_TOOL if item.kind == "tool_search_call" else fields.get("name") or ""
        if fields.get("namespace") and self.is_offered(qualified := f"{fields['namespace']}.{name}"):
            name = qualified  # the request went on unconverted, and the name alone may be in several namespaces
        if item.call is None:
            self._end_thought()
            scripted = (fields.get("caller") or {}).get("type", "direct") != "direct"
            item.call = self.add_call(call_id, name, scripted)
            if item.kind == "custom_tool_call":
                self.add_arguments(item.call, free_form.OPENING)
        elif not item.call.sent:
            item.call.id, item.call.name = item.call.id or call_id, item.call.name or name

    def _add(self, item: DecodedItem, channel: str, part: int, text: str) -> None:
        if not text or item.done:
            return
        known = item.told.get((channel, part), 0)
        if channel == "text":
            if self._thinker:
                self._end_thought()
            if not item.told:
                item.start = self._text_length
            self._text_length += len(text)
            self.add_text(text)
        elif channel == "refusal":
            self._end_thought()
            self.add_refusal(text)
        elif item.kind == "reasoning":
            if item.told and not item.length(channel):
                return  # the other channel of a thought waits for the item's end, where a repetition can be seen
            self._think(item, channel, f"\n\n{text}" if item.told and not known else text)
        else:
            self._argue(item, to_text(text)[1:-1] if channel == "input" else text)
        item.told[channel, part] = known + len(text)

    def _think(self, item: DecodedItem, channel: str, text: str) -> None:
        if self._thinker is not item:
            self._end_thought()
            self._thinker = item
            self._state = {"raw": True} if channel == "content" else {}
        self.add_reasoning(text)

    def _argue(self, item: DecodedItem, fragment: str) -> None:
        if item.call is None:
            self._open_call(item, {})
        if item.call:
            self.add_arguments(item.call, fragment)

    def _end_thought(self) -> None:
        self.end_reasoning(self.reasoning_state())

    def _complete(self, item: DecodedItem, fields: Json) -> None:
        if item.done:
            return
        if not item.opening:
            self._begin(item, fields)
        if item.kind == "message":
            self._complete_message(item, _parts(fields))
        elif item.kind == "reasoning":
            self._complete_thought(item, fields)
        elif item.call:
            self._complete_call(item, fields)
        else:
            note_item(fields, self.billing)
        item.done = True

    def _complete_message(self, item: DecodedItem, parts: list[Json]) -> None:
        offset, cited = 0, item.citations
        told = {"text": item.length("text"), "refusal": item.length("refusal")}
        for index, part in enumerate(parts):
            channel = "refusal" if part.get("type") == "refusal" else "text"
            text = part.get(channel) or ""
            if channel == "refusal" or not self._text_is_whole:
                self._add(item, channel, index, text[told[channel] :])
            told[channel] = max(told[channel] - len(text), 0)
            notes = part.get("annotations") or []
            for note in notes[cited:]:
                self._cite(item, note, offset)
            cited = max(cited - len(notes), 0)
            offset += len(part.get("text") or "")

    def _complete_thought(self, item: DecodedItem, fields: Json) -> None:
        texts = {name: [part.get("text") or "" for part in _parts(fields, name)] for name in ("summary", "content")}
        first = "content" if item.length("content") or not any(texts["summary"]) else "summary"
        told = item.length(first)
        for index, text in enumerate(texts[first]):
            self._add(item, first, index, text[told:])
            told = max(told - len(text), 0)
        other = texts["summary" if first == "content" else "content"]
        if any(other) and "".join(other) != "".join(texts[first]):
            self._think(item, first, "\n\n".join(["", *other]))
        if state := opaque_state(fields):
            self._think(item, "summary", "")
            self._state |= state
            self.started = True

    def _complete_call(self, item: DecodedItem, fields: Json) -> None:
        self._open_call(item, fields)
        cut = fields.get("status") == "incomplete"
        if item.kind == "custom_tool_call":
            self._add(item, "input", 0, (fields.get("input") or "")[item.length("input") :])
            self._argue(item, "" if cut else free_form.CLOSING)
        else:
            self._complete_arguments(item, fields.get("arguments") or "")
        if item.call:
            item.call.closed = not cut

    def _complete_arguments(self, item: DecodedItem, given: object) -> None:
        whole, call = given if isinstance(given, str) else to_text(given), item.call
        if call is None or self.passing:
            self._add(item, "arguments", 0, whole[item.length("arguments") :])
        elif not call.ended:
            if (rest := call.arguments.missing_from(whole)) is None:
                raise bad_reply(f'sent two different sets of arguments for the tool call "{call.name}".')
            self._add(item, "arguments", 0, rest)

    def _cite(self, item: DecodedItem, note: Json, offset: int) -> None:
        """A note counts characters from the start of its own part, and a citation from the start of the reply."""
        item.citations += 1
        if not note.get("url"):
            self.skip("citations")
            return
        start, end = (_shifted(note.get(name), item.start + offset) for name in ("start_index", "end_index"))
        self.add(Citation(note["url"], note.get("title") or "", "", start, end))


def _parts(item: Json, field: str = "content") -> list[Json]:
    parts = item.get(field) or []
    return [{"text": parts}] if isinstance(parts, str) else parts


def _shifted(index: Any, offset: int) -> int | None:
    return index + offset if isinstance(index, int) else None

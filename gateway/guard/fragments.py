"""Where each dialect's stream carries the fragments of its texts, and when such a text has ended."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from gateway.dialects.repair.frames import objects_in
from gateway.neutral.parts import Json

#: Names one text of a reply. It begins with the number of its answer, block or item, and then its kind.
Channel = tuple[Any, ...]


class Fragment(NamedTuple):
    """The next piece of one text, in a field of an event."""

    channel: Channel
    holder: Json
    field: str
    #: Makes an event that carries only a further piece of the same text.
    alone: Callable[[str], Json]


class EventFragments(NamedTuple):
    """The fragments of one event, and which texts end with it."""

    fragments: list[Fragment]
    ends: Callable[[Channel], bool]


_CALL = "call"
_CHAT_HEAD = ("id", "object", "created", "model")
_GEMINI_HEAD = ("modelVersion", "responseId")


def _only(event: Json, names: tuple[str, ...]) -> Json:
    return {name: event[name] for name in names if name in event}


def _texts(holder: object, *fields: str) -> Iterator[str]:
    """Those of the fields that hold some text."""
    return (name for name in fields if isinstance(holder, dict) and holder.get(name) and isinstance(holder[name], str))


def _by_answer(fragments: list[Fragment], finished: set[object], interrupted: set[object]) -> EventFragments:
    """An answer's text ends when another begins. Calls may take turns, so their arguments end with the answer."""
    going_on = {one.channel for one in fragments}
    moved = interrupted | {channel[0] for channel in going_on}
    return EventFragments(
        fragments, lambda one: one[0] in finished or (one[0] in moved and one[1] != _CALL and one not in going_on)
    )


def _chat(event: Json) -> EventFragments:
    fragments, finished, calling = [], set[object](), set[object]()
    for choice in objects_in(event.get("choices")):
        number, delta = choice.get("index", 0), choice.get("delta") or {}

        def alone(wrap: Callable[[Json], Json], field: str, text: str, number: object = number) -> Json:
            choices = [{"index": number, **wrap({field: text}), "finish_reason": None}]
            return {**_only(event, _CHAT_HEAD), "choices": choices}

        for name, holder, fields, wrap in _chat_holders(choice, delta):
            for field in _texts(holder, *fields):
                fragments.append(Fragment((number, *name, field), holder, field, partial(alone, wrap, field)))
        finished |= {number} if choice.get("finish_reason") else set()
        calling |= {number} if delta.get("tool_calls") else set()
    return _by_answer(fragments, finished, calling)


def _chat_holders(choice: Json, delta: Json) -> Iterator[tuple[Channel, Any, tuple[str, ...], Callable[[Json], Json]]]:
    """Each object that may hold fragments: its name, itself, those fields, and how to make a choice around it."""

    def inside(field: str, value: Json) -> Json:
        return {"delta": {field: value}}

    def listed(field: str, head: Json, inner: str | None, value: Json) -> Json:
        return {"delta": {field: [head | ({inner: value} if inner else value)]}}

    yield ("completion",), choice, ("text",), dict
    yield ("delta",), delta, ("content", "refusal", "reasoning", "reasoning_content"), lambda value: {"delta": value}
    yield (_CALL,), delta.get("function_call"), ("arguments",), partial(inside, "function_call")
    yield ("audio",), delta.get("audio"), ("transcript",), partial(inside, "audio")
    for field in ("reasoning_details", "content"):
        for part in objects_in(delta.get(field)):
            head = _only(part, ("type", "index", "format", "id"))
            yield (field, part.get("index")), part, ("text", "summary"), partial(listed, field, head, None)
    for call in objects_in(delta.get("tool_calls")):
        for kind in ("function", "custom"):
            wrap = partial(listed, "tool_calls", _only(call, ("index",)), kind)
            yield (_CALL, call.get("index")), call.get(kind), ("arguments", "input"), wrap


def _messages(event: Json) -> EventFragments:
    number, delta = event.get("index"), event.get("delta") or event.get("content_block") or {}

    def alone(field: str, text: str) -> Json:
        kind = delta["type"] if "delta" in event else f"{field}_delta"
        return {"type": "content_block_delta", "index": number, "delta": {"type": kind, field: text}}

    fields = _texts(delta, "text", "thinking", "partial_json")
    fragments = [Fragment((number, field), delta, field, partial(alone, field)) for field in fields]
    is_over = str(event.get("type")).startswith("message_")
    closes = event.get("type") == "content_block_stop" or delta.get("type") == "signature_delta"
    return EventFragments(fragments, lambda channel: is_over or (closes and channel[0] == number))


def _responses(event: Json) -> EventFragments:
    kind, number = str(event.get("type")), event.get("output_index")
    if kind.endswith(".delta") and "audio.delta" not in kind and any(_texts(event, "delta")):
        channel = (number, kind, event.get("content_index"), event.get("summary_index"))
        empty: Json = {"logprobs": []} if "logprobs" in event else {}
        fragment = Fragment(channel, event, "delta", lambda text: {**event, **empty, "delta": text})
        return EventFragments([fragment], lambda _: False)
    is_over = kind in ("response.completed", "response.incomplete", "response.failed")
    return EventFragments([], lambda channel: is_over or (kind.endswith(".done") and channel[0] == number))


def _gemini(event: Json) -> EventFragments:
    fragments, finished, interrupted = [], set[object](), set[object]()
    for candidate in objects_in(event.get("candidates")):
        number = candidate.get("index", 0)

        def alone(head: Json, text: str, number: object = number) -> Json:
            content = {"role": "model", "parts": [{"text": text, **head}]}
            return {"candidates": [{"content": content, "index": number}], **_only(event, _GEMINI_HEAD)}

        for part in objects_in((candidate.get("content") or {}).get("parts")):
            if any(_texts(part, "text")):
                channel = (number, "thought" if part.get("thought") else "text")
                fragments.append(Fragment(channel, part, "text", partial(alone, _only(part, ("thought",)))))
            elif "text" not in part:
                interrupted.add(number)
        finished |= {number} if candidate.get("finishReason") else set()
    return _by_answer(fragments, finished, interrupted)


#: By the name of the client's dialect. Ollama's replies are always converted.
READERS: dict[str, Callable[[Json], EventFragments]] = {
    "chat": _chat,
    "completions": _chat,
    "messages": _messages,
    "responses": _responses,
    "gemini": _gemini,
}

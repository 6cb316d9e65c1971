"""Digests of a prompt as it went to a provider: enough to tell later which part of it changed, and none of its text.

This runs for every request. So each part is serialized as MessagePack, which copies text without escaping it, and
hashed with XXH3; and only the few parts that hold a marker or have a second spelling are copied.
"""

import re
from binascii import a2b_base64, b2a_base64
from collections.abc import Sequence
from itertools import islice, zip_longest
from struct import pack, unpack
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest

from gateway.dialects.messages.parse import BILLING_HEADER
from gateway.dialects.wire import encode, history_of
from gateway.neutral.parts import Json
from gateway.neutral.target import Traits

_MARKER = "cache_control"
_SYSTEM_ROLES = ("system", "developer")
_MODEL_ROLES = ("assistant", "model", None)  # calls and reasoning have no role in the responses dialect
_TEXT_TYPES = ("text", "input_text", "output_text")
_LIFETIME = re.compile(r"([0-9]{1,6})([smh])")
_SECONDS = {"s": 1, "m": 60, "h": 3600}
_LOW_BITS = 0xFFFFFFFF
#: A turn seldom adds more messages than this.
_ENDING_LENGTH = 12
_SHAPE_ERRORS = (AttributeError, LookupError, TypeError)

_serialize = msgspec.msgpack.Encoder().encode


class Ending(msgspec.Struct, array_like=True, frozen=True):
    """The end of a history as the client wrote it. It links turns whose providers got them in different forms."""

    #: How many messages the whole history has.
    length: int = 0
    #: Four bytes for each of the last few.
    packed_messages: bytes = b""

    def follows(self, earlier: "Ending") -> bool:
        """Whether the other's last message is still in its place."""
        end = len(self.packed_messages) - 4 * (self.length - earlier.length)
        return (
            0 < end <= len(self.packed_messages) and earlier.packed_messages[-4:] == self.packed_messages[end - 4 : end]
        )


class PromptDigests(msgspec.Struct, array_like=True, frozen=True):
    """The digests of one prompt's tools, system text and messages.

    Each digest is 32 bits long. That of the tools or the system prompt is 0 if there is none.
    """

    #: The name of the provider's key.
    key: str
    tools: int
    system: int
    #: Four bytes for each message after the system prompt.
    packed_messages: bytes
    #: Whether the model has spoken in it, which it has not in a first turn.
    answered: bool
    #: How many messages the last cache marker covers: 0 if it is on the tools or the system prompt, None without one.
    marked: int | None
    #: The seconds for which the request asked to be cached, if it said.
    lifetime: int | None
    ending: Ending

    @property
    def messages(self) -> tuple[int, ...]:
        return unpack(f"<{len(self.packed_messages) // 4}I", self.packed_messages)

    def to_text(self) -> str:
        return b2a_base64(_serialize(self), newline=False).decode()


_read = msgspec.msgpack.Decoder(PromptDigests).decode


def read_prompt(text: str) -> PromptDigests:
    """Raises ValueError for text that `to_text` did not write."""
    return _read(a2b_base64(text))


def digest_ending(body: Json, earlier: Ending | None = None) -> Ending:
    """`body` is the client's. `earlier` is the ending of the turns before those that it holds."""
    turns = _turns(body)
    digests = list(map(_digest_turn, turns[-_ENDING_LENGTH:]))
    packed = pack(f"<{len(digests)}I", *digests)
    if earlier is None:
        return Ending(len(turns), packed)
    return Ending(earlier.length + len(turns), (earlier.packed_messages + packed)[-4 * _ENDING_LENGTH :])


def _digest_turn(turn: Any) -> int:
    try:
        return xxh3_64_intdigest(_serialize(_plain(turn, []))) & _LOW_BITS
    except (*_SHAPE_ERRORS, OverflowError):
        return xxh3_64_intdigest(encode(turn)) & _LOW_BITS


def digest_prompt(
    body: Json, traits: Traits, key: str, ending: Ending, encoded: Sequence[bytes] = ()
) -> PromptDigests | None:
    """`body` is in any dialect, and is left as it is. None for a body that passed through in no known shape.

    `encoded` has the JSON of each turn, where that is at hand already.
    """
    try:
        if "inferenceConfig" in body:
            body = _with_points_as_markers(body)
        return _digest(body, traits, key, ending, encoded)
    except _SHAPE_ERRORS:
        return None


def _digest_part(part: list[Any]) -> int:
    if not part:
        return 0
    try:
        return xxh3_64_intdigest(_serialize(part)) & _LOW_BITS
    except OverflowError:  # MessagePack has no room for an integer of more than 64 bits
        return xxh3_64_intdigest(encode(part)) & _LOW_BITS


def _digest(body: Json, traits: Traits, key: str, ending: Ending, encoded: Sequence[bytes]) -> PromptDigests:
    markers: list[Any] = []
    tools = _tools(body.get("tools") or [], markers)
    system = _system(body, traits, markers)
    turns, start = _turns(body), 0
    for turn in turns:
        if turn.get("role") not in _SYSTEM_ROLES:
            break
        start += 1
        if "tools" in turn:
            tools.append(turn["tools"])
        else:
            system.append(_plain(turn, markers))
    digests: list[int] = []
    marked, seen, turns = 0 if markers else None, len(markers), turns[start:]
    for given, written in zip_longest(turns, islice(encoded, start, None)):
        turn = given
        if type(turn.get("content")) is list or _MARKER in turn:
            turn = _plain(turn, markers)
            if len(markers) > seen:
                marked, seen = len(digests) + 1, len(markers)
        digests.append(xxh3_64_intdigest(written if written and turn is given else encode(turn)) & _LOW_BITS)
    if body.get(_MARKER):
        markers.append(body[_MARKER])
        marked = len(digests)
    return PromptDigests(
        key,
        _digest_part(tools),
        _digest_part(system),
        pack(f"<{len(digests)}I", *digests),
        any(turn.get("role") in _MODEL_ROLES for turn in turns[1:]),
        marked,
        _seconds(markers[-1].get("ttl") if markers else body.get("prompt_cache_retention")),
        ending,
    )


def _with_points_as_markers(body: Json) -> Json:
    """A Converse body in the form of the others, where a marker is a field of the last block that it covers."""
    return {
        "tools": _marked_blocks(body.get("toolConfig", {}).get("tools", [])),
        "system": _marked_blocks(body.get("system", [])) or None,
        "messages": [{**turn, "content": _marked_blocks(turn["content"])} for turn in body["messages"]],
    }


def _marked_blocks(given: list[Json]) -> list[Json]:
    blocks: list[Json] = []
    for block in given:
        blocks.append({**blocks.pop(), _MARKER: block["cachePoint"]} if "cachePoint" in block else block)
    return blocks


def _turns(body: Json) -> list[Any]:
    turns = history_of(body) or []
    return turns if type(turns) is list else [{"role": "user", "content": turns} if type(turns) is str else turns]


def _tools(tools: Any, markers: list[Any]) -> list[Any]:
    """A deferred tool is no part of the prefix: it enters the prompt where it is found."""
    if type(tools) is not list:
        return [tools]
    return [_unmarked(tool, markers) if _MARKER in tool else tool for tool in tools if not tool.get("defer_loading")]


def _system(body: Json, traits: Traits, markers: list[Any]) -> list[Any]:
    """Claude's cache passes over Claude Code's billing line, which changes between requests."""
    system = body.get("system") or body.get("instructions") or body.get("systemInstruction")
    system = system or body.get("system_instruction")
    if type(system) is list:
        if traits.cache_needs_marker and system[0].get("text", "").startswith(BILLING_HEADER):
            system = system[1:]
        system = _plain({"content": system}, markers)["content"]
    return [system] if system else []


def _plain(holder: Json, markers: list[Any]) -> Json:
    """A message or a tool's result without markers, and with a lone text block as the string that it stands for."""
    if _MARKER in holder:
        holder = _unmarked(holder, markers)
    given = blocks = holder.get("content")
    if type(blocks) is not list:
        return holder
    for block in blocks:
        if _MARKER in block or ("content" in block and type(block["content"]) is list):
            blocks = [_plain(block, markers) for block in blocks]
            break
    if len(blocks) == 1 and len(text := blocks[0]) == 2 and text.get("type") in _TEXT_TYPES:
        return {**holder, "content": text.get("text")}
    return holder if blocks is given else {**holder, "content": blocks}


def _unmarked(holder: Json, markers: list[Any]) -> Json:
    holder = holder.copy()
    if marker := holder.pop(_MARKER):
        markers.append(marker)
    return holder


def _seconds(lifetime: object) -> int | None:
    found = _LIFETIME.fullmatch(lifetime) if type(lifetime) is str else None
    return int(found[1]) * _SECONDS[found[2]] if found else None

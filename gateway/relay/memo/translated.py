"""A conversation's old turns and its tools as one target is sent them.

They are never translated on their own. A request is translated with them and without them, and what the two results
differ by is kept. So whatever a dialect or a quirk does to a turn is in it, with no second implementation.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from msgspec import structs
from xxhash import xxh3_128_digest

from gateway.dialects.dialect import ProviderDialect
from gateway.relay.memo.conversation import Conversation
from gateway.relay.outgoing import TOOL_FIELDS, Outgoing
from gateway.relay.translate import Translation
from gateway.usage.cache.digests import PromptDigests
from gateway.usage.prompt_size import PromptSize

#: Stands for the degradations that are too many to be named, and so for any.
_UNNAMED = "dropped:more"
#: Repairs that look from one step into others. A Converse cache point is clamped when it has to move back.
_ACROSS_STEPS = {
    "repaired:orphan_tool_result",
    "repaired:unanswered_tool_call",
    "repaired:message_order",
    "clamped:cache_control",
    _UNNAMED,
}
#: For targets that sign their thinking, its removal from a whole loop.
_ACROSS_LOOP = {
    "dropped:thinking",
    "dropped:unfinished_reasoning",
    "overridden:thinking_budget",
    "overridden:reasoning_effort",
    _UNNAMED,
}


class Draft(NamedTuple):
    """One translation of a request, whole or shortened."""

    dialect: ProviderDialect
    outgoing: Outgoing
    #: Its size as an output limit was fitted to it, if that had to be measured.
    size: PromptSize | None
    digests: PromptDigests | None = None


class _Surroundings(NamedTuple):
    """What a shortened request was translated to, apart from its latest turns and its settings."""

    #: Of the turns before the place of the old ones, and the first after it.
    digest: bytes
    tools: Mapping[str, bytes]
    schemas: bytes
    degradations: frozenset[str]
    handling: tuple[object, ...]


@dataclass(frozen=True, slots=True)
class TranslatedTurns:
    """What the translation of a shortened request lacks. It fits a later one only in the same surroundings."""

    #: All else that a turn's translation depends on, and the ids that were changed and sent as they were.
    context: tuple[object, ...]
    changed_ids: Mapping[str, str | None]
    sent_ids: Set[str]
    #: The request is shortened up to this offset in its history, and perhaps to some of its tools.
    end: int
    abridges_tools: bool
    surroundings: _Surroundings
    #: How many translated turns come before the old ones, and the JSON of those. None if it is the client's own.
    place: int
    turns: bytes | None
    digests: bytes
    tools: Mapping[str, bytes]
    tools_digest: int
    schemas: bytes
    degradations: tuple[str, ...]
    #: The bytes of text and the other tokens that it adds to a prompt's size, if they were measured.
    added_size: tuple[int, int] | None

    def fits(self, short: Draft) -> bool:
        """Whether the rest of a request was translated just as it was when these turns were."""
        if (short.size and self.added_size is None) or not is_by_steps(short):
            return False
        return short.digests is not None and _surroundings(short.outgoing, self.place) == self.surroundings

    def add_size(self, size: PromptSize) -> PromptSize:
        """The size of a whole request, from that of the shortened one."""
        text, other = self.added_size or (0, 0)
        return structs.replace(size, text_bytes=size.text_bytes + text, other_tokens=size.other_tokens + other)

    def complete(self, short: Draft, conversation: Conversation) -> tuple[Outgoing, PromptDigests]:
        """Puts the turns and the tools into a translation that they fit."""
        outgoing, digests = short.outgoing, short.digests
        assert digests is not None
        translation, at = outgoing.translation, self.place
        translation.degradations.begin_with(self.degradations)
        if translation.tools:
            translation.tools.data = self.schemas
        turns = [*outgoing.turns[:at], self._turns_in(conversation), *outgoing.turns[at:]]
        before = _digests_before(short, at)
        packed = digests.packed_messages[: 4 * before] + self.digests + digests.packed_messages[4 * before :]
        marked = digests.marked
        if marked and marked > before:
            marked += len(self.digests) // 4
        digests = structs.replace(digests, tools=self.tools_digest, packed_messages=packed, marked=marked)
        return replace(outgoing, turns=turns, tools=dict(self.tools)), digests

    def extended(self, longer: Draft, shorter: Draft, conversation: Conversation) -> "TranslatedTurns | None":
        """The same with all the conversation's old turns. `longer` is a draft that it fits; `shorter` lacks them."""
        if not (added := _difference(longer, shorter, self.place)):
            return None
        is_own = self.turns is None and conversation.data[self.end :] == b"," + added.turns
        turns = None if is_own else b",".join([self._turns_in(conversation), added.turns])
        size = self.added_size and added.size
        return replace(
            self,
            end=len(conversation.data),
            surroundings=_surroundings(shorter.outgoing, self.place),
            turns=turns,
            digests=self.digests + added.digests,
            added_size=self.added_size and size and (self.added_size[0] + size[0], self.added_size[1] + size[1]),
        )

    def memory(self) -> int:
        """Roughly how many bytes it keeps alive."""
        tools = [*self.tools.values(), *self.surroundings.tools.values(), self.schemas, self.surroundings.schemas]
        ids = 160 * (len(self.changed_ids) + len(self.sent_ids))
        return len(self.turns or b"") + len(self.digests) + sum(map(len, tools)) + ids

    def _turns_in(self, conversation: Conversation) -> bytes | memoryview:
        return self.turns or _own_turns(conversation, self.end)


def is_by_steps(short: Draft) -> bool:
    """Whether the turns of a shortened request neither depend on the old turns nor bear on them.

    A repair within the old turns does no harm: a later turn that it could reach shows a repair of its own here.
    """
    outgoing = short.outgoing
    if not _ACROSS_STEPS.isdisjoint(outgoing.translation.degradations) or depends_on_loop(short):
        return False
    # Each document of a Converse request gets a name that no earlier one has.
    return short.dialect.name != "converse" or not any(b'"document":{' in turn for turn in outgoing.encoded)


def depends_on_loop(draft: Draft) -> bool:
    """Whether a translation's thinking may depend on where its tool loop began, or change when that ends."""
    translation, conflicts = draft.outgoing.translation, draft.dialect.loop_conflicts
    return conflicts is not None and (
        not _ACROSS_LOOP.isdisjoint(translation.degradations) or conflicts(translation.body)
    )


def compare(
    whole: Draft, short: Draft, conversation: Conversation, abridges_tools: bool, context: tuple[object, ...]
) -> TranslatedTurns | None:
    """What a whole translation has beyond that of the shortened request. None unless it is the tools and one run."""
    pairs = zip(whole.outgoing.turns, short.outgoing.turns, strict=False)
    place = next((at for at, (one, other) in enumerate(pairs) if one != other), len(short.outgoing.turns))
    if not (whole.digests and (added := _difference(whole, short, place))):
        return None
    translation = whole.outgoing.translation
    return TranslatedTurns(
        context=context,
        changed_ids={},
        sent_ids=frozenset(),
        end=len(conversation.data),
        abridges_tools=abridges_tools,
        surroundings=_surroundings(short.outgoing, place),
        place=place,
        turns=_unless_own(added.turns, conversation),
        digests=added.digests,
        tools=whole.outgoing.tools,
        tools_digest=whole.digests.tools,
        schemas=translation.tools.data if translation.tools else b"",
        degradations=tuple(translation.degradations),
        added_size=added.size,
    )


class _Difference(NamedTuple):
    turns: bytes
    digests: bytes
    size: tuple[int, int] | None


def _difference(longer: Draft, shorter: Draft, place: int) -> _Difference | None:
    """The turns that one translation has at a place and the other lacks, if nothing but tools differs besides."""
    one, other = longer.outgoing, shorter.outgoing
    count = len(one.turns) - len(other.turns)
    if count <= 0 or place >= len(other.turns) or [*one.turns[:place], *one.turns[place + count :]] != other.turns:
        return None
    if _settings(one) != _settings(other) or not set(other.translation.degradations) <= set(
        one.translation.degradations
    ):
        return None
    if _loop_conflicts(longer, place + count) != _loop_conflicts(shorter, place):
        return None
    if longer.digests is None or (before := _digests_before(longer, place)) < 0:
        return None
    if before < (longer.digests.marked or 0) <= before + count:
        return None
    size = None
    if longer.size and shorter.size:
        size = longer.size.text_bytes - shorter.size.text_bytes, longer.size.other_tokens - shorter.size.other_tokens
    digests = longer.digests.packed_messages[4 * before : 4 * (before + count)]
    return _Difference(b",".join(one.turns[place : place + count]), digests, size)


def _loop_conflicts(draft: Draft, index: int) -> bool:
    """Whether a tool loop that went on from this turn would conflict with the request's thinking."""
    body, conflicts = draft.outgoing.translation.body, draft.dialect.loop_conflicts
    return conflicts is not None and conflicts(body | {"messages": body["messages"][: index + 1]})


def _settings(outgoing: Outgoing) -> tuple[object, ...]:
    """All that a translation holds beside its turns and its tools."""
    translation = outgoing.translation
    fields = [
        (name, None if name in (outgoing.history, *TOOL_FIELDS) else value) for name, value in translation.body.items()
    ]
    return fields, _handling(translation)


def _handling(translation: Translation) -> tuple[object, ...]:
    """How the call is made and its reply is read."""
    markup, filters = translation.tools and translation.tools.markup, list(map(type, translation.filters))
    return translation.headers, translation.path, translation.passes, translation.renamed, markup, filters


def _surroundings(short: Outgoing, place: int) -> _Surroundings:
    translation = short.translation
    digest = xxh3_128_digest(b",".join(short.turns[: place + 1]))
    schemas = translation.tools.data if translation.tools else b""
    return _Surroundings(digest, short.tools, schemas, frozenset(translation.degradations), _handling(translation))


def _digests_before(draft: Draft, place: int) -> int:
    """How many of the turns before a place have digests of their own. The leading system turns have none."""
    assert draft.digests is not None
    return place - len(draft.outgoing.turns) + len(draft.digests.packed_messages) // 4


def _own_turns(conversation: Conversation, end: int) -> memoryview:
    data = conversation.data
    return memoryview(data)[data.index(b"{", conversation.opening_end) : end]


def _unless_own(turns: bytes, conversation: Conversation) -> bytes | None:
    is_own = len(turns) == len(_own_turns(conversation, len(conversation.data))) and conversation.data.endswith(turns)
    return None if is_own else turns

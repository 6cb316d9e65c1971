"""Remembers the reasoning state that a provider refused, so that later turns of the conversation leave it out."""

import logging
import re
from collections.abc import Iterator

from gateway.dialects.error_codes import cause_of
from gateway.dialects.identifiers import digest, new_id
from gateway.dialects.reasoning_token import seal
from gateway.dialects.wire import history_of, levels
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.store.errors import StoreError
from gateway.store.state import SharedState, StateSnapshot

LIFETIME = 7 * 86400

_REFUSAL = re.compile(
    r"(invalid|corrupted)\W+(thought.)?signature|signature\W.{0,40}(invalid|not valid)|invalid.{0,20}redacted_thinking"
    r"|invalid_encrypted_content|encrypted.content.{0,120}(not be|invalid)|items are not persisted"
    r"|item with id 'rs_|thinking.{0,60}cannot be modified|expected `thinking`"
    r"|support the reasoningContent|cannot contain reasoning content",
    re.IGNORECASE,
)
_SLOTS = ("signature", "encrypted_content", "thoughtSignature", "thought_signature")
_OPAQUE_TYPES = ("redacted_thinking", "reasoning.encrypted")

log = logging.getLogger(__name__)


def is_state_refusal(error: GatewayError) -> bool:
    """Whether an error's words are about reasoning state. One whose code names another cause is not."""
    if cause_of(error.code, error.kind) and error.code != "invalid_prompt":
        return False
    return error.status in (400, 404, 422) and bool(_REFUSAL.search(f"{error.code} {error.message}"))


class RejectedReasoning:
    """The reasoning state that providers have refused.

    Only the state that was in the refused request is remembered. What the provider issues later goes back to it.
    """

    def __init__(self, state: SharedState) -> None:
        self._state = state
        self._issuers = StateSnapshot(state, "has-refused:")
        #: How often refused state could not be looked up.
        self.outages = 0

    def remember(self, body: Json, target: Target) -> None:
        try:
            for holder, slot in _slots(body):
                self._state.put(_name(target, holder[slot]), b"", LIFETIME)
            self._issuers.put(target.api, new_id("").encode(), LIFETIME)
        except StoreError as error:
            log.error("Refused reasoning state was not remembered: %s", error)

    def latest(self, target: Target | None) -> object:
        """A value that changes with each refusal by the target's provider, or with None by any provider."""
        return self._issuers.values().get(target.api) if target else dict(self._issuers.values())

    def blank_out(self, body: Json, target: Target) -> bool:
        """Puts an empty seal, which every dialect removes, in each slot that holds refused state. Says if any did."""
        if target.api not in self._issuers.values():
            return False
        slots = [(holder, slot, _name(target, holder[slot])) for holder, slot in _slots(body)]
        try:
            refused = self._state.get([name for _, _, name in slots])
        except StoreError:
            self.outages += 1
            return False
        for holder, slot, name in slots:
            if name in refused:
                holder[slot] = seal([])
        return bool(refused)


def _slots(body: Json) -> Iterator[tuple[Json, str]]:
    """Where the history holds opaque state. A compaction item is history itself, and tool inputs are the user's."""
    for depth, values in enumerate(levels(history_of(body))):
        for value in values:
            if type(value) is dict and value.get("type") != "compaction" and (depth in (0, 2) or _is_google(value)):
                slots = ("data",) if value.get("type") in _OPAQUE_TYPES else _SLOTS
                yield from ((value, slot) for slot in slots if isinstance(value.get(slot), str))


def _is_google(value: Json) -> bool:
    """The chat dialect keeps Google's signature deeper, in an object of its own."""
    return len(value) == 1 and "thought_signature" in value


def _name(target: Target, state: str) -> str:
    return f"refused:{digest(f'{target.api} {state}', 32)}"

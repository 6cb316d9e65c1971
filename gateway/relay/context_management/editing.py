"""Decides what a request's edits clear, and remembers it, so that the next turns keep their cached prefix."""

import logging
from collections.abc import Sequence

import msgspec

from gateway.dialects.context_management import ClearThinking, ClearToolUses
from gateway.dialects.identifiers import digest
from gateway.dialects.messages.clearing import (
    ToolUseBlocks,
    clear_thinking,
    clear_tool_use,
    clearable,
    contents,
    tool_uses,
)
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.store.errors import StoreError
from gateway.store.state import SharedState
from gateway.usage.prompt_size import measure_prompt
from gateway.usage.tokenizer import Tokenizer

#: Seconds for which a clearing is remembered, and how many of a conversation's are.
LIFETIME, MAX_CLEARINGS = 7 * 86400, 64
#: Clearing again costs the cache, so it waits for this many further uses, and this share of a trigger in tokens.
MIN_FURTHER_USES, MIN_FURTHER_SHARE = 3, 0.25

log = logging.getLogger(__name__)


class Clearing(msgspec.Struct, frozen=True, array_like=True):
    """A turn at which an edit fired: how many tool uses its history had, and a digest of the last one's id."""

    uses: int
    last_id: str


_decode = msgspec.json.Decoder(list[Clearing]).decode


class ClearingStore:
    """The turns at which conversations had their tool uses cleared. Without it, each turn clears afresh."""

    def __init__(self, state: SharedState) -> None:
        self._state = state

    def load(self, name: str) -> list[Clearing]:
        try:
            return _decode(self._state.get([name]).get(name, b"[]"))
        except StoreError:
            return []

    def save(self, name: str, clearings: list[Clearing]) -> None:
        try:
            self._state.put(name, msgspec.json.encode(clearings[-MAX_CLEARINGS:]), LIFETIME)
        except StoreError as error:
            log.error("A clearing of tool uses was not remembered: %s", error)


class ContextEditor:
    """Applies one request's edits to a Messages body. A token count does not `remember` what it cleared."""

    def __init__(
        self,
        edits: Sequence[ClearThinking | ClearToolUses],
        store: ClearingStore,
        tokenizer: Tokenizer,
        conversation: str,
        remembers: bool,
    ) -> None:
        #: The edits that changed the latest body, as a reply lists them. None until there has been one.
        self.applied: list[Json] | None = None
        self._edits = edits
        self._store = store
        self._tokenizer = tokenizer
        self._conversation = conversation
        self._remembers = remembers

    def edit(self, body: Json, degradations: Degradations) -> None:
        self.applied = []
        for edit in self._edits:
            if isinstance(edit, ClearThinking):
                name, field = "clear_thinking", "cleared_thinking_turns"
                count, removed = clear_thinking(body, edit.keep)
            else:
                name, field = "clear_tool_uses", "cleared_tool_uses"
                count, removed = self._clear_tool_uses(body, edit)
            if count:
                degradations.supply(name)
                tokens = tokens_in(removed, self._tokenizer)
                self.applied.append({"type": edit.kind, field: count, "cleared_input_tokens": tokens})

    def _clear_tool_uses(self, body: Json, edit: ClearToolUses) -> tuple[int, list[Json]]:
        """Clears what an earlier turn cleared, and more only if the prompt has since grown past the trigger again."""
        uses = tool_uses(body)
        if len(uses) <= edit.keep:
            return 0, []
        name = "cleared:" + digest(f"{self._conversation} {uses[0].call.get('id')} {edit}", 32)
        clearings = self._store.load(name)
        known = max((one.uses for one in clearings if one == _clearing_at(uses[: one.uses])), default=0)
        start = max(known - edit.keep, 0)
        old, further = clearable(uses[:start], edit), clearable(uses[start : len(uses) - edit.keep], edit)
        removed = _clear(old, edit)
        size = len(uses) - start if edit.counts_uses else measure_prompt(body).tokens(self._tokenizer)
        if size <= edit.trigger or not _is_worth_clearing(further, edit, self._tokenizer, again=known > 0):
            return len(old), removed
        if self._remembers:
            self._store.save(name, [*clearings, _clearing_at(uses)])
        return len(old) + len(further), removed + _clear(further, edit)


def tokens_in(turns: list[Json], tokenizer: Tokenizer) -> int:
    """An estimate of the tokens of turns or blocks."""
    return measure_prompt({"messages": [{"content": turns}]}).tokens(tokenizer)


def _clearing_at(uses: list[ToolUseBlocks]) -> Clearing:
    return Clearing(len(uses), digest(str(uses[-1].call.get("id")), 12))


def _is_worth_clearing(uses: list[ToolUseBlocks], edit: ClearToolUses, tokenizer: Tokenizer, again: bool) -> bool:
    if len(uses) < (MIN_FURTHER_USES if again else 1):
        return False
    share = edit.trigger * MIN_FURTHER_SHARE if again and not edit.counts_uses else 0
    freed = tokens_in([block for use in uses for block in contents(use, edit)], tokenizer)
    return freed >= max(edit.least_tokens, share)


def _clear(uses: list[ToolUseBlocks], edit: ClearToolUses) -> list[Json]:
    """Gives what was removed."""
    removed = [block for use in uses for block in contents(use, edit)]
    for use in uses:
        clear_tool_use(use, edit)
    return removed

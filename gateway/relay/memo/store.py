"""The conversations that one worker remembers, within a bound on their memory."""

from collections import OrderedDict
from collections.abc import Hashable
from time import monotonic
from typing import NamedTuple

import gevent
from msgspec import Raw

from gateway.relay.memo.conversation import Conversation, Tools
from gateway.relay.memo.spans import Spans, history_start, split

#: Seconds after its last request at which a conversation is forgotten.
LIFETIME = 15 * 60
#: The most conversations of one owner, all of which each of its requests is compared with.
MAX_PER_OWNER = 256


class _Entry(NamedTuple):
    owner: Hashable
    memory: int
    used_at: float


class ConversationMemo:
    """Remembered conversations, each private to its owner. The one that was used longest ago is forgotten first.

    They are told apart by their bytes and not by a hash, so no request can be made to pass for another.
    """

    def __init__(self) -> None:
        self.memory = 0
        self._entries: OrderedDict[Conversation, _Entry] = OrderedDict()
        self._owned: dict[Hashable, dict[Conversation, None]] = {}
        self._timer: object = None

    def find(self, owner: Hashable, data: bytes) -> Spans | None:
        """A request, divided by the owner's longest conversation that it continues."""
        owned = self._owned.get(owner, ())
        starts = {field: history_start(data, field) for field in {one.history for one in owned}}
        begun = [(one, at) for one in owned if (at := starts[one.history]) and data.startswith(one.data, at)]
        return split(data, *max(begun, key=lambda found: len(found[0].data))) if begun else None

    def find_tools(self, owner: Hashable, span: Raw) -> Tools | None:
        """These tools, if one of the owner's conversations has them."""
        return next((one.tools for one in self._owned.get(owner, ()) if one.tools and one.tools.span == span), None)

    def keep(self, owner: Hashable, conversation: Conversation, most_bytes: int) -> None:
        """Adds a conversation, or notes its use and its new size. One that takes over half the room is not kept."""
        self.forget(conversation)
        if (memory := conversation.memory()) <= most_bytes // 2:
            owned = self._owned.setdefault(owner, {})
            owned[conversation], self._entries[conversation] = None, _Entry(owner, memory, monotonic())
            self.memory += memory
            if len(owned) > MAX_PER_OWNER:
                self.forget(next(iter(owned)))
            if self._timer is None:
                self._timer = gevent.spawn_later(LIFETIME, self._expire)
        while self.memory > most_bytes:
            self.forget(next(iter(self._entries)))

    def forget(self, conversation: Conversation) -> None:
        if entry := self._entries.pop(conversation, None):
            self.memory -= entry.memory
            del self._owned[entry.owner][conversation]
            if not self._owned[entry.owner]:
                del self._owned[entry.owner]

    def _expire(self) -> None:
        self._timer = None
        for conversation, entry in list(self._entries.items()):
            if (left := entry.used_at + LIFETIME - monotonic()) > 0:
                self._timer = gevent.spawn_later(left, self._expire)
                return
            self.forget(conversation)

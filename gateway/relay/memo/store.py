"""The conversations that one worker remembers, within a bound on their memory."""

from collections.abc import Hashable

from msgspec import Raw

from gateway.relay.memo.conversation import Conversation, Tools
from gateway.relay.memo.spans import Spans, history_start, split
from gateway.store.recent import RecentValues

#: The most conversations of one owner, all of which each of its requests is compared with.
MAX_PER_OWNER = 256


class ConversationMemo:
    """Remembered conversations, each private to its owner. The one that was used longest ago is forgotten first.

    They are told apart by their bytes and not by a hash, so no request can be made to pass for another.
    """

    def __init__(self) -> None:
        self.recent = RecentValues[Conversation, Hashable](self._disown)
        self._owned: dict[Hashable, dict[Conversation, None]] = {}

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
            self.recent.keep(conversation, owner, memory)
            owned = self._owned.setdefault(owner, {})
            owned[conversation] = None
            if len(owned) > MAX_PER_OWNER:
                self.forget(next(iter(owned)))
        self.recent.shrink_to(most_bytes)

    def forget(self, conversation: Conversation) -> None:
        self.recent.forget(conversation)

    def _disown(self, conversation: Conversation, owner: Hashable) -> None:
        del self._owned[owner][conversation]
        if not self._owned[owner]:
            del self._owned[owner]

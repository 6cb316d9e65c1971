"""OpenAI's conversations, which the gateway keeps itself so that they work on any provider.

As at OpenAI, they last until they are deleted, so they are in the store and not in the shared state. A conversation is
a header and its chunks. Each addition of items is one chunk, so a turn writes only its own.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import msgspec
import peewee
from msgspec import Struct

from gateway.dialects.responses.item_ids import new_item_id
from gateway.dialects.responses.listed_items import DELETED, listed_items
from gateway.dialects.value_limit import check_values
from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.resources import is_storable_id
from gateway.relay.yielding import yield_if_large
from gateway.settings.document import Settings
from gateway.store.errors import StoreError
from gateway.store.models import ConversationChunkRow, ConversationRow, ConversationTotalRow
from gateway.store.sql import transaction
from gateway.store.threads import off_loop
from gateway.usage.record import storable

T = TypeVar("T")

#: The most items that one conversation may have had, deleted ones included.
MAX_ITEMS = 10_000
#: How a conversation's `snapshot` begins.
SNAPSHOT_PREFIX = "conversation:"


class StoredConversation(Struct):
    """A conversation's header."""

    id: str
    owner: str
    created_at: int
    metadata: Json
    #: How many chunks it has, and how many items and bytes those hold.
    chunks: int = 0
    count: int = 0
    size: int = 0

    @property
    def document(self) -> Json:
        """The conversation as a client is shown it."""
        return {"id": self.id, "object": "conversation", "created_at": self.created_at, "metadata": self.metadata}

    @property
    def snapshot(self) -> str:
        """The name by which a stored response refers to the items so far."""
        return f"{SNAPSHOT_PREFIX}{self.id}:{self.chunks}"

    @property
    def counted(self) -> int:
        """The bytes that it adds to its key's total."""
        return self.size + len(encode(self))


_decode = msgspec.json.Decoder(StoredConversation).decode


class Conversations:
    """The conversations of all keys. Methods wait for the store off the event loop.

    They raise a 404 for a conversation that is not the owner's, and a 503 in an outage.
    """

    def __init__(self, database: peewee.Database) -> None:
        self._database = database

    def create(self, owner: str, metadata: Json, items: list[Json], settings: Settings) -> StoredConversation:
        """Makes a conversation that begins with these items."""
        made = StoredConversation(new_item_id("conv"), owner, int(time.time()), metadata)
        self.check_room(made, items, settings)
        add = self._adder(items)

        def create() -> StoredConversation:
            add(made)
            self._count(owner, made.counted)
            ConversationRow.insert(id=made.id, owner=owner, document=encode(made).decode()).execute(self._database)
            return made

        return self._run(create)

    def get(self, owner: str, conversation_id: str) -> StoredConversation:
        """Reads a conversation's header."""
        return self._run(lambda: self._header(owner, conversation_id))

    def of_owner(self, owner: str) -> list[StoredConversation]:
        """All of a key's conversations, in no order."""
        query = ConversationRow.select(ConversationRow.document).where(ConversationRow.owner == owner).tuples()
        return self._run(lambda: [_decode(document) for (document,) in query.execute(self._database)])

    def set_metadata(self, conversation: StoredConversation, metadata: Json) -> StoredConversation:
        """Replaces a conversation's metadata."""

        def edit(current: StoredConversation) -> None:
            current.metadata = metadata

        return self._change(conversation, edit)

    def delete(self, conversation: StoredConversation) -> None:
        """Deletes a conversation and its items."""

        def delete() -> None:
            self._count(conversation.owner, -self._locked(conversation).counted)
            chunk = ConversationChunkRow
            chunk.delete().where(chunk.conversation == conversation.id).execute(self._database)
            ConversationRow.delete().where(ConversationRow.id == conversation.id).execute(self._database)

        self._run(delete)

    def history(self, conversation: StoredConversation) -> list[Json]:
        """The items as they were sent, oldest first."""
        return [item for _, item in self._whole(conversation) if item.get("type") != DELETED]

    def listed(self, conversation: StoredConversation) -> list[Json]:
        """The items as a client is shown them, oldest first, with what is left of those that were deleted."""
        return list(listed_items(self._whole(conversation)))

    def item(self, conversation: StoredConversation, item_id: str) -> Json:
        """One item as a client is shown it."""
        listed = self.listed(conversation)
        return listed[_position(listed, item_id)]

    def placed(self, snapshot: str) -> list[tuple[str, Json]] | None:
        """The items of a snapshot, each with a text that names its place. None if the conversation was deleted."""
        _, conversation_id, count = snapshot.split(":")
        row = ConversationChunkRow
        query = row.select(row.items).where(row.conversation == conversation_id, row.number < int(count))
        query = query.order_by(row.number).tuples()
        chunks = self._run(lambda: [items.encode() for (items,) in query.execute(self._database)])
        if len(chunks) < int(count):
            return None
        check_values(*chunks)
        yield_if_large(sum(map(len, chunks)))
        return [
            (f"{conversation_id} {number} {at}", item)
            for number, chunk in enumerate(chunks)
            for at, item in enumerate(msgspec.json.decode(chunk))
        ]

    def check_room(self, conversation: StoredConversation, items: list[Json], settings: Settings) -> None:
        """Raises a 413 if these items would make a conversation too long, or all of its key's too large."""
        added, most, most_in_all = (
            len(encode(items)),
            settings.server.max_body_bytes,
            settings.server.conversation_bytes,
        )
        if conversation.count + len(items) > MAX_ITEMS or conversation.size + added > most:
            message = f"A conversation can have {MAX_ITEMS:,} items and {most:,} bytes. Start a new one."
            raise GatewayError(413, message, code="request_too_large", field="conversation")
        query = ConversationTotalRow.select(ConversationTotalRow.size)
        query = query.where(ConversationTotalRow.owner == conversation.owner)
        if (self._run(lambda: query.scalar(self._database)) or 0) + added > most_in_all:
            message = (
                f"This key's conversations can have {most_in_all:,} bytes in all (server.conversation_bytes). "
                "Delete some."
            )
            raise GatewayError(413, message, code="request_too_large", field="conversation")

    def append(self, conversation: StoredConversation, items: list[Json]) -> StoredConversation:
        """Adds items at the end, after any that another request has added meanwhile."""
        return self._change(conversation, self._adder(items))

    def append_listed(self, conversation: StoredConversation, items: list[Json]) -> list[Json]:
        """As `append`, and returns the new items as a client is shown them."""
        listed = self.listed(self.append(conversation, items))
        return listed[len(listed) - len(items) :]

    def delete_item(self, conversation: StoredConversation, item_id: str) -> StoredConversation:
        """Deletes one item's content. The others keep their ids."""
        placed, row = self._whole(conversation), ConversationChunkRow
        _, number, at = placed[_position(list(listed_items(placed)), item_id)][0].split()
        is_chunk = (row.conversation == conversation.id) & (row.number == int(number))

        def edit(current: StoredConversation) -> None:
            before = row.select(row.items).where(is_chunk).scalar(self._database).encode()
            items = msgspec.json.decode(before, type=list[msgspec.Raw])
            items[int(at)] = msgspec.Raw(encode({"id": item_id, "type": DELETED}))
            current.size += len(kept := encode(items)) - len(before)
            row.update(items=kept.decode()).where(is_chunk).execute(self._database)

        return self._change(conversation, edit)

    def _whole(self, conversation: StoredConversation) -> list[tuple[str, Json]]:
        if (placed := self.placed(conversation.snapshot)) is None:
            raise _not_found(conversation.id)
        return placed

    def _adder(self, items: list[Json]) -> Callable[[StoredConversation], None]:
        """Returns the edit that adds these items as a chunk."""
        kept = encode(items)
        yield_if_large(len(kept))

        def add(current: StoredConversation) -> None:
            if items:
                chunk = ConversationChunkRow.insert(conversation=current.id, number=current.chunks, items=kept.decode())
                chunk.execute(self._database)
                current.chunks += 1
                current.count += len(items)
                current.size += len(kept)

        return add

    def _change(
        self, conversation: StoredConversation, edit: Callable[[StoredConversation], None]
    ) -> StoredConversation:
        """Edits the current header in place, in one transaction with what the edit writes."""

        def change() -> StoredConversation:
            current, row = self._locked(conversation), ConversationRow
            before = current.counted
            edit(current)
            row.update(document=encode(current).decode()).where(row.id == current.id).execute(self._database)
            self._count(current.owner, current.counted - before)
            return current

        return self._run(change)

    def _locked(self, conversation: StoredConversation) -> StoredConversation:
        """The current header. Writing its key's total first makes that key's other changes wait for this one."""
        self._count(conversation.owner, 0)
        return self._header(conversation.owner, conversation.id)

    def _header(self, owner: str, conversation_id: str) -> StoredConversation:
        row = ConversationRow
        query = row.select(row.document).where(row.id == conversation_id, row.owner == owner)
        if not is_storable_id(conversation_id) or (document := query.scalar(self._database)) is None:
            raise _not_found(conversation_id)
        return _decode(document)

    def _count(self, owner: str, added: int) -> None:
        row = ConversationTotalRow
        upsert = row.insert(owner=owner, size=added)
        upsert.on_conflict(conflict_target=[row.owner], update={row.size: row.size + added}).execute(self._database)

    def _run(self, work: Callable[[], T]) -> T:
        def run() -> T:
            with transaction(self._database):
                return work()

        try:
            return off_loop(run)
        except StoreError as error:
            message = "Conversations are out of reach. Try again."
            raise GatewayError(503, message, headers={"retry-after": "5"}) from error


def _position(listed: list[Json], item_id: str) -> int:
    for at, item in enumerate(listed):
        if item["id"] == item_id and item["type"] != DELETED:
            return at
    raise GatewayError(404, f'The conversation has no item "{storable(item_id, 100)}".', code="not_found")


def _not_found(conversation_id: str) -> GatewayError:
    message = f'This key has no conversation with the id "{storable(conversation_id, 100)}".'
    return GatewayError(404, message, code="not_found", field="conversation")

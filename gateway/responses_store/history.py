"""Gives a Responses request the history that it refers to, and stores its reply."""

import logging
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from tempfile import TemporaryFile

from gateway.access.caller import Caller
from gateway.dialects.references import Need, Reference, ids_in
from gateway.dialects.responses.compaction import TRIGGER, asks_for_compaction
from gateway.dialects.responses.envelope import items_of
from gateway.dialects.responses.item_ids import is_own_id
from gateway.dialects.responses.replay import marked_unstored
from gateway.dialects.responses.write import ResponsesWriter
from gateway.dialects.value_limit import check_values
from gateway.dialects.wire import check_decoded, decode, encode
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.ownership import MAX_IDS, not_found
from gateway.relay.request import RelayRequest
from gateway.relay.yielding import yield_if_large
from gateway.responses_store.conversations import StoredConversation
from gateway.responses_store.quota import RetentionPolicy
from gateway.responses_store.store import BackgroundRun, StoredResponses, StoredTurn

#: A stream's input of more bytes than this waits in a file, so that an open stream's memory does not depend on it.
HELD_BYTES = 32 << 10

log = logging.getLogger(__name__)


class PreviousResponse:
    """The stored history behind a Responses request: the response or the conversation that it continues.

    An id that the gateway does not hold is left for `gateway.relay.ownership` to judge. The stored items that the
    request refers to may come to `server.max_body_bytes`.
    """

    def __init__(self, request: RelayRequest, stored: StoredResponses, context: RelayContext) -> None:
        #: The request with its history in the place of the id.
        self.request = request
        self._stored = stored
        self._ownership = context.services.ownership
        self._previous: StoredTurn | None = None
        self._conversation: StoredConversation | None = None
        self._client_body, self._max_bytes = request.body, context.settings.server.max_body_bytes
        body = request.body.abridged()
        self._previous_id = body.get("previous_response_id")
        history, resolved = None, None
        if (named := body.get("conversation")) and is_own_id(named := next(ids_in(named), "")):
            history, resolved = self._open_conversation(named, context), "conversation"
        elif self._previous_id and stored.knows(self._previous_id) and (history := self._history()) is not None:
            resolved = "previous_response_id"
        if history is not None or (request.body.find(_references) and self._given != request.body.peek()["input"]):
            body = {name: value for name, value in request.body.peek().items() if name != resolved}
            body["input"] = [*(history or ()), *self._given]
            self.request = replace(request, body=Body.of(body))
            check_decoded(body, check_values(self.request.body.data))

    @cached_property
    def _given(self) -> list[Json]:
        """The request's own input as items, with those that it only refers to."""
        if isinstance(given := self._client_body.peek().get("input") or [], str):
            return [{"role": "user", "content": given}]
        return resolve_references(self._stored, self.request.caller, given, self._max_bytes)

    def writer(self, retention: RetentionPolicy | None) -> ResponsesWriter:
        """The reply's writer. With `retention`, and unless the request says otherwise, the reply is stored before its
        last bytes go out."""
        body = self.request.body.abridged()
        unstored: Json = {} if retention or body.get("background") else {"store": False}
        echoed = {**body, "previous_response_id": self._previous_id, **unstored}
        append = self._appender(self._conversation) if self._conversation else None
        is_stored = body.get("store") is not False and not self._is_held_by_provider()
        if not ((save := self.saver(retention) if retention and is_stored else None) or append):
            return ResponsesWriter(echoed, self.request.model)
        writer = _StoringWriter(echoed, self.request.model, self._stored, save, append)
        if self._conversation:
            writer.add_field("conversation", {"id": self._conversation.id})
        return writer

    def saver(self, retention: RetentionPolicy) -> Callable[[Json, BackgroundRun | None], None]:
        """Returns a function that stores the finished response together with this request's input."""
        if asks_for_compaction(self.request.body.abridged()):  # its output stands for all that came before
            self._given, self._previous = [], None
        read_back = self._held(None if self._is_held_by_provider() else self._given)
        stored, caller, previous = self._stored, self.request.caller, self._previous
        return lambda response, run: stored.save(caller, response, decode(read_back()), previous, retention, run)

    def _is_held_by_provider(self) -> bool:
        """Whether the provider holds the history, so the turn can only be continued there."""
        body = self.request.body.abridged()
        return bool(body.get("previous_response_id") or body.get("conversation"))

    def _history(self) -> list[Json] | None:
        """Loads the history. None means that a part is gone here, but the provider still holds it."""
        caller, previous_id = self.request.caller, str(self._previous_id)
        if not self._stored.is_callers(caller, previous_id):
            raise not_found(Reference(previous_id, "previous_response_id", Need.ESSENTIAL))
        turn = self._stored.turn(caller, previous_id)
        if turn and (items := self._stored.items(turn)) is not None:
            self._previous = turn
            return items
        finished = turn and turn.response and turn.response.get("status") in ("completed", "incomplete")
        if finished and self._ownership.maker_of(caller, previous_id):
            return None
        message = "previous_response_id: there is no such response, or a part of its history was deleted."
        if turn and not turn.history:
            message = "previous_response_id: that response has not finished well, or its history is not held here."
        raise GatewayError(400, message, code="previous_response_not_found", field="previous_response_id")

    def _open_conversation(self, conversation_id: str, context: RelayContext) -> list[Json]:
        """Loads the items of one of the gateway's own conversations, if it has room for this turn."""
        if self._previous_id:
            raise bad_field("previous_response_id", "can't be used together with conversation.")
        conversations = self._stored.conversations
        found = conversations.get(self.request.caller.id, conversation_id)
        conversations.check_room(found, self._given, context.settings)
        self._conversation = found
        self._previous = StoredTurn(found.owner, history=[found.snapshot])
        if not (history := conversations.history(found)) and not (
            self._given or self.request.body.abridged().get("prompt")
        ):
            raise bad_field("input", "is required while the conversation has no items.")
        return history

    def _appender(self, conversation: StoredConversation) -> Callable[[Json], None]:
        """Returns a function that adds this turn to its conversation. One that was deleted meanwhile stays so."""
        conversations = self._stored.conversations
        read_back = self._held([item for item in self._given if item.get("type") != TRIGGER])

        def append(response: Json) -> None:
            try:
                conversations.append(conversation, [*decode(read_back()), *(response.get("output") or ())])
            except GatewayError as error:
                if error.status != 404:
                    raise

        return append

    def _held(self, items: list[Json] | None) -> Callable[[], bytes]:
        """Returns a function that gives the items as JSON when the reply has ended."""
        data = encode(items)
        yield_if_large(len(data))
        return _spool(data) if self.request.stream and len(data) > HELD_BYTES else lambda: data


def is_reference(item: Json) -> bool:
    """Whether an input item only names a stored one."""
    return item.get("type") == "item_reference" or item.keys() == {"id"}


def _references(body: Json) -> list[bool]:
    return [True] if any(map(is_reference, items_of(body))) else []


def resolve_references(stored: StoredResponses, caller: Caller, items: list[Json], max_bytes: int) -> list[Json]:
    """Replaces each reference to one of the caller's stored items with the item."""
    places = [at for at, item in enumerate(items) if is_reference(item)]
    if len(places) > MAX_IDS:
        raise GatewayError(400, f"The request refers to more than {MAX_IDS:,} items.", field="input")
    resolved, size = list(items), 0
    for at in places:
        if found := stored.item(caller, str(items[at].get("id"))):
            resolved[at], length = found, len(encode(found))
            yield_if_large(length)
            if (size := size + length) > max_bytes:
                why = f"The items that the request refers to are over {max_bytes:,} bytes (server.max_body_bytes)."
                raise GatewayError(413, why, code="request_too_large")
    return resolved


class _StoringWriter(ResponsesWriter):
    """A writer that adds its reply to a conversation, stores it, or both.

    If only storing fails, the client still gets the reply, which says `store: false`. A turn that its conversation
    lacks fails, since the next one would be answered without it.
    """

    def __init__(
        self,
        body: Json,
        model: str,
        stored: StoredResponses,
        save: Callable[[Json, None], None] | None,
        append: Callable[[Json], None] | None,
    ) -> None:
        super().__init__(body, model)
        self._save = save
        self._append = append
        if save:
            self.is_taken = partial(_is_taken, stored)

    def commit(self, ending: bytes) -> bytes:
        if not (final := self.final):
            return ending
        if self._append and final.get("status") not in ("failed", "cancelled"):
            self._append(final)
        try:
            if self._save and final.get("id"):
                self._save(final, None)
        except (GatewayError, OSError) as error:
            log.error("The response %s was not stored: %s", self.response_id, error.__cause__ or error)
            self.degradations.drop("store")
            return marked_unstored(ending)
        return ending


def _is_taken(stored: StoredResponses, response_id: str) -> bool:
    try:
        return stored.knows(response_id)
    except GatewayError:  # storing it will fail too
        return False


def _spool(data: bytes) -> Callable[[], bytes]:
    """Moves data to a nameless file, and returns a function that reads it. On a full disk it stays in memory."""
    try:
        file = TemporaryFile()  # noqa: SIM115
        file.write(data)
        file.flush()
    except OSError:
        return lambda: data

    def read_back() -> bytes:
        file.seek(0)
        return file.read()

    weakref.finalize(read_back, file.close)
    return read_back

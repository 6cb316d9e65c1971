"""The paths of OpenAI's conversations and their items. The gateway keeps them, so they work on any provider."""

from flask import Blueprint, Response
from marshmallow import fields, validate

from gateway.dialects.envelope import Envelope, Typed
from gateway.dialects.responses.listed_items import DELETED, item_page
from gateway.dialects.wire import decode_body
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.responses_store.conversations import Conversations, StoredConversation
from gateway.responses_store.history import is_reference, resolve_references
from gateway.web.api.operation import Query, about, load_query
from gateway.web.body import read_body
from gateway.web.context import app_services, endpoint_caller, http_context
from gateway.web.views import json_response, requires, takes

blueprint = Blueprint("conversations", __name__, url_prefix="/v1/conversations")

#: OpenAI's own limits on metadata: its pairs, and the characters of a name and of a value.
_MAX_PAIRS, _MAX_NAME, _MAX_VALUE = 16, 64, 512


class ConversationUpdate(Envelope):
    """Checks a conversation's metadata."""

    metadata = Typed("object", about="Up to 16 labels.")

    def check(self, body: Json) -> None:
        super().check(body)
        pairs = (body.get("metadata") or {}).items()
        fits = (len(name) <= _MAX_NAME and isinstance(text, str) and len(text) <= _MAX_VALUE for name, text in pairs)
        if len(pairs) > _MAX_PAIRS or not all(fits):
            why = f"can hold {_MAX_PAIRS} strings of {_MAX_VALUE} characters, under names of {_MAX_NAME}."
            raise bad_field("metadata", why)


class NewConversation(ConversationUpdate):
    """Checks a request to make a conversation."""

    items = Typed("array", about="The items that it begins with.")


class NewItems(Envelope):
    """Checks a request to add items."""

    items = Typed("array", required=True, about="The items to add, as in a Responses request's input.")


class ItemQuery(Query):
    """The query for a page of items."""

    limit = fields.Integer(load_default=20, validate=validate.Range(1, 100), metadata=about("How many to give."))
    after = fields.String(metadata=about("The last id of the page before."))
    order = fields.String(validate=validate.OneOf(("asc", "desc")), metadata=about("Newest first unless asc."))


@blueprint.post("")
@requires("relay")
@takes(NewConversation)
def create_conversation() -> Response:
    """Make a conversation, which Responses requests continue by naming it in `conversation`."""
    conversations, owner = _conversations()
    if not (settings := http_context().settings).server.store_responses:
        raise GatewayError(400, "Conversations need stored responses, which are turned off (server.store_responses).")
    body = _read(NewConversation())
    return json_response(conversations.create(owner, body.get("metadata") or {}, _items_in(body), settings).document)


@blueprint.get("/<conversation_id>")
@requires("relay")
def retrieve_conversation(conversation_id: str) -> Response:
    """Read a conversation. Only the key that made it can."""
    return json_response(_find(conversation_id)[1].document)


@blueprint.post("/<conversation_id>")
@requires("relay")
@takes(ConversationUpdate)
def update_conversation(conversation_id: str) -> Response:
    """Replace a conversation's metadata."""
    conversations, found = _find(conversation_id)
    if "metadata" not in (body := _read(ConversationUpdate())):
        raise bad_field("metadata", "is required.")
    return json_response(conversations.set_metadata(found, body["metadata"] or {}).document)


@blueprint.delete("/<conversation_id>")
@requires("relay")
def delete_conversation(conversation_id: str) -> Response:
    """Delete a conversation and its items."""
    conversations, found = _find(conversation_id)
    conversations.delete(found)
    return json_response({"id": found.id, "object": "conversation.deleted", "deleted": True})


@blueprint.post("/<conversation_id>/items")
@requires("relay")
@takes(NewItems)
def add_items(conversation_id: str) -> Response:
    """Add items at the end of a conversation."""
    conversations, found = _find(conversation_id)
    conversations.check_room(found, items := _items_in(_read(NewItems())), http_context().settings)
    return json_response(item_page(conversations.append_listed(found, items), len(items), order="asc"))


@blueprint.get("/<conversation_id>/items")
@requires("relay")
@takes(query=ItemQuery)
def list_items(conversation_id: str) -> Response:
    """List a conversation's items, newest first."""
    conversations, found = _find(conversation_id)
    return json_response(item_page(conversations.listed(found), **load_query(ItemQuery)))


@blueprint.get("/<conversation_id>/items/<item_id>")
@requires("relay")
def retrieve_item(conversation_id: str, item_id: str) -> Response:
    """Read one item of a conversation."""
    conversations, found = _find(conversation_id)
    return json_response(conversations.item(found, item_id))


@blueprint.delete("/<conversation_id>/items/<item_id>")
@requires("relay")
def delete_item(conversation_id: str, item_id: str) -> Response:
    """Delete one item, which later turns then lack."""
    conversations, found = _find(conversation_id)
    return json_response(conversations.delete_item(found, item_id).document)


def _conversations() -> tuple[Conversations, str]:
    caller = endpoint_caller()
    return app_services().responses.conversations, caller.id


def _find(conversation_id: str) -> tuple[Conversations, StoredConversation]:
    conversations, owner = _conversations()
    return conversations, conversations.get(owner, conversation_id)


def _read(envelope: Envelope) -> Json:
    envelope.check(body := decode_body(read_body(http_context()) or b"{}"))
    return body


def _items_in(body: Json) -> list[Json]:
    """The request's items, each reference replaced by its item. A bad one would spoil every later turn."""
    items = body.get("items") or []
    for at, item in enumerate(items):
        if not isinstance(item, dict) or not isinstance(item.get("type") or "", str) or item.get("type") == DELETED:
            raise bad_field(f"items[{at}]", "must be an object whose type is a string.")
        is_message = item.get("type") in (None, "message") and not is_reference(item)
        if is_message and not (isinstance(item.get("role"), str) and isinstance(item.get("content"), (str, list))):
            raise bad_field(f"items[{at}]", "a message needs a role and content.")
    limit = http_context().settings.server.max_body_bytes
    resolved = resolve_references(app_services().responses, endpoint_caller(), items, limit)
    if (unknown := next((at for at, item in enumerate(resolved) if is_reference(item)), None)) is not None:
        raise GatewayError(404, f"items[{unknown}]: this key has no stored item with that id.", code="not_found")
    return resolved

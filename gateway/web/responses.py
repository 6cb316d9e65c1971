"""The paths of the responses dialect."""

from dataclasses import replace

from flask import Blueprint, Response, request
from werkzeug.wsgi import ClosingIterator

from gateway.dialects.responses import CLIENT_DIALECT
from gateway.dialects.responses.compaction import ask_for_summary
from gateway.dialects.responses.envelope import InputTokensRequest, ResponsesRequest
from gateway.dialects.responses.listed_items import item_page
from gateway.dialects.responses.write import CompactionWriter, ResponsesWriter
from gateway.neutral.errors import GatewayError, bad_field
from gateway.relay.context import RelayContext
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from gateway.responses_store.history import PreviousResponse
from gateway.responses_store.provider_copy import Deletion, delete_at_provider
from gateway.responses_store.store import not_stored, retention_policy
from gateway.text import msg
from gateway.web.api.operation import load_query
from gateway.web.context import app_services, endpoint_caller, http_context
from gateway.web.conversations import ItemQuery
from gateway.web.relaying import count_request_tokens, read_request, relay_context, send_reply
from gateway.web.views import any_caller, json_response, relays, takes

blueprint = Blueprint("responses", __name__)


@blueprint.post("/v1/responses")
@relays
@takes(ResponsesRequest, streams=True)
def create_response() -> Response:
    """Ask a model, in OpenAI's Responses dialect."""
    with relay_context(CLIENT_DIALECT.name) as context:
        asked, server = (
            read_request(context, Generate, CLIENT_DIALECT, CLIENT_DIALECT.envelope),
            context.settings.server,
        )
        if not asked.body.abridged().get("background"):
            previous = PreviousResponse(asked, app_services().responses, context)
            writer = previous.writer(retention_policy(context.settings) if server.store_responses else None)
            return send_reply(previous.request, context, writer)
        queued = app_services().background.start(asked, context)
    return _stream(queued["id"], -1) if asked.stream else json_response(queued)


@blueprint.get("/v1/responses/<response_id>")
@any_caller
def retrieve_response(response_id: str) -> Response:
    """Read a stored response. Only the key that made it can.

    With `stream=true`, a background response's events are sent again, from the one after `starting_after`.
    """
    stream, after = request.args.get("stream", "false").lower(), request.args.get("starting_after", "-1")
    if stream not in ("true", "false"):
        raise bad_field("stream", msg("must_be_boolean"))
    if after != "-1" and not (after.isdecimal() and len(after) < 19):
        raise bad_field("starting_after", "must be the sequence_number of an event.")
    if stream == "true":
        return _stream(response_id, int(after))
    return json_response(app_services().background.retrieve(endpoint_caller(), response_id))


@blueprint.get("/v1/responses/<response_id>/input_items")
@any_caller
@takes(query=ItemQuery)
def list_input_items(response_id: str) -> Response:
    """List what a stored response was made from, earlier turns included, newest first."""
    items = app_services().responses.input_items(endpoint_caller(), response_id)
    return json_response(item_page(items, **load_query(ItemQuery)))


@blueprint.post("/v1/responses/<response_id>/cancel")
@any_caller
def cancel_response(response_id: str) -> Response:
    """Stop a background response, which keeps its output so far. One that has ended stays as it is."""
    return json_response(app_services().background.cancel(endpoint_caller(), response_id))


@blueprint.delete("/v1/responses/<response_id>")
@any_caller
def delete_response(response_id: str) -> Response:
    """Delete a response, here and at the provider that keeps a copy."""
    caller, services, current = endpoint_caller(), app_services().services, http_context()
    if stored := app_services().responses.turn(caller, response_id):
        app_services().background.delete(caller, response_id)
    deletion = delete_at_provider(caller, response_id, current.settings, services, current.connection.cancel_scope)
    if not stored and deletion is not Deletion.DELETED:
        raise not_stored()
    headers = {"X-Gateway-Degraded": "dropped:provider_deletion"} if deletion is Deletion.REFUSED else {}
    return json_response({"id": response_id, "object": "response", "deleted": True}, headers=headers)


@blueprint.get("/v1/responses", websocket=True)
@blueprint.get("/v1/responses")
@any_caller
def refuse_websocket() -> Response:
    """Always 426, on which Codex gives up its WebSocket at once and uses HTTP."""
    raise GatewayError(426, "The gateway serves no WebSocket. Send POST /v1/responses.")


@blueprint.post("/v1/responses/compact")
@relays
@takes(InputTokensRequest)
def compact_conversation() -> Response:
    """Shrink a conversation to a compaction item, which later requests send in its place."""
    with relay_context(CLIENT_DIALECT.name) as context:
        asked = read_request(context, Generate, CLIENT_DIALECT, CLIENT_DIALECT.envelope, stream=False)
        if asked.body.peek().get("stream"):
            raise bad_field("stream", "a compaction is not streamed.")
        asked = replace(_expanded(asked, context), path="/responses/compact", adapt=ask_for_summary)
        return send_reply(asked, context, CompactionWriter(asked.body.peek(), asked.model))


@blueprint.post("/v1/responses/input_tokens")
@relays
@takes(InputTokensRequest)
def count_tokens() -> Response:
    """Count a prompt's tokens. X-Gateway-Estimated says whether the provider or the gateway counted."""
    return count_request_tokens(CLIENT_DIALECT, expand=_expanded)


def _expanded(asked: RelayRequest, context: RelayContext) -> RelayRequest:
    return PreviousResponse(asked, app_services().responses, context).request


def _stream(response_id: str, after: int) -> Response:
    chunks, leave = app_services().background.stream(endpoint_caller(), response_id, after)
    headers = {"Content-Type": ResponsesWriter.content_type, "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return Response(ClosingIterator(chunks, leave), headers=headers, direct_passthrough=True)

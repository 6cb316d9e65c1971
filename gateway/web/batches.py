"""The paths of batches, in OpenAI's form and in Anthropic's."""

from urllib.parse import quote

from flask import Blueprint, Response
from marshmallow import fields, validate

from gateway.batches import making
from gateway.batches.forms import ANTHROPIC, OPENAI
from gateway.batches.values import Batch, Contents
from gateway.dialects.envelope import Envelope, Typed
from gateway.dialects.wire import decode_body
from gateway.neutral.parts import Json
from gateway.relay.context import RelayContext
from gateway.relay.uploads import MultipartForm
from gateway.resources.provider_calls import ProviderCalls
from gateway.store.errors import StoreError
from gateway.web.api.clients import reached_at
from gateway.web.api.operation import Query, about, load_query
from gateway.web.body import read_body
from gateway.web.context import app_services, endpoint_caller, http_context
from gateway.web.downloads import download_response
from gateway.web.relaying import relay_context
from gateway.web.resource_context import provider_calls, request_dialect, resource_request, store_unavailable
from gateway.web.uploads import open_spool, read_raw_upload
from gateway.web.views import gives, json_response, requires, takes

blueprint = Blueprint("provider_batches", __name__)
blueprint.register_error_handler(StoreError, store_unavailable)

_MESSAGE_BATCHES = "/v1/messages/batches"


class BatchRequest(Envelope):
    """Checks the outer fields of a request that makes a batch in OpenAI's form."""

    input_file_id = Typed("string", required=True, about="A file that this key uploaded with the purpose batch.")
    endpoint = Typed("string", required=True, about="The path that the file's lines call.")
    completion_window = Typed("string", about="How long the provider may take, such as 24h.")


class MessageBatchRequest(Envelope):
    """The body that makes a batch in Anthropic's form."""

    requests = Typed("array", required=True, about="Objects with a custom_id, and a Messages request as params.")


class BatchPageQuery(Query):
    """The query for a page of batches in OpenAI's form."""

    limit = fields.Integer(load_default=20, validate=validate.Range(1, 100), metadata=about("How many to give."))
    after = fields.String(metadata=about("The last id of the page before."))


class MessageBatchPageQuery(Query):
    """The query for a page of batches in Anthropic's form."""

    limit = fields.Integer(load_default=20, validate=validate.Range(1, 1000), metadata=about("How many to give."))
    after_id = fields.String(metadata=about("The page after this batch."))
    before_id = fields.String(metadata=about("The page before this batch."))


_BATCH_ENVELOPE = BatchRequest()


def upload_batch_file(calls: ProviderCalls, form: MultipartForm) -> Response:
    """Answers the upload of a file with the purpose `batch`, which goes to the provider that its lines lead to."""
    with relay_context("batch", free=True) as context:
        file, contents = making.upload_input(context, calls, form, open_spool(http_context()))
    return _routed_reply(file.document, contents, context)


@blueprint.post("/v1/batches")
@requires("relay")
@takes(BatchRequest)
def create_batch() -> Response:
    """Make a batch of the requests in an uploaded file. It holds its budget until it is booked."""
    caller, _, calls = resource_request()
    calls.services.admission.check(caller, calls.settings)
    data = read_body(http_context())
    _BATCH_ENVELOPE.check(body := decode_body(data))
    with relay_context("batch", free=True) as context:
        batch, sent = making.batch_of_file(context, calls, body)
    batch = app_services().batches.create(batch, sent)
    return _routed_reply(batch.description, batch.contents, context)


@blueprint.get("/v1/batches")
@requires("relay")
@takes(query=BatchPageQuery)
def list_batches() -> Response:
    """List the caller's own batches, newest first."""
    caller, query = endpoint_caller(), load_query(BatchPageQuery)
    batches, has_more = app_services().batches.page(caller, OPENAI, query["limit"], query.get("after"))
    return json_response({"object": "list", **_page([batch.description for batch in batches], has_more)})


@blueprint.get("/v1/batches/<batch_id>")
@requires("relay")
def retrieve_batch(batch_id: str) -> Response:
    """Describe one of the caller's batches. Its results are files."""
    batches = app_services().batches
    return json_response(batches.refresh(batches.find(endpoint_caller(), OPENAI, batch_id)).description)


@blueprint.post("/v1/batches/<batch_id>/cancel")
@requires("relay")
def cancel_batch(batch_id: str) -> Response:
    """Stop one of the caller's batches."""
    batches = app_services().batches
    return json_response(batches.cancel(batches.find(endpoint_caller(), OPENAI, batch_id)).description)


@blueprint.post(_MESSAGE_BATCHES)
@requires("relay")
@takes(MessageBatchRequest)
def create_message_batch() -> Response:
    """Make a batch of Messages requests. It holds its budget until it is booked."""
    current, calls = http_context(), provider_calls(request_dialect())
    calls.services.admission.check(endpoint_caller(), calls.settings)
    with relay_context("batch", free=True) as context:
        batch, checked = making.batch_of_messages(context, calls, read_raw_upload(current), open_spool(current))
    batch = app_services().batches.create(batch, checked.file, checked.keys)
    return _routed_reply(_message_batch(batch), batch.contents, context)


@blueprint.get(_MESSAGE_BATCHES)
@requires("relay")
@takes(query=MessageBatchPageQuery)
def list_message_batches() -> Response:
    """List the caller's own message batches, newest first."""
    caller, query = endpoint_caller(), load_query(MessageBatchPageQuery)
    marks = query.get("after_id"), query.get("before_id")
    batches, has_more = app_services().batches.page(caller, ANTHROPIC, query["limit"], *marks)
    return json_response(_page(list(map(_message_batch, batches)), has_more))


@blueprint.get(f"{_MESSAGE_BATCHES}/<batch_id>")
@requires("relay")
def retrieve_message_batch(batch_id: str) -> Response:
    """Describe one of the caller's message batches."""
    batches = app_services().batches
    return json_response(_message_batch(batches.refresh(batches.find(endpoint_caller(), ANTHROPIC, batch_id))))


@blueprint.post(f"{_MESSAGE_BATCHES}/<batch_id>/cancel")
@requires("relay")
def cancel_message_batch(batch_id: str) -> Response:
    """Stop one of the caller's message batches."""
    batches = app_services().batches
    return json_response(_message_batch(batches.cancel(batches.find(endpoint_caller(), ANTHROPIC, batch_id))))


@blueprint.delete(f"{_MESSAGE_BATCHES}/<batch_id>")
@requires("relay")
def delete_message_batch(batch_id: str) -> Response:
    """Delete one of the caller's message batches that has ended, with its results."""
    batches = app_services().batches
    batches.delete(batches.find(endpoint_caller(), ANTHROPIC, batch_id))
    return json_response({"id": batch_id, "type": "message_batch_deleted"})


@blueprint.get(f"{_MESSAGE_BATCHES}/<batch_id>/results")
@requires("relay")
@gives("application/x-jsonl")
def read_message_batch_results(batch_id: str) -> Response:
    """Stream the results of one of the caller's message batches, one on each line."""
    batches, scope = app_services().batches, http_context().connection.cancel_scope
    return download_response(batches.results(batches.find(endpoint_caller(), ANTHROPIC, batch_id), scope))


def _routed_reply(document: Json, contents: Contents, context: RelayContext) -> Response:
    """Adds the headers that say where a batch's requests went, and what they lost on the way."""
    context.recorder.note_passed_over(contents.passed_over)
    targets = dict.fromkeys(f"{contents.provider}:{one.model}" for one in contents.models[:8])
    headers = {"X-Gateway-Target": ", ".join(quote(name, ":/@[]") for name in targets)}
    if contents.degradations:
        headers["X-Gateway-Degraded"] = ", ".join(contents.degradations)
    return json_response(document, headers=headers)


def _page(descriptions: list[Json], has_more: bool) -> Json:
    first, last = (descriptions[at]["id"] if descriptions else None for at in (0, -1))
    return {"data": descriptions, "first_id": first, "last_id": last, "has_more": has_more}


def _message_batch(batch: Batch) -> Json:
    """The SDK sends its key to `results_url`, so that must lead back here, by the way that this request came."""
    if not batch.description.get("results_url"):
        return batch.description
    path = http_context().path
    prefix = quote(path[: path.rindex("/batches")])
    url = f"{reached_at()}{prefix}/batches/{quote(str(batch.provider_id), safe='')}/results"
    return {**batch.description, "results_url": url}

"""The paths of files. OpenAI's and Anthropic's share `/v1/files`, and each caller gets the form of its own SDK."""

from contextlib import suppress

from flask import Blueprint, Response, request
from marshmallow import Schema, fields, validate

from gateway.batches.making import check_downloadable
from gateway.batches.results import download_restored
from gateway.neutral.errors import GatewayError, bad_field
from gateway.relay.resources import Form, Page, Resource, ResourceSelection
from gateway.resources import files
from gateway.resources.forms import PAGE_PREFIX, deletion_body, list_body
from gateway.resources.placement import choose_places
from gateway.resources.provider_calls import HolderGone, ProviderCalls
from gateway.store.errors import StoreError
from gateway.web.api.operation import Query, about, load_query
from gateway.web.batches import upload_batch_file
from gateway.web.context import app_services, http_context
from gateway.web.downloads import download_response
from gateway.web.resource_context import gemini_page, read_page, resource_request, store_unavailable, upload_preference
from gateway.web.uploads import read_form
from gateway.web.views import gives, json_response, requires, takes, takes_form

blueprint = Blueprint("files", __name__)
blueprint.register_error_handler(StoreError, store_unavailable)

#: Of the files on one page that Google was still processing, so many are asked about again.
_MAX_REFRESHED = 10


class FileUpload(Schema):
    """The form that uploads a file."""

    file = fields.String(required=True, metadata={"format": "binary"})
    purpose = fields.String(metadata=about("What OpenAI is to use it for, such as user_data or batch."))


class GeminiPageQuery(Query):
    """The query for a page of one of Gemini's lists."""

    pageSize = fields.Integer(validate=validate.Range(0), metadata=about("Gemini: how many entries to give."))
    pageToken = fields.String(metadata=about("Gemini: `nextPageToken` of the page before."))
    page_size = fields.Integer(validate=validate.Range(0))
    page_token = fields.String()


class FileQuery(GeminiPageQuery):
    """The query for a page of files, in any form."""

    limit = fields.Integer(validate=validate.Range(1, 10_000), metadata=about("How many entries to give."))
    after = fields.String(metadata=about("OpenAI: the last id of the page before."))
    order = fields.String(validate=validate.OneOf(("asc", "desc")), metadata=about("OpenAI: by the time of upload."))
    purpose = fields.String(metadata=about("OpenAI: only files of this purpose."))
    page = fields.String(metadata=about("Anthropic: `next_page` of the page before."))
    after_id = fields.String(metadata=about("Anthropic: the page after this file."))
    before_id = fields.String(metadata=about("Anthropic: the page before this file."))
    ids = fields.List(
        fields.String(), data_key="ids[]", validate=validate.Length(max=100), metadata=about("Anthropic: only these.")
    )


@blueprint.post("/v1/files")
@requires("relay")
@takes_form(FileUpload)
def upload_file() -> Response:
    """Store a file at a provider. X-Gateway-Provider or X-Gateway-Model may say at which."""
    caller, api_form, calls = resource_request()
    if api_form == "gemini":
        raise GatewayError(400, "Gemini's files are uploaded to /upload/v1beta/files.")
    calls.services.admission.check(caller, calls.settings)
    form = read_form(http_context())
    if form.file("file") is None:
        raise bad_field("file", "is required, as a part with a filename.")
    if api_form == "openai" and form.value("purpose") == "batch":
        return upload_batch_file(calls, form)
    places = choose_places(calls, caller, api_form, upload_preference())
    return json_response(files.upload(calls, caller.id, api_form, form, places, guarded_for=caller).document)


@blueprint.get("/v1/files")
@blueprint.get("/v1beta/files")
@requires("relay")
@takes(query=FileQuery)
def list_files() -> Response:
    """List the caller's own files at all providers, newest first."""
    (caller, form, calls), query = resource_request(), load_query(FileQuery)
    ids = query.get("ids") or request.args.getlist("ids")[:100] or None
    selection = ResourceSelection(owner=caller.id, kind="file", form=form, purpose=query.get("purpose"), ids=ids)
    if form == "gemini":
        return json_response(list_body(form, _with_latest_states(calls, gemini_page(calls, selection, query, 100))))
    field = next((name for name in ("after", "after_id", "before_id", "page") if name in query), "after")
    cursor = query[field].removeprefix(PAGE_PREFIX) if field == "page" else query.get(field)
    limit, backwards = query.get("limit", 10_000 if form == "openai" or ids else 20), field == "before_id"
    page = read_page(calls, selection, limit, (field, cursor), backwards or query.get("order") == "asc")
    return json_response(list_body(form, page, backwards=backwards))


@blueprint.get("/v1/files/<file_id>")
@blueprint.get("/v1beta/files/<file_id>")
@requires("relay")
def retrieve_file(file_id: str) -> Response:
    """Describe one of the caller's files, as its provider does now."""
    calls, file = _find(file_id)
    return json_response(files.refresh(calls, file).document)


@blueprint.get("/v1/files/<file_id>/content")
@blueprint.get("/v1/files/<file_id>:download")
@blueprint.get("/v1beta/files/<file_id>:download")
@requires("relay")
@gives("application/octet-stream")
def download_file(file_id: str) -> Response:
    """Stream the content of one of the caller's files, if its provider gives that out."""
    calls, file = _find(file_id)
    check_downloadable(file)
    return download_response(download_restored(calls, file))


@blueprint.delete("/v1/files/<file_id>")
@blueprint.delete("/v1beta/files/<file_id>")
@requires("relay")
def delete_file(file_id: str) -> Response:
    """Delete one of the caller's files at its provider."""
    calls, file = _find(file_id)
    app_services().batches.protect_results(file.owner, file.id)
    return deletion_response(calls, file)


def deletion_response(calls: ProviderCalls, resource: Resource) -> Response:
    """Deletes a resource. One whose provider was removed leaves the list, and the reply says that it may live on."""
    try:
        files.delete(calls, resource)
    except HolderGone:
        if resource.provider in calls.settings.providers:
            raise
        calls.registry.remove(resource)
        return json_response(deletion_body(resource), headers={"X-Gateway-Degraded": "dropped:provider_deletion"})
    return json_response(deletion_body(resource))


def _find(file_id: str) -> tuple[ProviderCalls, Resource]:
    caller, form, calls = resource_request()
    return calls, files.find(calls, caller, form, _full_id(form, file_id))


def _full_id(form: Form, file_id: str) -> str:
    return f"files/{file_id.lower()}" if form == "gemini" else file_id


def _with_latest_states(calls: ProviderCalls, page: Page) -> Page:
    resources = list(page.resources)
    processing = [at for at, one in enumerate(resources) if one.document.get("state") == "PROCESSING"]
    with suppress(GatewayError):  # the list is worth more than a file's latest state
        for at in processing[:_MAX_REFRESHED]:
            resources[at] = files.refresh(calls, resources[at])
    return Page(resources, page.has_more)

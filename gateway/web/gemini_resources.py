"""The paths of Gemini's resumable upload and of its cached contents. Its other paths of files are in files.py."""

from dataclasses import replace

from flask import Blueprint, Response, request

from gateway.access.keys import key_digest
from gateway.dialects.gemini import CLIENT_DIALECT as GEMINI
from gateway.dialects.wire import decode_body
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.relay.body import Body
from gateway.relay.guarding import guard_upload
from gateway.relay.resources import Resource, ResourceSelection
from gateway.resources import files
from gateway.resources.cached_contents import (
    CacheLifetime,
    CreateCachedContent,
    ExtendCachedContent,
    NewCachedContent,
    lifetime_of,
)
from gateway.resources.forms import list_body
from gateway.resources.placement import choose_places
from gateway.resources.provider_calls import ProviderCalls
from gateway.resources.resumable_uploads import PREFIX, STATUS, ResumableUploads, Uploader
from gateway.store.errors import StoreError
from gateway.web.api.operation import load_query
from gateway.web.auth import presented_key
from gateway.web.body import read_body
from gateway.web.context import app_services, http_context
from gateway.web.files import GeminiPageQuery, deletion_response
from gateway.web.relaying import read_request, relay_context, send_reply
from gateway.web.resource_context import (
    gemini_page,
    provider_calls,
    resource_request,
    store_unavailable,
    upload_preference,
)
from gateway.web.uploads import read_raw_upload
from gateway.web.views import json_response, public, relays, requires, takes

blueprint = Blueprint("gemini_resources", __name__)
blueprint.register_error_handler(StoreError, store_unavailable)

_NEW_CACHE, _LIFETIME = NewCachedContent(), CacheLifetime()
_PROTOCOL_HEADERS = ("protocol", "command", "offset", "header-content-length", "header-content-type", "file-name")


@blueprint.post("/upload/v1/files")
@blueprint.post("/upload/v1beta/files")
@requires("relay")
def start_upload() -> Response:
    """Begin a resumable upload in Gemini's form. X-Goog-Upload-URL says where its chunks go, on the gateway."""
    current, (caller, form, calls), headers = http_context(), resource_request(), _protocol_headers()
    if headers.get(f"{PREFIX}command", "").strip().lower() != "start":
        raise bad_field("X-Goog-Upload-Command", 'must be "start". The gateway serves only the resumable upload.')
    calls.services.admission.check(caller, calls.settings)
    body = decode_body(read_body(current) or b"{}")
    places = choose_places(calls, caller, form, upload_preference())
    uploader = Uploader(caller.id, key_digest(presented_key() or ""), current.endpoint)
    token, progress = _uploads().start(calls, uploader, places, body, headers)
    prefix = current.settings.endpoints[current.endpoint].paths[0] if current.endpoint else ""
    url = f"{request.root_url.rstrip('/')}{prefix}/upload/v1beta/files/chunks?upload_id={token}"
    return Response(b"", headers={**progress.headers, f"{PREFIX}url": url})


@blueprint.post("/upload/v1beta/files/chunks")
@blueprint.put("/upload/v1beta/files/chunks")
@public
def continue_upload() -> Response:
    """Send a chunk of an upload, ask how much has arrived, or cancel it. Its `upload_id` stands for the key."""
    current, token = http_context(), request.args.get("upload_id", "")
    try:
        if (session := _uploads().session(token)) is None:
            raise GatewayError(401, "upload_id: there is no such upload, or it has ended. Start one with your key.")
        uploader = session.uploader
        current.caller = app_services().authenticator.recheck_secret(uploader.owner, uploader.key_digest)
        current.caller.require_endpoint(uploader.endpoint)
        chunk = read_raw_upload(current)
        calls = provider_calls(GEMINI)
        provider = calls.settings.providers.get(session.provider)
        guard_upload(chunk, provider, current.caller, calls.settings, calls.services)
        progress = _uploads().send(calls, token, session, chunk, _protocol_headers())
    except GatewayError as error:
        if error.status < 500 and error.status not in (408, 429):
            error.headers[STATUS] = "final"  # or Google's SDK sends the chunk again
        raise
    if progress.document:
        return json_response(progress.document, headers=progress.headers)
    return Response(b"", headers=progress.headers)


@blueprint.post("/v1/cachedContents")
@blueprint.post("/v1beta/cachedContents")
@relays
@takes(NewCachedContent)
def create_cached_content() -> Response:
    """Have Gemini keep the start of a prompt. Its tokens and the time for which it is kept are charged."""
    with relay_context(GEMINI.name) as context:
        asked = read_request(context, CreateCachedContent, GEMINI, _NEW_CACHE, stream=False)
        asked = replace(asked, model=asked.model.removeprefix("models/"), keeps_payload=False)
        context.recorder.note_request(asked.model, False)
        return send_reply(asked, context)


@blueprint.get("/v1/cachedContents")
@blueprint.get("/v1beta/cachedContents")
@requires("relay")
@takes(query=GeminiPageQuery)
def list_cached_contents() -> Response:
    """List the caller's own cached contents, newest first."""
    caller, form, calls = resource_request()
    page = gemini_page(
        calls, ResourceSelection(owner=caller.id, kind="cached_content"), load_query(GeminiPageQuery), 1000
    )
    return json_response(list_body(form, page, "cachedContents"))


@blueprint.get("/v1/cachedContents/<cache_id>")
@blueprint.get("/v1beta/cachedContents/<cache_id>")
@requires("relay")
def retrieve_cached_content(cache_id: str) -> Response:
    """Describe one of the caller's cached contents."""
    return json_response(files.refresh(*_find(cache_id)).document)


@blueprint.patch("/v1/cachedContents/<cache_id>")
@blueprint.patch("/v1beta/cachedContents/<cache_id>")
@requires("relay")
@takes(CacheLifetime)
def update_cached_content(cache_id: str) -> Response:
    """Change when a cached content expires. Any time that this adds is charged."""
    calls, cache = _find(cache_id)
    calls.holder(cache)  # which refuses one whose provider is gone
    with relay_context(GEMINI.name) as context:
        asked = read_request(context, ExtendCachedContent, GEMINI, _LIFETIME, cache.requested, stream=False)
        if lifetime_of(given := asked.body.peek()) is None:
            raise bad_field("ttl", "is required, or else expireTime.")
        body: Json = {name: given[name] for name in ("ttl", "expireTime", "expire_time") if name in given}
        return send_reply(
            replace(asked, body=Body.of({**body, "cachedContent": cache.id}), keeps_payload=False), context
        )


@blueprint.delete("/v1/cachedContents/<cache_id>")
@blueprint.delete("/v1beta/cachedContents/<cache_id>")
@requires("relay")
def delete_cached_content(cache_id: str) -> Response:
    """Delete one of the caller's cached contents at its provider."""
    return deletion_response(*_find(cache_id))


def _find(cache_id: str) -> tuple[ProviderCalls, Resource]:
    caller, form, calls = resource_request()
    return calls, files.find(calls, caller, form, f"cachedContents/{cache_id}", "cached_content")


def _uploads() -> ResumableUploads:
    return ResumableUploads(app_services().cluster.state)


def _protocol_headers() -> dict[str, str]:
    given = {PREFIX + name: request.headers.get(PREFIX + name) for name in _PROTOCOL_HEADERS}
    return {name: value for name, value in given.items() if value and value.isascii() and value.isprintable()}

"""Uploads files to providers, and finds, reads and deletes a key's resources there."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from gateway.access.caller import Caller
from gateway.neutral.errors import GatewayError, StaleConnection, bad_reply
from gateway.neutral.parts import Json
from gateway.providers.cancellation import CancelScope
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest, UpstreamResponse
from gateway.relay import uploads
from gateway.relay.guarding import guard_upload
from gateway.relay.operations.post import MAX_REPLY_BYTES
from gateway.relay.resources import Form, Kind, Resource, is_storable_id
from gateway.relay.yielding import yield_if_large
from gateway.resources.forms import DIALECTS, described_by, no_such, path_of
from gateway.resources.placement import UploadDestination
from gateway.resources.provider_calls import KEY_REFUSED, ProviderCalls, fetch_document, provider_errors
from gateway.routing.candidates import key_name
from gateway.store.errors import StoreError
from gateway.text import msg

T = TypeVar("T")

#: With these, a provider answers an upload if it has no files API.
_NO_SUCH_PATH = (404, 405, 501)
_HEADERS = "headers"


def upload(
    calls: ProviderCalls,
    owner: str,
    form: Form,
    upload_form: uploads.MultipartForm,
    places: Sequence[UploadDestination],
    details: Json | None = None,
    guarded_for: Caller | None = None,
) -> Resource:
    """Sends a multipart upload to the first place that takes it, and registers the file as the owner's.

    The secret guard reads it as an upload of `guarded_for`. Only a file that it has read already goes without that.
    """

    def send(place: UploadDestination) -> Json:
        if guarded_for:
            for file in upload_form.files:
                guard_upload(file, place.provider, guarded_for, calls.settings, calls.services)
        call = uploads.form_request(place.dialect, "/files", upload_form, dict(calls.headers))
        return fetch_document(calls.client(place.provider, place.key), call)

    place, document = at_first_place(places, send)
    return register_new(calls, describe_file(calls, owner, form, place, document, details))


def at_first_place(
    places: Sequence[UploadDestination], send: Callable[[UploadDestination], T]
) -> tuple[UploadDestination, T]:
    """Tries another key only if one is refused, and another provider only if one has no files API.

    A passing fault does not move a file, since the model that is to read it would not find it elsewhere.
    """
    waiting, errors = list(places), list[GatewayError]()
    while waiting:
        place = waiting.pop(0)
        try:
            try:
                return place, send(place)
            except StaleConnection:
                return place, send(place)
        except GatewayError as error:
            errors.append(error)
            if error.status in _NO_SUCH_PATH:
                waiting = [one for one in waiting if one.provider is not place.provider]
            elif error.status not in (402, 403) and error.code not in (KEY_REFUSED, "provider_key_missing"):
                raise
            else:
                waiting = [one for one in waiting if one.provider is place.provider]
    raise errors[-1]


def describe_file(
    calls: ProviderCalls, owner: str, form: Form, place: UploadDestination, document: Json, details: Json | None = None
) -> Resource:
    """The resource for a provider's description of a file. Raises GatewayError if that names none."""
    name, file_id = place.provider.name, document.get("name" if form == "gemini" else "id")
    if not is_storable_id(file_id):
        raise bad_reply(f"{name} described the file without an id.")
    resource = Resource(
        id=str(file_id).lower() if form == "gemini" else str(file_id),
        owner=owner,
        kind="file",
        form=form,
        provider=name,
        provider_key=key_name(name, place.key),
        dialect=place.dialect,
        details={**(details or {}), **({_HEADERS: dict(calls.headers)} if calls.headers else {})},
    )
    return described_by(resource, document)


def register_new(calls: ProviderCalls, resource: Resource) -> Resource:
    """Registers what was just made. If the store fails it is deleted again, since no key could reach it."""
    try:
        calls.registry.save(resource)
    except StoreError:
        with suppress(GatewayError):
            client = calls.holder(resource)
            client.cancel_scope = CancelScope()
            fetch_document(client, _call(calls, resource, "DELETE"))
        raise
    return resource


def find(calls: ProviderCalls, caller: Caller, form: Form, resource_id: str, kind: Kind = "file") -> Resource:
    """One of the caller's resources, or a file that a model made in a reply to it. Raises a 404 for any other id."""
    if resource := calls.registry.get(caller.id, resource_id):
        if (resource.form, resource.kind) == (form, kind):
            return resource
    elif kind == "file" and (maker := calls.services.ownership.maker_of(caller, resource_id)):
        provider = calls.settings.providers.get(maker.provider)
        if dialect := next((name for name in DIALECTS[form] if provider and name in provider.urls), None):
            return Resource(
                id=resource_id,
                owner=caller.id,
                kind=kind,
                form=form,
                provider=maker.provider,
                provider_key=maker.provider_key,
                dialect=dialect,
            )
    raise no_such(resource_id)


def refresh(calls: ProviderCalls, resource: Resource) -> Resource:
    """The resource as its provider describes it now. One that the provider has no longer is forgotten."""
    try:
        document = fetch_document(calls.holder(resource), _call(calls, resource, "GET"))
    except GatewayError as error:
        if error.status == 404 and calls.has_key_of(resource):
            calls.registry.remove(resource)
        raise
    if (latest := redescribed(resource, document)) != resource:
        calls.registry.update(latest)
    return latest


def redescribed(resource: Resource, document: Json) -> Resource:
    """A cached content names its model as the client did, since only that name is sure to be routed and allowed."""
    model = {"model": f"models/{resource.requested}"} if resource.requested else {}
    return described_by(resource, {**document, **model})


def delete(calls: ProviderCalls, resource: Resource) -> None:
    """Deletes a resource at its provider, and then forgets it. Raises GatewayError, after which it is still listed."""
    try:
        if fetch_document(calls.holder(resource), _call(calls, resource, "DELETE")).get("deleted") is False:
            raise bad_reply(msg("file_not_deleted", provider=resource.provider))
    except GatewayError as error:
        if error.status != 404 or not calls.has_key_of(resource):  # under another key, it may be another account's
            raise
    calls.registry.remove(resource)


class Download:
    """A file's content on its way from its provider. Iterating raises GatewayError if it is cut. It must be closed."""

    def __init__(self, client: ProviderClient, call: UpstreamRequest) -> None:
        self._client = client
        with provider_errors(self._client):
            try:
                self._response: UpstreamResponse = self._client.open(call)
            except StaleConnection:
                self._response = self._client.open(call)
        headers = self._response.headers
        wanted = ("content-type", *(() if headers.get("content-encoding") else ("content-length",)))
        #: The provider's headers that describe the content.
        self.headers = self._client.pass_headers(headers, wanted)
        self._edit: Callable[[bytes], bytes] | None = None

    def edit_lines(self, edit: Callable[[bytes], bytes]) -> None:
        """Has each line of the content pass through a function."""
        self._edit = edit
        self.headers.pop("content-length", None)

    def __iter__(self) -> Iterator[bytes]:
        return self._edited(self._edit) if self._edit else self._pieces()

    def _edited(self, edit: Callable[[bytes], bytes]) -> Iterator[bytes]:
        pending = bytearray()
        for piece in self._pieces():
            pending += piece
            if b"\n" in piece:
                *lines, pending = pending.split(b"\n")
                yield b"".join([edit(bytes(line)) + b"\n" for line in lines])
            if len(pending) > MAX_REPLY_BYTES:
                raise bad_reply(f"The provider sent a line of over {MAX_REPLY_BYTES >> 20} MiB.")
        if pending:
            yield edit(bytes(pending))

    def _pieces(self) -> Iterator[bytes]:
        client, began = self._client, time.monotonic()
        with provider_errors(client):
            while True:
                with client.cancel_scope:
                    data = self._response.read(client.provider.deadlines.idle)
                if data is None:
                    raise client.timed_out(idle=True)
                if not data:
                    return
                client.check_length(0, time.monotonic() - began)
                yield data
                yield_if_large(len(data))

    def close(self) -> None:
        """Ends the call to the provider."""
        self._response.close()


def download(calls: ProviderCalls, resource: Resource) -> Download:
    """Opens a file's content."""
    call = _call(calls, resource, "GET")
    call.path += ":download?alt=media" if resource.form == "gemini" else "/content"
    return Download(calls.holder(resource), call)


def _call(calls: ProviderCalls, resource: Resource, method: str) -> UpstreamRequest:
    """A command has no client's headers, so it sends the beta flags with which the file was uploaded."""
    headers = {**resource.details.get(_HEADERS, {}), **calls.headers}
    return UpstreamRequest(resource.dialect, path_of(resource), None, headers, method=method)

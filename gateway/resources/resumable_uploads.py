"""Gemini's resumable upload, whose chunks go through the gateway to the provider's own session.

Google's SDK sends the chunks with no key. So, as at Google, the upload's address holds a random token, which allows
nothing but finishing this one upload. The provider's address stays in the shared state.
"""

import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import urlsplit, urlunsplit

import msgspec
from msgspec import Struct

from gateway.dialects.gemini.field_names import child
from gateway.dialects.identifiers import digest
from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError, StaleConnection, bad_field, bad_reply
from gateway.neutral.parts import Json
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest
from gateway.relay.uploads import UploadedFile, file_request
from gateway.resources.files import at_first_place, describe_file, register_new
from gateway.resources.placement import UploadDestination
from gateway.resources.provider_calls import MAX_DOCUMENT_BYTES, ProviderCalls, provider_errors, read_document
from gateway.routing.candidates import key_name
from gateway.store.state import SharedState

#: For how many seconds after its start an upload can be continued.
LIFETIME = 86400
#: The protocol's headers all begin so.
PREFIX = "x-goog-upload-"
STATUS = f"{PREFIX}status"

_DIALECT = "gemini"
#: The protocol's other headers hold the provider's addresses.
_SHOWN = (STATUS, f"{PREFIX}chunk-granularity", f"{PREFIX}size-received")


class Uploader(Struct, frozen=True):
    """Who began an upload: a key's identity, the digest of its secret at that time, and the endpoint that it called."""

    owner: str
    key_digest: str
    endpoint: str


class Session(Struct, frozen=True):
    """One upload that has begun."""

    uploader: Uploader
    provider: str
    provider_key: str
    #: The provider's URL when it began, and the path and query of its session there.
    url: str
    path: str


class UploadProgress(NamedTuple):
    """The answer to one step of an upload. Only the last has a document."""

    headers: dict[str, str]
    document: Json


class ResumableUploads:
    """Starts and continues uploads, on any worker."""

    def __init__(self, state: SharedState) -> None:
        self._state = state

    def start(
        self,
        calls: ProviderCalls,
        uploader: Uploader,
        places: Sequence[UploadDestination],
        body: Json,
        headers: Mapping[str, str],
    ) -> tuple[str, UploadProgress]:
        """Opens a session at a provider, and returns its token. `headers` are the client's of the protocol."""
        declared = headers.get(f"{PREFIX}header-content-length", "0")
        _check_size(calls, _number(f"{PREFIX}header-content-length", declared))
        if (name := child(body, "file").get("name")) and calls.registry.find([_file_id(str(name))]):
            raise GatewayError(409, "file.name: this name is taken. Choose another, or none.", field="file.name")

        def send(place: UploadDestination) -> tuple[str, dict[str, str]]:
            client, url = calls.client(place.provider, place.key), place.provider.urls[_DIALECT]
            call = UpstreamRequest(_DIALECT, _upload_path(url), encode(body), dict(headers), base=_origin(url))
            replied, _ = _exchange(client, call)
            return _session_path(url, replied.get(f"{PREFIX}url", "")), client.pass_headers(replied, _SHOWN)

        place, (path, shown) = at_first_place(places, send)
        provider, token = place.provider, secrets.token_urlsafe(32)
        session = Session(uploader, provider.name, key_name(provider.name, place.key), provider.urls[_DIALECT], path)
        self._state.put(_name(token), encode(session), LIFETIME)
        return token, UploadProgress({STATUS: "active", **shown}, {})

    def session(self, token: str) -> Session | None:
        """The upload that a token stands for, unless it has ended."""
        found = self._state.get([name := _name(token)])
        return msgspec.json.decode(found[name], type=Session) if found else None

    def send(
        self, calls: ProviderCalls, token: str, session: Session, chunk: UploadedFile, headers: Mapping[str, str]
    ) -> UploadProgress:
        """Passes on a chunk, a query or a cancellation. The last chunk's file is registered."""
        _check_size(calls, _number(f"{PREFIX}offset", headers.get(f"{PREFIX}offset", "0")) + chunk.size)
        place = _place_of(calls, session)
        client = calls.client(place.provider, place.key)

        def exchange() -> tuple[Mapping[str, str], Json]:
            call = file_request(_DIALECT, session.path, chunk, dict(headers))
            call.base = _origin(session.url)
            return _exchange(client, call)

        try:
            replied, document = exchange()
        except StaleConnection:
            replied, document = exchange()
        if file := child(document, "file"):
            register_new(calls, describe_file(calls, session.uploader.owner, "gemini", place, file))
        shown = {STATUS: "final" if file else "active", **client.pass_headers(replied, _SHOWN)}
        if shown[STATUS] != "active":
            self._state.delete(_name(token))
        return UploadProgress(shown, {"file": file} if file else {})


def _exchange(client: ProviderClient, call: UpstreamRequest) -> tuple[Mapping[str, str], Json]:
    with provider_errors(client):
        response = client.open(call)
        data = client.read_all(response, MAX_DOCUMENT_BYTES)
        return response.headers, read_document(data)


def _place_of(calls: ProviderCalls, session: Session) -> UploadDestination:
    provider = calls.settings.providers.get(session.provider)
    if provider and provider.urls.get(_DIALECT) == session.url:
        for key in provider.keys or (None,):
            if key_name(provider.name, key) == session.provider_key:
                return UploadDestination(provider, key, _DIALECT)
    raise GatewayError(409, "The provider's settings have changed since this upload began. Start it again.")


def _origin(url: str) -> str:
    """A base URL without its path."""
    return urlunsplit(urlsplit(url)._replace(path=""))


def _upload_path(url: str) -> str:
    """Google takes uploads for `…/v1beta` at `…/upload/v1beta`."""
    before, _, version = urlsplit(url).path.rstrip("/").rpartition("/")
    return f"{before}/upload/{version}/files" if version else "/upload/files"


def _session_path(url: str, given: str) -> str:
    """Chunks go only to the host in the settings. A proxy in front of Google passes on an address at Google's own."""
    try:
        session = urlsplit(given)
    except ValueError:
        session = urlsplit("")
    if not session.path.startswith("/"):
        raise bad_reply("The provider began the upload without an address for it.")
    is_same_host = session.netloc in ("", urlsplit(url).netloc)
    path = session.path if is_same_host or not session.query else _upload_path(url)
    query = "&".join(part for part in session.query.split("&") if part and not part.startswith("key="))
    return f"{path}?{query}".removesuffix("?")


def _number(header: str, text: str) -> int:
    if not (text.isdecimal() and len(text) < 19):
        raise bad_field(header, "must be a number of bytes.")
    return int(text)


def _check_size(calls: ProviderCalls, size: int) -> None:
    if size > (limit := calls.settings.server.max_upload_bytes):
        message = f"The file is larger than {limit:,} bytes (server.max_upload_bytes)."
        raise GatewayError(413, message, code="request_too_large")


def _file_id(name: str) -> str:
    return f"files/{name.lower().removeprefix('files/')}"


def _name(token: str) -> str:
    return f"upload:{digest(token, 48)}"

"""Calls a provider's batch API, in either form."""

import re
from collections.abc import Iterator
from contextlib import closing
from urllib.parse import quote

from gateway.batches.forms import FORMS, replies_file
from gateway.batches.routing import NO_BATCH_API
from gateway.batches.values import Batch
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.neutral.parts import Json
from gateway.providers.connector import UpstreamRequest
from gateway.relay.operations.post import MAX_REPLY_BYTES
from gateway.relay.uploads import UploadedFile
from gateway.resources.files import Download
from gateway.resources.provider_calls import KEY_REFUSED, ProviderCalls, provider_errors, read_document
from gateway.routing.candidates import key_name
from gateway.text import msg

#: A batch that failed lists an error for each of its lines.
_MAX_DESCRIPTION_BYTES = 16 << 20
#: Seconds for which a provider may be silent when it is only asked about a batch.
_ANSWER_WAIT = 30.0
_ID = re.compile(r"[!-~]{1,256}")


class Unanswered(GatewayError):
    """The error for a batch that was sent whole and got no usable answer, so that its provider may be running it."""


class BatchApi:
    """The calls about one batch, made with the provider key that it belongs to.

    Making one raises GatewayError if the settings no longer have the provider. Every error is safe to show.
    """

    def __init__(self, batch: Batch, calls: ProviderCalls) -> None:
        contents = batch.contents
        provider = calls.settings.providers.get(contents.provider)
        if provider is None or not provider.urls.get(contents.dialect):
            message = msg("batch_provider_gone", name=contents.provider)
            raise GatewayError(409, message, code="provider_gone", headers={"x-should-retry": "false"})
        # If the settings have its key no longer, the one that replaced it may well be of the same account.
        keys = sorted(provider.keys, key=lambda key: key_name(provider.name, key) != contents.provider_key)
        self.provider = provider
        self._client = calls.client(provider, keys[0] if keys else None)
        self._batch = batch
        self._form = FORMS[batch.form]
        self._path = f"{self._form.path}/{quote(batch.provider_id or '', safe='')}"

    def create(self, body: bytes | UploadedFile) -> Json:
        """Sends the batch once, and returns the provider's description of it."""
        call, is_sent = self._request(self._form.path), False

        def pieces() -> Iterator[bytes]:
            nonlocal is_sent
            yield from (body,) if isinstance(body, bytes) else body.pieces()
            is_sent = True

        call.body, call.length = pieces(), len(body) if isinstance(body, bytes) else body.size
        try:
            return self._description(call)
        except GatewayError as error:
            if is_sent and error.status >= 500 and error.details is None and error.code != KEY_REFUSED:
                # An SDK would send it again by itself, and the whole batch might then run and be billed twice.
                message = f"{error.message} The provider may be running the batch, so check before you send it again."
                raise Unanswered(error.status, message, code=error.code, headers={"x-should-retry": "false"}) from None
            raise explain_missing_api(error, self.provider.name, self._form.title) from None

    def retrieve(self) -> Json:
        """Returns the provider's description of the batch."""
        self._client.max_silence = _ANSWER_WAIT
        return self._description(self._request(self._path))

    def cancel(self) -> Json:
        """Asks the provider to stop, and returns its description of the batch."""
        call = self._request(f"{self._path}/cancel")
        call.body = b""
        return self._description(call)

    def delete(self) -> None:
        """Deletes the batch and its results at the provider."""
        self._fetch(self._request(self._path, "DELETE"))

    def latest(self) -> list[Json]:
        """Returns the descriptions of the account's latest batches, whoever made them."""
        listed = self._fetch(self._request(f"{self._form.path}?limit=100")).get("data")
        return [one for one in listed if _is_description(one)] if isinstance(listed, list) else []

    def results(self) -> Download:
        """Opens the replies. The URL that a description names is not followed."""
        path = f"{self._path}/results"
        if file_id := replies_file(self._batch):
            path = f"/files/{quote(file_id, safe='')}/content"
        return Download(self._client, self._request(path))

    def result_lines(self) -> Iterator[bytes]:
        """Yields the lines of the replies that are not blank."""
        pending = bytearray()
        with closing(self.results()) as pieces:
            for piece in pieces:
                pending += piece
                if b"\n" in piece:
                    *lines, pending = pending.split(b"\n")
                    yield from (bytes(line) for line in lines if line.strip())
                if len(pending) > MAX_REPLY_BYTES:
                    raise self._client.sanitize_error(bad_reply(f"sent a result of over {MAX_REPLY_BYTES >> 20} MiB."))
        if pending.strip():
            yield bytes(pending)

    def _request(self, path: str, method: str | None = None) -> UpstreamRequest:
        return UpstreamRequest(self._batch.contents.dialect, path, None, dict(self._batch.headers), method)

    def _description(self, call: UpstreamRequest) -> Json:
        if not _is_description(description := self._fetch(call)):
            raise self._client.sanitize_error(bad_reply(msg("reply_not_a_batch")))
        return description

    def _fetch(self, call: UpstreamRequest) -> Json:
        with provider_errors(self._client):
            return read_document(self._client.fetch(call, _MAX_DESCRIPTION_BYTES))


def explain_missing_api(error: GatewayError, provider: str, form: str) -> GatewayError:
    """Says what it means if a provider does not know the path to which a batch was sent. Other errors stay."""
    if error.status not in (404, 405, 501) or error.field:
        return error
    message = f'The provider "{provider}" seems to have no batch API in {form} form. {error.message}'
    return GatewayError(400, message, code=NO_BATCH_API)


def _is_description(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("id"), str) and bool(_ID.fullmatch(value["id"]))

"""Hands the current HTTP request to the relay, and its reply back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar
from urllib.parse import urlencode
from wsgiref.types import WSGIEnvironment

from flask import Response, request
from werkzeug.datastructures import Headers

from gateway.dialects import body_tags
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.envelope import Envelope
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.dialects.writer import Writer
from gateway.neutral.degradations import Degradations
from gateway.neutral.tags import Tags
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.memo.reading import BodyReader
from gateway.relay.operations.base import Operation
from gateway.relay.operations.count import CountTokens
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.responder import BrokenReply, Responder
from gateway.relay.uploads import FormBody
from gateway.relay.yielding import yield_if_large
from gateway.web.auth import client_credentials, header_text, headers_named
from gateway.web.body import read_body
from gateway.web.context import http_context
from gateway.web.forwarded_headers import forwardable_headers
from gateway.web.unstreamed_keepalive import proxy_read_timeout, respond_with_keep_alives
from gateway.web.uploads import read_form, whole_if_unframed

T = TypeVar("T")
_TagReader = Callable[[T, Degradations, Callable[[], list[str]]], Tags]

#: Where clients put their own name for a conversation, in WSGI's spelling.
_SESSION_HEADERS = ("HTTP_X_CLAUDE_CODE_SESSION_ID", "HTTP_SESSION_ID", "HTTP_X_SESSION_ID", "HTTP_X_SESSION_AFFINITY")
_TRACE_HEADERS = ("HTTP_TRACEPARENT", "HTTP_TRACESTATE")


class _RelayedResponse(Response):
    """A model's reply. It is a 200 with no Location, so Werkzeug has nothing to correct in a copy of its headers."""

    def get_wsgi_headers(self, environ: WSGIEnvironment) -> Headers:
        return self.headers


def relay_request(dialect: ClientDialect, model: str | None = None, stream: bool | None = None) -> Response:
    """Answers a request to a model. `model` and `stream` are for a dialect that has them in its URL."""
    with relay_context(dialect.name) as context:
        asked = read_request(context, Generate, dialect, dialect.envelope, model, stream)
        return send_reply(asked, context, dialect.writer(asked.body.abridged(), asked.model))


def count_request_tokens(
    dialect: ClientDialect,
    model: str | None = None,
    expand: Callable[[RelayRequest, RelayContext], RelayRequest] | None = None,
) -> Response:
    """Answers a request to count tokens. `expand` puts in whatever the request only refers to."""
    assert dialect.counting is not None
    with relay_context(dialect.name, free=True) as context:
        asked = read_request(context, CountTokens, dialect, dialect.counting.envelope, model, stream=False)
        asked = expand(asked, context) if expand else asked
        if (body := dialect.counting.to_request(asked.body.peek())) is not asked.body.peek():
            asked = replace(asked, body=Body.of(body))
        return send_reply(asked, context)


@contextmanager
def relay_context(form: str, free: bool = False) -> Iterator[RelayContext]:
    """Opens the current request's record, and finishes it if the block refuses the request."""
    current = http_context()
    assert current.caller is not None
    environ = request.environ
    trace = {name: environ[name] for name in _TRACE_HEADERS if name in environ}
    client = environ.get("HTTP_USER_AGENT", "")
    headers = forwardable_headers(current.settings)
    source = RequestSource(
        current.caller, client, form, current.endpoint, trace, current.id, current.started_at, headers
    )
    context = RelayContext(source, current.settings, current.gateway.services, current.connection.cancel_scope, free)
    current.recorder = context.recorder
    with context.recorder.refusals():
        if tags := environ.get("HTTP_X_LITELLM_TAGS"):
            _add_tags(context, body_tags.tags_in_list, header_text(tags).split(","))
        yield context


def read_request(
    context: RelayContext,
    operation: type[Operation],
    dialect: ClientDialect,
    envelope: Envelope,
    model: str | None = None,
    stream: bool | None = None,
) -> RelayRequest:
    """Reads and checks the current request. Unless its operation is free, its key's limits are judged first."""
    check_caller(context, operation, model, bool(stream))
    current = http_context()
    most_bytes = context.settings.server.conversation_memo_bytes if operation is Generate else 0
    reader = BodyReader(context.services.memo, (context.source.caller.id, envelope), most_bytes)
    body = reader.read(read_body(current))
    yield_if_large(body.size)
    fields, is_edited = body.abridged(), False
    if current.deployment and fields.get("model") != current.deployment:
        fields["model"], is_edited = current.deployment, True
    if not body_tags.FIELDS.isdisjoint(fields):
        _add_tags(context, body_tags.tags_in_body, fields)
        is_edited |= body_tags.remove_tag_fields(fields)
    if is_edited:
        body = reader.reread(fields)
    model = fields.get("model") if model is None else model
    stream = fields.get("stream") is True if stream is None else stream
    context.recorder.note_request(model if isinstance(model, str) else None, stream)
    body = reader.check(body, envelope)
    yield_if_large(body.size)
    return _relay_request(context, operation, dialect, body, model, stream)


def read_form_request(
    context: RelayContext,
    operation: type[Operation],
    dialect: ClientDialect,
    envelope: Envelope,
    model: str | None = None,
) -> RelayRequest:
    """Reads and checks the current request, which is a multipart form. `envelope` sees what its `describe` gives."""
    check_caller(context, operation, model, stream=False)
    form = read_form(http_context())
    model, stream = (
        model or http_context().deployment or form.value("model"),
        (form.value("stream") or "").lower() == "true",
    )
    context.recorder.note_request(model, stream)
    _add_tags(context, body_tags.tags_in_body, {"user": form.value("user")})
    body = FormBody(form.with_value("model", model) if model else form)
    envelope.check(body.peek())
    return _relay_request(context, operation, dialect, body, model, stream)


def check_caller(context: RelayContext, operation: type[Operation], model: str | None, stream: bool) -> None:
    """Raises GatewayError if the key may not make this request, whatever its body holds."""
    caller = context.source.caller
    caller.require("relay")
    caller.require_endpoint(context.source.endpoint)
    context.recorder.note_request(model, stream)
    if not operation.is_free:
        context.services.admission.check(caller, context.settings)


def _add_tags(context: RelayContext, read: _TagReader[T], given: T) -> None:
    context.add_tags(read(given, context.recorder.degradations, context.known_keys))


def _relay_request(
    context: RelayContext,
    operation: type[Operation],
    dialect: ClientDialect,
    body: Body,
    model: str | None,
    stream: bool,
) -> RelayRequest:
    environ = request.environ
    return RelayRequest(
        operation=operation,
        dialect=dialect,
        body=body,
        model=model or "",
        stream=stream,
        caller=context.source.caller,
        headers=headers_named(environ, dialect.request_headers),
        query=_query_of(dialect) if environ.get("QUERY_STRING") else "",
        session=next(filter(None, map(environ.get, _SESSION_HEADERS)), None),
        credentials=client_credentials(),
        cache_control=environ.get("HTTP_CACHE_CONTROL", ""),
    )


def _query_of(dialect: ClientDialect) -> str:
    return urlencode({name: request.args[name] for name in dialect.query_fields if name in request.args})


def send_reply(asked: RelayRequest, context: RelayContext, writer: Writer | None = None) -> Response:
    """Runs a request through the relay, and gives its reply as a Flask response."""
    responder = Responder(asked, context, writer)
    interval = context.settings.server.keep_alive_interval
    timeout = proxy_read_timeout(request.environ, interval) if writer and not asked.stream else None
    if timeout:
        dialect = CLIENT_DIALECTS[asked.dialect.name]
        headers, body = respond_with_keep_alives(responder, dialect, context.cancel_scope, timeout, interval)
    else:
        response = responder.respond()
        headers, body = response.headers, response.body
        if asked.stream and not writer:
            try:
                body = whole_if_unframed(http_context(), headers, responder)
            except BrokenReply as broken:
                raise broken.error from None
    return _RelayedResponse(body, headers=headers, direct_passthrough=True)

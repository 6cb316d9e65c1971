"""Sends a kept request through the relay once more."""

import time
from collections.abc import Callable

from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.dialects.identifiers import new_id
from gateway.dialects.registry import DIALECTS
from gateway.dialects.responses.compaction import ask_for_summary
from gateway.dialects.responses.write import CompactionWriter
from gateway.dialects.wire import decode_body, encode
from gateway.neutral.errors import GatewayError
from gateway.relay.capturing import run_captured
from gateway.relay.embedding import Embedding
from gateway.relay.exchange import Exchange
from gateway.relay.incoming import Incoming, Outgoing
from gateway.relay.services import Services
from gateway.settings.routing_values import Routing
from gateway.settings.values import Settings
from gateway.usage.payloads.shelf import Payload
from gateway.usage.record import Record, storable


def replay(
    payload: Payload, target: str | None, caller: Caller, settings: Settings, services: Services
) -> tuple[Record, bytes]:
    """The new record, and what a client would have received. Raises GatewayError only if the body can't be sent."""
    incoming = _incoming(payload, target, caller)
    if target:  # no rule or route may send it elsewhere
        settings = replace(settings, routing=Routing(), endpoints={})
    try:
        body = run_captured(incoming, _runner(incoming, settings, services), settings, services.payloads).body
    except GatewayError as error:
        return incoming.record, encode(incoming.dialect.error_body(error))
    if isinstance(body, bytes):
        return incoming.record, body
    try:
        return incoming.record, b"".join(body)
    finally:
        body.close()  # type: ignore[attr-defined]


def _incoming(payload: Payload, target: str | None, caller: Caller) -> Incoming:
    """A replay is a conversation of its own, so that it neither moves the original nor counts as one of its turns."""
    sent, data = payload.sent, payload.bodies["client_request"].data
    body, model, endpoint = decode_body(data), target or sent.model, "/" if target else sent.endpoint
    record = Record(new_id("req_"), time.time(), caller.name, endpoint, f"replay of {payload.id}", sent.dialect)
    record.requested_model, record.stream, record.team = storable(model), sent.stream, caller.team
    dialect = DIALECTS.get(sent.dialect) or DIALECTS["chat"]
    incoming = Incoming(dialect, data, body, model, sent.stream, caller, record, dict(sent.headers), sent.query)
    incoming.session = record.id
    if sent.path:
        incoming.path, incoming.adapt = sent.path, ask_for_summary
    return incoming


def _runner(incoming: Incoming, settings: Settings, services: Services) -> Callable[[], Outgoing]:
    if incoming.record.client_dialect in DIALECTS:
        make_writer = CompactionWriter if incoming.path else incoming.dialect.writer
        return Exchange(incoming, make_writer(incoming.peek_body(), incoming.model), settings, services).run
    return Embedding(incoming, settings, services).run

"""The relay for the gateway's own use: a neutral request in, and neutral events out."""

import re
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

from gateway.dialects.dialect import RequestDialect
from gateway.dialects.references import Reference, url_references
from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Event
from gateway.neutral.parts import Json
from gateway.neutral.request import Request
from gateway.neutral.serialization import read_request, write_request
from gateway.providers.cancellation import ClientDisconnected
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.generate import Generate
from gateway.relay.recorder import as_gateway_error
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyStream

if TYPE_CHECKING:
    from gateway.providers.agents.run_options import RunOptions


def _find_references(body: Json) -> Iterator[Reference]:
    for message in body["messages"]:
        for part in message["parts"]:
            for each in (part, *part.get("parts", ())):
                yield from url_references(each.get("url"), "url")


#: No provider speaks it, so every request is converted, and reasoning state arrives and returns with its issuer.
NEUTRAL = RequestDialect(
    name="neutral",
    parse_request=lambda body, _: read_request(body),
    references=_find_references,
    call_id=re.compile(r"[A-Za-z0-9_-]{1,256}"),
)


def stream_events(
    request: Request, model: str, context: RelayContext, session: str | None = None, options: "RunOptions | None" = None
) -> Generator[list[Event]]:
    """A model's answer as events, read by read. It is routed, limited and recorded like any request.

    The record is written before `Finish` is given, or GatewayError is raised. Close the generator if you stop early.
    """
    body, caller = Body(encode(write_request(request))), context.source.caller
    relayed = RelayRequest(
        Generate, NEUTRAL, body, model, True, caller, session=session, run_options=options, keeps_payload=False
    )
    yield from read_events(context.services.handle(relayed, context), context)


def read_events(reply: ReplyStream, context: RelayContext) -> Generator[list[Event]]:
    """Opens, reads and closes the reply to a neutral request. See `stream_events`."""
    interval = context.settings.server.keep_alive_interval
    error: GatewayError | None = None
    try:
        reply.open()
        while (batch := reply.read(interval)).end is None:
            if batch.events:
                yield list(batch.events)
    except Exception as fault:
        error = as_gateway_error(fault)
        raise error from None
    except BaseException:
        error = (context.cancel_scope.reason or ClientDisconnected)()
        raise
    finally:
        reply.close(error)
    yield [*batch.events, *batch.end.events]

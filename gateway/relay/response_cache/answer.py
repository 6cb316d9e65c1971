"""A cached answer, and how it is given again."""

from decimal import Decimal
from typing import get_args

import msgspec
from msgspec import Struct

from gateway.dialects.assembly import ASSEMBLERS
from gateway.dialects.identifiers import new_id
from gateway.dialects.reader import ReplyReader
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.dialects.wire import decode_exactly, decode_leniently, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Event, Finish
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.relay.operations.embed import Embed
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, StreamBatch
from gateway.relay.yielding import yield_if_large

_EVENT_TYPES = {kind.__name__: kind for kind in get_args(Event)}


class Answer(Struct, kw_only=True):
    """A whole reply: as a document if it reached its client unconverted, else as events. It holds no masked secret."""

    #: The request that got it from a provider, and when that ended.
    request_id: str
    stored_at: float
    #: What `digest.reply_form` called that request.
    form: str
    provider: str
    model: str
    dialect: str
    served_model: str | None
    degradations: list[str]
    #: US dollars that it cost, as far as that is known.
    cost: Decimal
    #: The secret guard's stand-ins that the provider was given.
    stand_ins: list[str]
    document: bytes = b""
    #: The name in `ASSEMBLERS` of the document's form, if it can be streamed.
    assembler: str | None = None
    #: Each with the name of its type.
    events: list[tuple[str, msgspec.Raw]] = []


decode_answer = msgspec.msgpack.Decoder(Answer).decode


def pack_event(event: Event) -> tuple[str, msgspec.Raw]:
    return type(event).__name__, msgspec.Raw(msgspec.msgpack.encode(event))


def replayed(answer: Answer, request: RelayRequest, form: str, target: Target) -> StreamBatch | None:
    """All of the reply to a request of this form, with new ids. None if it could not be given without a loss."""
    if answer.form != form and any(name.startswith("dropped:reply.") for name in answer.degradations):
        return None
    if not answer.document:
        events = [msgspec.msgpack.decode(data, type=_EVENT_TYPES[name]) for name, data in answer.events]
    elif answer.form == form:
        return _as_it_was(answer, request)
    else:
        events = _converted(answer.document, target)
    return StreamBatch(end=ReplyEnd(events)) if events else None


def _as_it_was(answer: Answer, request: RelayRequest) -> StreamBatch:
    if request.operation is Embed and b'"cost"' not in answer.document:  # it is large, and has nothing to renew
        return StreamBatch(end=ReplyEnd(document=answer.document))
    reply = decode_leniently(answer.document, decode_exactly)
    yield_if_large(len(answer.document))
    if isinstance(usage := reply.get("usage"), dict) and "cost" in usage:  # a reseller's, which clients add up
        usage["cost"] = 0
        usage.pop("cost_details", None)
    if answer.assembler:
        ASSEMBLERS[answer.assembler].renew(reply, request.body.abridged())
    elif isinstance(old := reply.get("id"), str):
        reply["id"] = new_id("modr-" if old.startswith("modr-") else "")
    if not (request.stream and answer.assembler):
        return StreamBatch(end=ReplyEnd(document=encode(reply)))
    return StreamBatch(
        end=ReplyEnd(frames=[frame.rstrip(b"\n") for frame in ASSEMBLERS[answer.assembler].frames(reply)])
    )


def _converted(document: bytes, target: Target) -> list[Event]:
    """The events of a provider's reply, or none if it holds more than they can."""
    lost = Degradations()
    decoder = PROVIDER_DIALECTS[target.dialect].decoder(target.issuer, lost, False)
    reader = ReplyReader(decoder, wants_stream=False)
    try:
        reader.feed(document)
        stop = reader.finish()
    except GatewayError:
        return []
    return [] if lost else [*decoder.events, Finish(stop, decoder.usage or Usage(), decoder.stop_sequence)]

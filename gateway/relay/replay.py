"""Sends a kept request through the relay once more."""

from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.dialects.chat_variants import read_variant
from gateway.dialects.completions import CLIENT_DIALECT as COMPLETIONS
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.embedding_variants import GEMINI_EMBEDDINGS, ORIGINALS
from gateway.dialects.frame_writer import FrameWriter
from gateway.dialects.ollama import COMPLETIONS_DIALECT as OLLAMA_COMPLETIONS
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.dialects.responses.compaction import ask_for_summary
from gateway.dialects.responses.write import CompactionWriter
from gateway.dialects.wire import decode_body, encode
from gateway.dialects.writer import Writer
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.base import Operation
from gateway.relay.operations.complete import Complete
from gateway.relay.operations.embed import Embed
from gateway.relay.operations.generate import Generate
from gateway.relay.operations.media.images import GenerateImages
from gateway.relay.operations.media.speech import Speak
from gateway.relay.operations.moderate import Moderate
from gateway.relay.operations.rerank import Rerank
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.responder import BrokenReply, Responder
from gateway.relay.services import Services
from gateway.settings.document import Settings
from gateway.settings.routing import Routing
from gateway.text import msg
from gateway.usage.payloads.store import Payload
from gateway.usage.record import TOOL_CALL, Record

#: The forms of request that are no conversation.
_OTHER_FORMS: dict[str, tuple[type[Operation], ClientDialect]] = {
    "completions": (Complete, COMPLETIONS),
    "embeddings": (Embed, CLIENT_DIALECTS["chat"]),
    "images": (GenerateImages, CLIENT_DIALECTS["chat"]),
    "moderations": (Moderate, CLIENT_DIALECTS["chat"]),
    "rerank": (Rerank, CLIENT_DIALECTS["chat"]),
    "speech": (Speak, CLIENT_DIALECTS["chat"]),
}
#: The forms that come with files, which a payload lacks.
_UPLOADS = ("image_edits", "image_variations", "transcription", "translation")


def replay(
    payload: Payload, target: str | None, caller: Caller, settings: Settings, services: Services
) -> tuple[Record, bytes]:
    """The new record, and what a client would have received. Raises GatewayError only if the body can't be sent."""
    sent, data = payload.sent, payload.bodies["client_request"].data
    if sent.dialect == TOOL_CALL:
        raise GatewayError(400, msg("tool_call_not_replayable"))
    if sent.dialect in _UPLOADS:
        raise GatewayError(400, msg("form_not_replayable", form=sent.dialect))
    body, model, endpoint = Body(data, decode_body(data)), target or sent.model, sent.endpoint.removeprefix("/")
    if target:  # no rule or route may send it elsewhere
        settings, endpoint = replace(settings, routing=Routing(), endpoints={}), ""
    source = RequestSource(caller, f"replay of {payload.id}", sent.dialect, endpoint)
    operation, dialect = _kind_of(sent.dialect, body.peek())
    request = RelayRequest(
        operation,
        dialect,
        body,
        model,
        sent.stream,
        caller,
        sent.headers,
        sent.query,
        sent.path,
        ask_for_summary if sent.path else None,
        session=source.id,  # a conversation of its own, which neither moves the original nor counts as its turn
    )
    writer_class = CompactionWriter if sent.path else dialect.writer
    writer: Writer | None = None
    if issubclass(operation, Generate):
        writer = writer_class(body.peek(), model)
    elif sent.stream and (operation is not Speak or body.peek().get("stream_format") == "sse"):
        writer = FrameWriter()
    context = RelayContext(source, settings, services)
    context.needs_events = dialect is OLLAMA_COMPLETIONS
    try:
        return context.recorder.record, Responder(request, context, writer).respond().read_all()
    except (GatewayError, BrokenReply) as fault:
        error = fault.error if isinstance(fault, BrokenReply) else fault
        return context.recorder.record, encode(dialect.error_body(error))


def _kind_of(form: str, body: Json) -> tuple[type[Operation], ClientDialect]:
    """The operation and the dialect for a kept body, which is the one that the relay read."""
    if form == "chat":
        return Generate, read_variant(body, "")[0]
    if form == "ollama" and "prompt" in body:
        return Complete, OLLAMA_COMPLETIONS
    if form == "embeddings" and ORIGINALS in body:
        return Embed, GEMINI_EMBEDDINGS
    if form in CLIENT_DIALECTS:
        return Generate, CLIENT_DIALECTS[form]
    if form not in _OTHER_FORMS:
        raise GatewayError(400, f"A request for {form} can't be replayed.")
    return _OTHER_FORMS[form]

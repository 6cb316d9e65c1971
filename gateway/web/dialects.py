"""The paths of the messages, chat and gemini dialects, and of embeddings. Those of responses are in responses.py."""

from dataclasses import replace

from flask import Blueprint, Response, request

from gateway.dialects.chat import CLIENT_DIALECT as CHAT
from gateway.dialects.chat.parse import ChatRequest
from gateway.dialects.chat_variants import AnyChatRequest, read_variant, variant_forms
from gateway.dialects.embeddings import EmbeddingsRequest
from gateway.dialects.gemini import CLIENT_DIALECT as GEMINI
from gateway.dialects.gemini.envelope import GeminiCountTokensRequest, GenerateContentRequest
from gateway.dialects.gemini.write import GeminiArrayWriter
from gateway.dialects.messages import CLIENT_DIALECT as MESSAGES
from gateway.dialects.messages.parse import CountTokensRequest, MessagesRequest
from gateway.relay.body import Body
from gateway.relay.operations.embed import Embed
from gateway.relay.operations.generate import Generate
from gateway.web.relaying import count_request_tokens, read_request, relay_context, relay_request, send_reply
from gateway.web.views import any_caller, json_response, relays, takes

messages = Blueprint("messages", __name__)
chat = Blueprint("chat", __name__)
gemini = Blueprint("gemini", __name__)
embeddings = Blueprint("embeddings", __name__)

_CHAT_ENVELOPE = AnyChatRequest()
_EMBEDDINGS_ENVELOPE = EmbeddingsRequest()


@messages.post("/v1/messages")
@relays
@takes(MessagesRequest, streams=True)
def create_message() -> Response:
    """Ask a model, in Anthropic's Messages dialect."""
    return relay_request(MESSAGES)


@messages.post("/v1/messages/count_tokens")
@relays
@takes(CountTokensRequest)
def count_message_tokens() -> Response:
    """Count a prompt's tokens. X-Gateway-Estimated says whether the provider or the gateway counted."""
    return count_request_tokens(MESSAGES)


@messages.post("/api/event_logging/batch")
@any_caller
def discard_events() -> Response:
    """Take Claude Code's telemetry, and neither keep it nor send it on."""
    return json_response({})


@chat.post("/v1/chat/completions")
@relays
@takes(ChatRequest, streams=True)
def create_chat_completion() -> Response:
    """Ask a model, in OpenAI's Chat Completions dialect. A Responses body, as Cursor sends, gets a chat answer too."""
    with relay_context(CHAT.name) as context:
        asked = read_request(context, Generate, CHAT, _CHAT_ENVELOPE)
        dialect = CHAT
        if asked.body.find(variant_forms):
            dialect, body = read_variant(asked.body.peek(), context.source.client)
            asked = replace(asked, dialect=dialect, body=Body.of(body))
        return send_reply(asked, context, dialect.writer(asked.body.abridged(), asked.model))


@gemini.post("/v1/models/<path:model>:generateContent")
@gemini.post("/v1beta/models/<path:model>:generateContent")
@relays
@takes(GenerateContentRequest)
def generate_content(model: str) -> Response:
    """Ask a model, in Google's Gemini dialect."""
    return relay_request(GEMINI, model, stream=False)


@gemini.post("/v1/models/<path:model>:streamGenerateContent")
@gemini.post("/v1beta/models/<path:model>:streamGenerateContent")
@relays
@takes(GenerateContentRequest, streams=True)
def stream_generate_content(model: str) -> Response:
    """Ask a model for a stream: server-sent events with ?alt=sse, else one JSON array."""
    if request.args.get("alt") == "sse":
        return relay_request(GEMINI, model, stream=True)
    with relay_context(GEMINI.name) as context:
        asked = read_request(context, Generate, GEMINI, GEMINI.envelope, model, stream=True)
        return send_reply(asked, context, GeminiArrayWriter(asked.body.abridged(), model))


@gemini.post("/v1/models/<path:model>:countTokens")
@gemini.post("/v1beta/models/<path:model>:countTokens")
@relays
@takes(GeminiCountTokensRequest)
def count_content_tokens(model: str) -> Response:
    """Count a prompt's tokens. X-Gateway-Estimated says whether the provider or the gateway counted."""
    return count_request_tokens(GEMINI, model)


@embeddings.post("/v1/embeddings")
@relays
@takes(EmbeddingsRequest)
def create_embeddings() -> Response:
    """Embed texts, with an OpenAI-style or a Gemini provider."""
    with relay_context("embeddings") as context:
        return send_reply(read_request(context, Embed, CHAT, _EMBEDDINGS_ENVELOPE, stream=False), context)

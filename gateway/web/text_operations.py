"""The paths of completions, moderation, reranking and Gemini's embeddings."""

from dataclasses import replace

from flask import Blueprint, Response

from gateway.dialects import embedding_variants as variants
from gateway.dialects.chat import CLIENT_DIALECT as CHAT
from gateway.dialects.completions import CLIENT_DIALECT as COMPLETIONS
from gateway.dialects.completions.parse import CompletionRequest, FimRequest, from_fim
from gateway.dialects.completions.write import FimWriter
from gateway.dialects.moderations import DEFAULT_MODEL, ModerationRequest
from gateway.dialects.rerank import RerankRequest
from gateway.relay.body import Body
from gateway.relay.operations.complete import Complete
from gateway.relay.operations.embed import Embed
from gateway.relay.operations.moderate import Moderate
from gateway.relay.operations.rerank import Rerank
from gateway.web.relaying import read_request, relay_context, send_reply
from gateway.web.views import relays, takes

blueprint = Blueprint("text", __name__)

_FIM, _MODERATION, _RERANK = FimRequest(), ModerationRequest(), RerankRequest()
_EMBED_ONE, _EMBED_BATCH = variants.EmbedContentRequest(), variants.BatchEmbedContentsRequest()


@blueprint.post("/v1/completions")
@relays
@takes(CompletionRequest, streams=True)
def create_completion() -> Response:
    """Continue a text, or with `suffix` fill in its middle."""
    with relay_context("completions") as context:
        asked = read_request(context, Complete, COMPLETIONS, COMPLETIONS.envelope)
        return send_reply(asked, context, COMPLETIONS.writer(asked.body.peek(), asked.model))


@blueprint.post("/v1/fim/completions")
@relays
@takes(FimRequest, streams=True)
def fill_in_the_middle() -> Response:
    """Fill in the middle of a text, in Mistral's form. The answer has the form of a chat answer."""
    with relay_context("completions") as context:
        asked = read_request(context, Complete, COMPLETIONS, _FIM)
        body, context.needs_events = from_fim(asked.body.peek()), True
        return send_reply(replace(asked, body=Body.of(body)), context, FimWriter(body, asked.model))


@blueprint.post("/v1/moderations")
@relays
@takes(ModerationRequest)
def create_moderation() -> Response:
    """Ask whether texts or images are harmful."""
    with relay_context("moderations") as context:
        asked = read_request(context, Moderate, CHAT, _MODERATION, stream=False)
        context.recorder.note_request(model := asked.model or DEFAULT_MODEL, False)
        return send_reply(replace(asked, model=model), context)


@blueprint.post("/v2/rerank")
@blueprint.post("/v1/rerank")
@relays
@takes(RerankRequest)
def rerank() -> Response:
    """Rank documents by how well they answer a query, in the form of Cohere and Jina."""
    with relay_context("rerank") as context:
        return send_reply(read_request(context, Rerank, CHAT, _RERANK, stream=False), context)


@blueprint.post("/v1/models/<path:model>:embedContent")
@blueprint.post("/v1beta/models/<path:model>:embedContent")
@relays
@takes(variants.EmbedContentRequest)
def embed_content(model: str) -> Response:
    """Embed one content, in Google's Gemini dialect, with any provider of embeddings."""
    return _embed_contents(model, is_batch=False)


@blueprint.post("/v1/models/<path:model>:batchEmbedContents")
@blueprint.post("/v1beta/models/<path:model>:batchEmbedContents")
@relays
@takes(variants.BatchEmbedContentsRequest)
def batch_embed_contents(model: str) -> Response:
    """Embed several contents, in Google's Gemini dialect, with any provider of embeddings."""
    return _embed_contents(model, is_batch=True)


def _embed_contents(model: str, is_batch: bool) -> Response:
    envelope, write = (
        (_EMBED_BATCH, variants.write_gemini_batch) if is_batch else (_EMBED_ONE, variants.write_gemini_one)
    )
    with relay_context("embeddings") as context:
        asked = read_request(context, Embed, variants.GEMINI_EMBEDDINGS, envelope, model, stream=False)
        body = variants.from_gemini(asked.body.peek(), model, is_batch)
        return send_reply(replace(asked, body=Body.of(body)), context, variants.VectorWriter(write))

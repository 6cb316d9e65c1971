"""The paths of Ollama's API, for editors that speak nothing else."""

from dataclasses import replace

from flask import Blueprint, Response

from gateway.admin.served_models import DEFAULT, ModelDirectory
from gateway.catalog.patterns import matching
from gateway.catalog.picks import may_chat
from gateway.dialects.completions.build import can_fill_in
from gateway.dialects.dialect import ModelPage
from gateway.dialects.embedding_variants import VectorWriter
from gateway.dialects.envelope import Envelope
from gateway.dialects.ollama import CLIENT_DIALECT as OLLAMA
from gateway.dialects.ollama import COMPLETIONS_DIALECT, requests, write
from gateway.dialects.ollama.models import API_VERSION, DEFAULT_TAG, model_description
from gateway.dialects.wire import decode_body, encode
from gateway.dialects.writer import Writer
from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json
from gateway.neutral.target import Traits
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.base import Operation
from gateway.relay.operations.complete import Complete
from gateway.relay.operations.embed import Embed
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from gateway.routing.choose import routings
from gateway.routing.models import model_names
from gateway.web.body import read_body
from gateway.web.context import endpoint_caller, http_context
from gateway.web.relaying import read_request, relay_context, send_reply
from gateway.web.views import any_caller, gives, json_response, relays, takes

blueprint = Blueprint("ollama", __name__)

_GENERATE, _SHOW = requests.OllamaGenerateRequest(), requests.OllamaShowRequest()
_EMBED, _EMBEDDINGS = requests.OllamaEmbedRequest(), requests.OllamaEmbeddingsRequest()


@blueprint.post("/api/chat")
@relays
@takes(requests.OllamaChatRequest)
@gives(write.NDJSON)
def chat() -> Response:
    """Ask a model, in Ollama's dialect."""
    with relay_context(OLLAMA.name) as context:
        asked = _read(context, Generate, OLLAMA.envelope)
        writer = write.OllamaChatWriter(body := asked.body.peek(), body["model"])
        if not body.get("messages"):
            return _without_provider(asked, context, writer.loaded(body.get("keep_alive")))
        return _send(asked, context, requests.chat_as_chat(body), writer)


@blueprint.post("/api/generate")
@relays
@takes(requests.OllamaGenerateRequest)
@gives(write.NDJSON)
def generate() -> Response:
    """Answer one prompt, in Ollama's dialect. With `suffix` or `raw`, the prompt is continued as it is."""
    with relay_context(OLLAMA.name) as context:
        asked = _read(context, Generate, _GENERATE)
        writer = write.OllamaGenerateWriter(body := asked.body.peek(), body["model"])
        if requests.only_loads(body):
            return _without_provider(asked, context, writer.loaded(body.get("keep_alive")))
        if not requests.is_completion(body):
            return _send(asked, context, requests.generate_as_chat(body), writer)
        context.needs_events = True
        asked = replace(asked, operation=Complete, dialect=COMPLETIONS_DIALECT)
        return _send(asked, context, requests.generate_as_completion(body), writer)


@blueprint.post("/api/embed")
@relays
@takes(requests.OllamaEmbedRequest)
def embed() -> Response:
    """Embed texts, in Ollama's dialect."""
    with relay_context("embeddings") as context:
        asked = _read(context, Embed, _EMBED, may_stream=False)
        body = requests.as_embeddings(asked.body.peek(), "input")
        model = body["model"]
        if not body["input"]:
            return _without_provider(asked, context, {"model": model, "embeddings": []})
        writer = VectorWriter(lambda found, tokens: {"model": model, "embeddings": found, "prompt_eval_count": tokens})
        return _send(asked, context, body, writer)


@blueprint.post("/api/embeddings")
@relays
@takes(requests.OllamaEmbeddingsRequest)
def embed_one() -> Response:
    """Embed one text, in Ollama's older form."""
    with relay_context("embeddings") as context:
        asked = _read(context, Embed, _EMBEDDINGS, may_stream=False)
        body = requests.as_embeddings(asked.body.peek(), "prompt")
        if not body["input"]:
            return _without_provider(asked, context, {"embedding": []})
        return _send(asked, context, body, VectorWriter(lambda found, tokens: {"embedding": found[0]}))


@blueprint.get("/api/tags")
@any_caller
def list_models() -> Response:
    """List the models that the key may use, in Ollama's dialect."""
    current, directory = http_context(), _directory()
    names = sorted(model_names(current.settings, current.endpoint), key=lambda name: (name != DEFAULT, ":" in name))
    models = [(name, Traits()) for name in names if directory.find(name)]
    return json_response(OLLAMA.model_list(ModelPage(models, 0, len(models))))


@blueprint.post("/api/show")
@any_caller
@takes(requests.OllamaShowRequest)
def show_model() -> Response:
    """Give a model's context window and capabilities, in Ollama's dialect."""
    directory = _directory()
    _SHOW.check(body := decode_body(read_body(http_context())))
    if not (name := body.get("model") or body.get("name")):
        raise bad_field("model", "is required.")
    model = directory.describe(_served_name(name))
    target, abilities = directory.target(model.name), model.abilities
    able = {
        "completion": True,
        "tools": abilities.tools != "missing",
        "vision": abilities.images != "missing",
        "thinking": abilities.reasoning == "native",
        "insert": can_fill_in(target.traits),
    }
    embeds = "embed" in target.model.lower() and not may_chat(target.model)
    capabilities = ["embedding"] if embeds else [word for word, has in able.items() if has]
    return json_response(model_description(model.name, model.window, capabilities))


@blueprint.get("/api/ps")
@any_caller
def list_loaded_models() -> Response:
    """List the models in memory, in Ollama's dialect. The gateway has none."""
    return json_response({"models": []})


@blueprint.get("/api/version")
@any_caller
def version() -> Response:
    """Name the release of Ollama whose API is served."""
    return json_response({"version": API_VERSION})


def _read(
    context: RelayContext, operation: type[Operation], envelope: Envelope, may_stream: bool = True
) -> RelayRequest:
    """Reads the current request, which in this dialect is streamed unless it says otherwise."""
    asked = read_request(context, operation, OLLAMA, envelope)
    model, stream = _served_name(asked.model), may_stream and asked.body.peek().get("stream") is not False
    context.recorder.note_request(model, stream)
    return replace(asked, model=model, stream=stream)


def _send(asked: RelayRequest, context: RelayContext, rewritten: Json, writer: Writer) -> Response:
    return send_reply(replace(asked, body=Body.of(rewritten | {"model": asked.model})), context, writer)


def _without_provider(asked: RelayRequest, context: RelayContext, reply: Json) -> Response:
    """Gives a reply that needs no provider, once the model has proved to be one that the key may use."""
    context.recorder.note_target(_directory().target(asked.model))
    context.recorder.finish(None)
    return Response(encode(reply) + b"\n", content_type="application/json")


def _served_name(name: str) -> str:
    """The name without Ollama's default tag, unless the settings or the key's list of models know it with that."""
    if not name.endswith(DEFAULT_TAG):
        return name
    settings, endpoint = http_context().settings, http_context().endpoint
    routes = [pattern for routing in routings(settings, endpoint) for pattern in routing.routes]
    known = [*routes, *endpoint_caller().models, *model_names(settings, endpoint)]
    is_known = matching([pattern for pattern in known if pattern.endswith(DEFAULT_TAG)], name)
    return name if is_known else name.removesuffix(DEFAULT_TAG)


def _directory() -> ModelDirectory:
    return ModelDirectory(http_context().settings, endpoint_caller(), OLLAMA.name, http_context().endpoint)

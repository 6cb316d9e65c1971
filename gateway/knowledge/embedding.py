"""Gets vectors for one caller: from a provider through the relay, or from a local model."""

import math
import struct
from collections.abc import Callable
from urllib.parse import unquote

from gateway.access.caller import Caller
from gateway.dialects.chat import CLIENT_DIALECT
from gateway.dialects.wire import decode_leniently
from gateway.knowledge.jobs import EmbedJob
from gateway.knowledge.values import EmbeddingModel, Vector
from gateway.knowledge.worker_pool import WorkerPool
from gateway.neutral.errors import GatewayError, bad_field, bad_reply
from gateway.neutral.parts import Json
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.embed import Embed
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.responder import Responder
from gateway.relay.services import Services
from gateway.settings.document import Settings
from gateway.settings.knowledge import LOCAL
from gateway.text import msg
from gateway.usage.record import Record, storable

MAX_DIMENSIONS = 8192
#: A text that any model takes.
PROBE = "A test of the model."
#: How long a search waits for a provider before it goes on by full text.
QUERY_SECONDS = 20
#: The first use of a local model may have to download it.
_LOCAL_SECONDS = 900


class OverLimit(GatewayError):
    """The caller has reached a limit of its own key, and not a provider's."""


class Embedder:
    """Embeds texts for one caller, whose key is charged for them.

    For a topic, each call's record joins its `conversation`, and is given to `on_record`.
    """

    def __init__(
        self,
        caller: Caller,
        settings: Settings,
        services: Services,
        worker_pool: WorkerPool,
        endpoint: str = "",
        conversation: str | None = None,
        on_record: Callable[[Record], None] | None = None,
    ) -> None:
        self._caller, self._settings, self._services = caller, settings, services
        self._worker_pool, self._endpoint = worker_pool, endpoint
        self._conversation, self._on_record = conversation, on_record

    def identify(self, name: str, dimensions: int | None) -> EmbeddingModel:
        """Tries the model. A routed name gives the target that answered, so that no later edit of routes moves it."""
        model, _ = self._embed(name, [PROBE], dimensions, query=False)
        if dimensions not in (None, model.dimensions):
            why = msg("wrong_dimensions", name=model.name, given=model.dimensions, wanted=dimensions)
            raise bad_field("dimensions", why)
        if model.dimensions > MAX_DIMENSIONS:
            why = msg("too_many_dimensions", name=model.name, given=model.dimensions, most=MAX_DIMENSIONS)
            raise bad_field("dimensions", why)
        return model

    def embed(self, model: EmbeddingModel, texts: list[str], query: bool = False) -> list[Vector]:
        found, vectors = self._embed(model.name, texts, model.dimensions if model.shortened else None, query)
        if found != model:
            was, now = (
                msg("model_with_dimensions", identity=one.identity, dimensions=one.dimensions) for one in (model, found)
            )
            why = msg("embedding_model_changed", was=was, name=model.name, now=now)
            raise GatewayError(409, why, code="embedding_model_changed")
        return vectors

    def _embed(
        self, name: str, texts: list[str], dimensions: int | None, query: bool
    ) -> tuple[EmbeddingModel, list[Vector]]:
        if name.startswith(LOCAL):
            answer = self._worker_pool.ask(EmbedJob(name.removeprefix(LOCAL), texts, query), _LOCAL_SECONDS)
            if answer.problem is not None:
                why = msg("embedding_model_failed", name=name, problem=answer.problem)
                raise GatewayError(503, why, code="local_model_failed")
            return EmbeddingModel(name, len(answer.vectors[0]) // 4, answer.identity), answer.vectors
        body = {"model": name, "input": texts} | ({"dimensions": dimensions} if dimensions else {})
        target, reply = self._relay(body, QUERY_SECONDS if query else math.inf)
        vectors = _vectors(target, reply)
        identity = storable(str(reply.get("model") or target.partition(":")[2]))
        return EmbeddingModel(target, len(vectors[0]) // 4, identity, bool(dimensions)), vectors

    def _relay(self, body: Json, max_silence: float) -> tuple[str, Json]:
        source = RequestSource(self._caller, "gatewayctl kb", "embeddings", self._endpoint)
        context = RelayContext(source, self._settings, self._services)
        request = RelayRequest(
            Embed, CLIENT_DIALECT, Body.of(body), body["model"], False, self._caller, max_silence=max_silence
        )
        if self._conversation:
            context.recorder.note_conversation(self._conversation)
        try:
            response = Responder(request, context).respond()
            return unquote(response.headers["X-Gateway-Target"]), decode_leniently(response.read_all())
        except GatewayError as error:
            if error.status == 429 and not context.recorder.record.attempts:
                raise OverLimit(429, error.message, code=error.code, headers=error.headers) from None
            raise
        finally:
            if self._on_record:
                self._on_record(context.recorder.record)


def _vectors(target: str, reply: Json) -> list[Vector]:
    try:
        rows = [entry["embedding"] for entry in sorted(reply["data"], key=lambda entry: entry.get("index") or 0)]
        if all(len(row) == len(rows[0]) and 0 < math.hypot(*row) < math.inf for row in rows):
            return [struct.pack(f"<{len(row)}f", *row) for row in rows]
    except (AttributeError, LookupError, TypeError, OverflowError, struct.error):
        pass
    raise bad_reply(msg("bad_embeddings", target=target))

"""Checks and routes each request of a batch, and writes the batch as its provider gets it."""

import time
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from gateway.access.caller import Caller, forbidden
from gateway.batches.forms import ANTHROPIC, OPENAI, Form
from gateway.batches.methods import MESSAGES, Method, method_at
from gateway.batches.reading import Entry, numbered
from gateway.batches.routing import BatchRouter, plan_for
from gateway.batches.values import Contents, Routed
from gateway.dialects.body_tags import remove_tag_fields
from gateway.dialects.identifiers import digest
from gateway.dialects.references import ids_in
from gateway.dialects.responses.item_ids import is_own_id
from gateway.dialects.wire import SHAPE_ERRORS, decode_body, encode
from gateway.neutral.degradations import MAX_NAMES, Degradations
from gateway.neutral.errors import GatewayError, Unconvertible, bad_field
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.providers.quirks.tool_names import NameRestorer
from gateway.relay.admission import assess, most_in_batch
from gateway.relay.body import Body
from gateway.relay.context import RelayContext, route_input_of
from gateway.relay.guarding import guard_mode
from gateway.relay.operations.post import router_fields
from gateway.relay.output_limit import OutputLimit
from gateway.relay.ownership import Claims, route_to_holder
from gateway.relay.request import RelayRequest
from gateway.relay.translate import passes_through, refuse_if_strict
from gateway.relay.uploads import PIECE, Spool, UploadedFile
from gateway.relay.yielding import give_way, yield_if_large
from gateway.routing.candidates import key_name
from gateway.routing.route_input import RouteInput
from gateway.settings.providers import Provider
from gateway.usage.billing import cost_of
from gateway.usage.record import storable

if TYPE_CHECKING:
    from gateway.batches.guarding import BatchGuard

#: The most different pairs of a requested name and a target in one batch.
MAX_MODELS = 100

_MAX_GRANTED = 1000
_BETA = "anthropic-beta"


class CheckedBatch(NamedTuple):
    """What is known of a batch whose requests have all passed."""

    #: The batch as its provider gets it.
    file: UploadedFile
    contents: Contents
    provider: Provider
    #: The provider's keys that may send it, best first.
    keys: list[str | None]
    #: The headers that its requests need.
    headers: dict[str, str]


class BatchChecker:
    """Takes the requests of one batch through routing, the key's lists and the target's quirks. It calls no provider.

    `headers` are those of the client's that go on to the provider.
    """

    def __init__(self, form: Form, context: RelayContext, headers: Mapping[str, str]) -> None:
        self._form = form
        self._context = context
        self._caller: Caller = context.source.caller
        self._client_headers = headers
        self._router = BatchRouter(form, context.settings)
        self._contents: Contents | None = None
        self._headers: dict[str, str] = {}
        #: The number of the request that has each `custom_id`, by its digest.
        self._ids: dict[int, int] = {}
        self._guard: BatchGuard | None = None

    def write(self, entries: Iterable[Entry], spool: Spool) -> CheckedBatch:
        """Writes the batch for its provider. Raises GatewayError, with its number, for the first bad request."""
        form = self._form
        opening, between, closing = (b"", b"\n", b"\n") if form is OPENAI else (b'{"requests":[', b",", b"]}")
        pending = bytearray()
        for at, (number, data) in enumerate(entries):
            try:
                if at == form.max_requests:
                    raise _too_large(f"{form.max_requests:,} requests")
                pending += between if at else opening
                pending += self.prepare_request(number, data)
                if spool.size + len(pending) + len(closing) > form.max_bytes:
                    raise _too_large(f"{form.max_bytes >> 20} MiB")
            except GatewayError as error:
                raise numbered(form, number, error) from None
            if len(pending) >= PIECE:
                spool.append(pending)
                pending = bytearray()
        router = self._router
        if not (self._contents and router.provider):
            raise GatewayError(400, "The batch has no requests.")
        spool.append(pending + closing)
        if self._guard:
            self._contents.sealed_secrets = self._guard.seal()
            self._guard.guard.report(masked := Degradations())
            self._note_degradations(masked)
        self._contents.provider_key = key_name(router.provider.name, router.keys[0])
        self._contents.passed_over = list(router.passed_over.values())[:MAX_NAMES]
        return CheckedBatch(
            UploadedFile(spool, 0, spool.size), self._contents, router.provider, router.keys, self._headers
        )

    def prepare_request(self, number: int, data: bytes) -> bytes:
        """Returns one request of the batch as its provider gets it. Nothing reaches a provider but through here."""
        entry = decode_body(data, give_way)
        yield_if_large(len(data))
        custom_id, method, body = self._unwrap(number, entry)
        remove_tag_fields(body)
        method.envelope.check(body)
        if body.get("stream"):
            raise bad_field("stream", "a request in a batch can't be streamed.")
        if any(map(is_own_id, ids_in(body.get("conversation")))):
            raise bad_field("conversation", "the gateway keeps it, so a batch can't use it. Send its items as input.")
        if self._caller.models and method.names_other_model(body):
            why = f'The key "{self._caller.name}" has a list of allowed models, so it may not name a second model.'
            raise forbidden(why, "model_not_allowed")
        model = body.get("model") or method.usual_model
        request = RelayRequest(
            method.operation, method.dialect, Body(data, body), model, False, self._caller, self._client_headers
        )
        try:
            sent = self._route(request, method)
        except SHAPE_ERRORS:
            raise GatewayError(400, f"it is not a valid request for {method.path}.") from None
        sent = self._protect(custom_id, sent)
        if self._form is ANTHROPIC:
            return encode({"custom_id": custom_id, "params": sent})
        return encode({"custom_id": custom_id, "method": "POST", "url": method.path, "body": sent})

    def _protect(self, custom_id: str, body: Json) -> Json:
        """A request's body as the secret guard lets it leave."""
        settings, provider = self._context.settings, self._router.provider
        assert provider is not None
        if (mode := guard_mode(settings, self._caller, provider)) == "off":
            return body
        from gateway.batches.guarding import BatchGuard  # only once the guard is on

        self._guard = self._guard or BatchGuard(settings, self._context.services, self._caller)
        return self._guard.protect(custom_id, body, mode, provider)

    def _unwrap(self, number: int, entry: Json) -> tuple[str, Method, Json]:
        """Reads what a form puts around a request."""
        custom_id, field = entry.get("custom_id"), "body" if self._form is OPENAI else "params"
        if not (custom_id and isinstance(custom_id, str)):
            raise bad_field("custom_id", "is required, as a string.")
        if (first := self._ids.setdefault(int(digest(custom_id, 22), 16), number)) != number:
            why = f'"{storable(custom_id, 100)}" is already that of {self._form.entry.lower()} {first}.'
            raise GatewayError(400, f"custom_id: {why}", code="duplicate_custom_id", field="custom_id")
        if not isinstance(entry.get(field), dict):
            raise bad_field(field, "is required, as an object.")
        if self._form is ANTHROPIC:
            return custom_id, MESSAGES, entry[field]
        if str(entry.get("method", "POST")).upper() != "POST":
            raise bad_field("method", "must be POST.")
        method = method_at(entry.get("url"), "url")
        endpoint = self._context.settings.endpoints.get(self._context.source.endpoint)
        if endpoint and method.is_conversation and method.dialect.name not in endpoint.dialects:
            raise bad_field("url", f'the endpoint "{endpoint.name}" serves only {", ".join(endpoint.dialects)}.')
        if self._contents and method.path != self._contents.method:
            raise bad_field("url", f"must be {self._contents.method} as in the lines before it. A batch has only one.")
        return custom_id, method, entry[field]

    def _route(self, request: RelayRequest, method: Method) -> Json:
        context, settings = self._context, self._context.settings
        route_input = route_input_of(request, context)
        planned = plan_for(method, settings, route_input)
        claims = context.services.ownership.check(self._caller, method.dialect.references(request.body.peek()))
        planned = route_to_holder(planned, claims, route_input, settings)
        most_use = partial(method.operation.most_use, request)
        planned, _ = assess(
            self._caller, request.body, route_input, planned, settings, method.is_conversation, most_use
        )
        target = self._router.choose(planned, route_input, method, claims)
        self._count(request, method, route_input, target, "; ".join(planned.reasons))
        self._note_granted(claims)
        if method.is_conversation:
            return self._translate(request, route_input, target, claims)
        provider, degradations = settings.providers[target.provider], Degradations()
        body = method.fit(request.body.take(), target, degradations)
        refuse_if_strict(provider, degradations)
        self._note_degradations(degradations)
        return body | router_fields(provider) | {"model": target.model}

    def _count(
        self, request: RelayRequest, method: Method, route_input: RouteInput, target: Target, reason: str
    ) -> None:
        """Adds a request to the summary."""
        if self._contents is None:
            endpoint, allowed = self._context.source.endpoint, self._caller.models
            self._contents = Contents(method.path, endpoint, target.provider, target.dialect, "", allowed)
        contents = self._contents
        if not any((one.requested, one.model) == (request.model, target.model) for one in contents.models):
            if len(contents.models) == MAX_MODELS:
                raise _too_large(f"{MAX_MODELS} different models")
            contents.models.append(Routed(request.model, target.model, reason))
        contents.requests += 1
        contents.prompt_tokens += route_input.tokens
        if (most := self._most_cost(request, route_input, target)) is None:
            contents.unpriced = target.name
        else:
            contents.most_cost += most

    def _most_cost(self, request: RelayRequest, route_input: RouteInput, target: Target) -> Decimal | None:
        """What an operation counts by itself, such as images, is held at the standard rates, which are the higher."""
        settings, operation = self._context.settings, request.operation
        provider = settings.providers[target.provider]
        if not provider.flat_rate and (use := operation.most_use(request, target)):
            return cost_of(use, target, provider, time.time())
        return most_in_batch(target, settings, route_input, request.body.peek() if operation.is_conversation else None)

    def _note_degradations(self, degradations: Degradations) -> None:
        assert self._contents is not None
        named = self._contents.degradations
        named += [name for name in degradations if name not in named][: MAX_NAMES - len(named)]

    def _note_granted(self, claims: Claims) -> None:
        assert self._contents is not None
        noted = self._contents.granted_ids
        if granted := claims.sent - {reference.id for reference, _ in claims.own} - set(claims.changes.values()):
            noted += sorted(granted.difference(noted))[: _MAX_GRANTED - len(noted)]

    def _translate(self, request: RelayRequest, route_input: RouteInput, target: Target, claims: Claims) -> Json:
        """Results reach the client as the provider wrote them, so a request whose reply would need work is refused."""
        services, provider = self._context.services, self._context.settings.providers[target.provider]
        if not passes_through(request, target):
            raise Unconvertible("tools", f"{target.name} takes these only by conversion, which a batch does not get.")
        tokens, learnt = route_input.tokens, services.learnt_limits.find(self._caller.id, target)
        limit = None if provider.strict else OutputLimit(lambda room: 2 * tokens <= room, learnt)
        translation = services.translator.translate(request, target, provider, ids=claims.changes, output_limit=limit)
        if any(isinstance(step, NameRestorer) for step in translation.filters):
            raise Unconvertible("tools", f"{target.name} refuses a tool's name. Use only letters, digits, _ and -.")
        if "repaired:compaction_as_summary" in translation.degradations:
            raise Unconvertible("input", f"{target.name} can't compact, and in a batch the gateway can't do it.")
        if "supplied:choices" in translation.degradations:
            raise Unconvertible("n", f"{target.name} gives one answer at a time. In a batch, repeat the request.")
        self._note_degradations(translation.degradations)
        flags = f"{self._headers.get(_BETA, '')},{translation.headers.get(_BETA, '')}".replace(" ", "").split(",")
        self._headers |= translation.headers
        if any(flags):
            self._headers[_BETA] = ",".join(dict.fromkeys(filter(None, flags)))
        return translation.body


def _too_large(most: str) -> GatewayError:
    return GatewayError(413, f"a batch holds at most {most}. Split it here.", code="batch_too_large")

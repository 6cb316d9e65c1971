"""Says where a request would go, and why, without sending it."""

from collections.abc import Collection, Iterator

import msgspec

from gateway.access.audit import connected
from gateway.access.caller import OWNER, Caller
from gateway.access.keyring import read_keys
from gateway.admin.errors import AdminError, NotFound
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.dialects.wire import decode_body, encode
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError, Unconvertible
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.relay.admission import priced_plan
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.health import Health
from gateway.relay.operations.generate import Generate
from gateway.relay.passed_over import cooling_down, in_chain_order, unconvertible
from gateway.relay.provider_clients import open_client
from gateway.relay.request import RelayRequest, RequestSource
from gateway.routing.assumed_input import AssumedInput
from gateway.routing.candidates import Candidate, order_candidates
from gateway.routing.plan import plan
from gateway.routing.route_input import CAPABILITIES, RouteInput
from gateway.settings.document import Settings
from gateway.settings.errors import suggest
from gateway.settings.providers import CLIENT_AUTH
from gateway.text import msg
from gateway.usage.record import PassedOver
from gateway.wiring import build_services


def explain(
    installation: Installation,
    model: str | None,
    saved: bytes | None = None,
    dialect: str | None = None,
    endpoint: str = "",
    key: str = OWNER.name,
    features: Collection[str] = (),
) -> Json:
    """Returns the targets that a request from this key would be tried at, in order, and those passed over.

    `saved` is a request's body, or a capture that has it under `body` beside its `path`. The request is taken to
    have the `features` too, which are among `routes.FEATURES`.
    """
    settings, endpoint = installation.settings.load(), endpoint.strip("/ ").lower()
    if endpoint and endpoint not in settings.endpoints:
        raise NotFound(msg("endpoint_unknown", name=endpoint) + " " + suggest(endpoint, settings.endpoints))
    known = _find_caller(installation, key)
    caller, health = known or Caller(key), Health(installation.open_state())
    try:
        body, path = _read(saved) if saved is not None else ({}, "")
        client = CLIENT_DIALECTS[dialect] if dialect else _dialect_of(body, path)
        if saved is not None:
            client.envelope.check(body)
        named = model or body.get("model") or path.partition("/models/")[2].rpartition(":")[0]
        route_input = AssumedInput(
            named, client, Body.of(body), caller.name, endpoint, allowed=caller.models, key_id=caller.id
        )
        route_input.features = features
        caller.require_endpoint(endpoint)
        planned = priced_plan(caller, route_input, plan(settings, route_input), settings)
        refusals = list(_refusals(installation, settings, planned.targets, route_input, body, caller))
    except GatewayError as error:
        raise AdminError(error.message) from None
    entries: dict[str, Json] = {}
    for candidate in order_candidates(planned, route_input, settings, health.latency):
        target = candidate.target
        if all(target.name != one.target for one in refusals):
            entry = entries.setdefault(target.name, {"target": target.name, "dialect": target.dialect, "cooling": True})
            if target.params:
                entry["params"] = target.params.as_table()
            entry["converted"] = target.dialect != client.name
            entry["cooling"] &= health.cooldown(candidate) is not None
    targets = sorted(entries.values(), key=lambda entry: entry["cooling"])
    waiting = list(entries)[: list(entries).index(targets[0]["target"])] if targets else []
    passed_over = in_chain_order(planned, [*planned.excluded_before(None), *refusals, *map(cooling_down, waiting)])
    return {
        "model": route_input.model,
        "dialect": client.name,
        "key": caller.name,
        "key_exists": known is not None,
        "tokens": route_input.tokens,
        "background": route_input.background,
        "reasoning": route_input.reasoning,
        "needs": [name for name in CAPABILITIES if route_input.needs(name)],
        "reasons": planned.reasons,
        "order": planned.order,
        "recover": planned.recover,
        "cache": planned.cache,
        "targets": targets,
        "passed_over": msgspec.to_builtins(passed_over),
    }


def _find_caller(installation: Installation, name: str) -> Caller | None:
    """Returns the key of this name, or None if there is none yet. A rule may still name it."""
    if (name := name.strip().lower()) == OWNER.name:
        return OWNER
    with connected(database := installation.open_store()):
        keys = read_keys(database, name)
    if keys and keys[0].revoked_at is not None:
        raise AdminError(msg("revoked_key_goes_nowhere", name=name))
    return keys[0].caller if keys else None


def _refusals(
    installation: Installation,
    settings: Settings,
    targets: list[Target],
    route_input: RouteInput,
    body: Json,
    caller: Caller,
) -> Iterator[PassedOver]:
    """Prepares the request for each target as the relay would, and names those that can't take it. Nothing is sent."""
    providers = [settings.providers[target.provider] for target in targets]
    if not (body or any(provider.agent or provider.auth == CLIENT_AUTH for provider in providers)):
        return
    services = build_services(installation, may_download_tokenizer=lambda: False)
    # The relay puts the stored conversation in the place of this id before it converts a request.
    data = encode({name: value for name, value in body.items() if name != "previous_response_id"})
    context = RelayContext(RequestSource(caller, "", route_input.dialect.name), settings, services)
    context.route_input = route_input
    stream = body.get("stream") is True
    sign_in = {"authorization": ""}  # the caller is taken to bring its own where they are needed
    request = RelayRequest(
        Generate, route_input.dialect, Body(data), route_input.model, stream, caller, credentials=sign_in
    )
    for target, provider in zip(targets, providers, strict=True):
        try:
            open_client(request, context, Candidate(target, None))
            if body:
                services.translator.translate(request, target, provider)
        except Unconvertible as error:
            yield unconvertible(target, error)


def _read(saved: bytes) -> tuple[Json, str]:
    value = decode_body(saved)
    return (value["body"], str(value.get("path", ""))) if isinstance(value.get("body"), dict) else (value, "")


def _dialect_of(body: Json, path: str) -> ClientDialect:
    if "contents" in body:
        return CLIENT_DIALECTS["gemini"]
    if "input" in body:
        return CLIENT_DIALECTS["responses"]
    signs = ("input_schema", "tool_use_id", "stop_sequences", "output_config", "budget_tokens", "media_type")
    text = encode(body).decode()
    anthropic = "/messages" in path or "system" in body or any(f'"{sign}":' in text for sign in signs)
    return CLIENT_DIALECTS["messages" if anthropic or not body else "chat"]

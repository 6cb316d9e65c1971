"""Makes the digest of a request, which covers all that can change its answer."""

from hashlib import sha256

import msgspec

from gateway.dialects import body_tags
from gateway.dialects.wire import encode, history_of
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.relay.context import RelayContext
from gateway.relay.guarding import guard_mode
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from gateway.relay.response_cache.plain_text import plain_conversation
from gateway.relay.yielding import yield_if_large, yielding_list
from gateway.routing.choose import routings
from gateway.settings.forwarded_headers import is_chosen

#: It rises when a stored answer changes its form, so that hosts of different versions don't read each other's.
_VERSION = 1
_IGNORED = body_tags.FIELDS | {"model", "stream", "stream_options"}
_PROVIDER_SETTINGS = ("urls", "auth", "dialect", "headers", "strict", "region", "project", "api_version")
#: It changes how a reply is written, and not what the model says.
_API_VERSION = "anthropic-version"

_encode_sorted = msgspec.json.Encoder(order="deterministic").encode


def request_digest(request: RelayRequest, context: RelayContext) -> bytes:
    """The same for two requests of one key that differ only in streaming, tags, spacing and the order of outer fields.

    A conversation of plain text also has the same digest in every dialect.
    """
    body, form = _without_ignored(request.body.abridged()), None
    may_be_plain = request.operation is Generate and not request.credentials and "tools" not in body
    if may_be_plain and (plain := plain_conversation(_without_ignored(request.body.peek()), request.dialect.name)):
        body, history = plain, plain["turns"]
        turns = list(map(_digest_turn, yielding_list(history)))
    else:
        form, history = reply_form(request, context), history_of(body)
        turns = request.body.find(digest_turns)
    rest = {name: None if turns and value is history else value for name, value in body.items()}
    head = _encode_sorted([_VERSION, form, _circumstances(request, context)]) + encode(_in_order(rest))
    yield_if_large(request.body.size)
    return sha256(b"".join([head, *turns])).digest()[:20]


def reply_form(request: RelayRequest, context: RelayContext) -> str:
    """Names the kind of request. Those of one kind can take the same reply as it is."""
    dialect, version = request.dialect, request.headers.get(_API_VERSION, "")
    passes = dialect.passes_through and not context.needs_events
    return f"{request.operation.__name__} {context.source.form} {dialect.name} {passes} {version}"


def _without_ignored(body: Json) -> Json:
    return {name: value for name, value in body.items() if name not in _IGNORED}


def digest_turns(body: Json) -> list[bytes]:
    """The digest of each turn, so that the memo can keep those of a conversation's old turns."""
    history = history_of(body)
    return list(map(_digest_turn, yielding_list(history))) if isinstance(history, list) else []


def _digest_turn(turn: object) -> bytes:
    data = encode(_in_order(turn))
    yield_if_large(len(data))
    return sha256(data).digest()


def _circumstances(request: RelayRequest, context: RelayContext) -> list[object]:
    """Who asks, with which headers, and what the settings do with the request at present."""
    settings, endpoint, plan = context.settings, context.source.endpoint, context.plan
    targets = [_target(target, request, context) for target in (*plan.targets, *plan.larger)]
    describers = [chain.targets for routing in routings(settings, endpoint) if (chain := routing.defaults.vision)]
    headers = {name: value for name, value in request.headers.items() if name != _API_VERSION}
    sent = [headers, request.query, dict(request.credentials)]
    return [request.caller.id, endpoint, request.model, sent, targets, describers, settings.guard]


def _target(target: Target, request: RelayRequest, context: RelayContext) -> list[object]:
    provider, headers = context.settings.providers[target.provider], context.source.headers
    forwarded = {name: value for name, value in headers.items() if is_chosen(name, provider.forward_headers)}
    own = [getattr(provider, name) for name in _PROVIDER_SETTINGS]
    guard = guard_mode(context.settings, request.caller, provider)
    return [target.name, target.traits, target.beta, target.params, own, encode(provider.body), forwarded, guard]


def _in_order(value: object) -> object:
    """An object with its own fields sorted. Deeper down, a schema or a call's arguments reach the model as written."""
    return dict(sorted(value.items())) if isinstance(value, dict) else value

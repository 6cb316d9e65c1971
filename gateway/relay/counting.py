"""Counts a prompt's tokens: by asking the provider where it can count, else with the tokenizer."""

import gevent

from gateway.dialects.decoder import count
from gateway.dialects.registry import DIALECTS
from gateway.dialects.wire import decode_object, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, Unconvertible
from gateway.neutral.target import Target
from gateway.providers.connector import Call
from gateway.relay.hangup import Interruption
from gateway.relay.incoming import Incoming
from gateway.relay.services import Services
from gateway.routing.plan import plan
from gateway.settings.values import Provider, Settings
from gateway.usage.estimate import count_request, size_up

#: Seconds for which a provider's count is worth waiting.
COUNT_WAIT = 10


def count_tokens(incoming: Incoming, settings: Settings, services: Services) -> tuple[int, bool]:
    """The count, and whether it is an estimate. Counting is free, so it leaves no record."""
    target = plan(settings, incoming.facts()).targets[0]
    try:
        with gevent.Timeout(COUNT_WAIT, False):
            if tokens := _ask_provider(incoming, target, settings.providers[target.provider], services):
                return tokens, False
    except Interruption:
        raise
    except GatewayError:
        pass  # many providers lack the method, and an estimate serves a client better than an error
    finally:
        incoming.hangup.stop()
    try:
        request = incoming.dialect.parse_request(incoming.peek_body(), Degradations())
    except Unconvertible:
        return size_up(incoming.peek_body(), len(incoming.data)), True
    return count_request(request, services.tokenizer), True


def _ask_provider(incoming: Incoming, target: Target, provider: Provider, services: Services) -> int:
    upstream = DIALECTS[target.dialect]
    if upstream.counting is None:
        return 0
    line = services.line(provider, next(iter(provider.keys), None), target, incoming)
    translation = services.translator.translate(incoming, target, provider)
    body = upstream.counting.from_request(translation.body, target.model)
    path = upstream.counting.path(target.model)
    if upstream is incoming.dialect:
        path = f"{path}?{incoming.query}".removesuffix("?")
    reply = line.fetch(Call(target.dialect, path, encode(body), translation.headers), 1 << 20)
    return count(decode_object(reply.decode(errors="replace")), upstream.counting.field)

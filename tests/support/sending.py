"""What the gateway would send to a provider, caught at the adapter so that nothing leaves the process."""

import json
from dataclasses import dataclass
from functools import partial
from unittest import mock

import tomlkit

from gateway.access.caller import OWNER
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.providers.cancellation import CancelScope
from gateway.providers.client import ProviderClient
from gateway.providers.credentials import Credentials
from gateway.providers.http import Connectors
from gateway.providers.quirks import QUIRK_NAMES
from gateway.relay.body import Body
from gateway.relay.operations.attempt import Attempt
from gateway.relay.operations.generate import Generate
from gateway.relay.outgoing import write_out
from gateway.relay.reasoning_store import ReasoningStore
from gateway.relay.rejected_reasoning import RejectedReasoning
from gateway.relay.request import RelayRequest
from gateway.relay.translate import Translator
from gateway.routing.targets import target_at
from gateway.settings.document import parse_settings

KEY = "the-key"
#: Headers that every request has, whoever gets it.
_TRANSPORT_HEADERS = ("user-agent", "accept-encoding", "content-type", "content-length")


@dataclass
class Sent(Exception):
    url: str
    headers: dict
    data: bytes
    degraded: list = None

    @property
    def body(self):
        return json.loads(self.data)


def _catch(adapter, request, **_):
    headers = {name: value for name, value in request.headers.items() if name not in _TRANSPORT_HEADERS}
    raise Sent(request.url, headers, request.body)


class _EmptyState:
    def get(self, names):
        return {}

    def scan(self, prefix):
        return {}


def provider_of(**settings):
    text = tomlkit.dumps({"providers": {"p": {"keys": [KEY], **settings}}})
    return parse_settings(text, QUIRK_NAMES).providers["p"]


def speaking(dialect, *quirks, **traits):
    """A provider with no preset, and only these quirks."""
    return provider_of(urls={dialect: "http://127.0.0.1/v1"}, quirks=list(quirks), **traits)


def translator():
    return Translator(ReasoningStore(_EmptyState()), RejectedReasoning(_EmptyState()))


def send(provider, model, client, body, headers=None):
    """`client` is the dialect of `body`."""
    dialect, body = CLIENT_DIALECTS[client], body if client == "gemini" else {"model": model, **body}
    dialect.envelope.check(body)
    stream = bool(body.get("stream"))
    request = RelayRequest(Generate, dialect, Body(json.dumps(body).encode()), model, stream, OWNER, headers or {})
    target = target_at(provider, model, client)
    translate = partial(translator().translate, target=target, provider=provider, conversation="one")
    outgoing = write_out(request, translate, splices=False)
    translation = outgoing.translation
    sender = ProviderClient(provider, KEY, Connectors(), Credentials(str), CancelScope())
    sender.model = target.model
    try:
        with mock.patch("requests.adapters.HTTPAdapter.send", _catch):
            Attempt(request, target, sender, translation, outgoing.to_bytes(), "tests").open(stream)
    except Sent as sent:
        sent.degraded = list(translation.degradations)
        return sent
    raise AssertionError("Nothing was sent.")

"""Calls the provider that holds a resource, or is to hold one, with the right provider key."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from gateway.dialects.wire import decode_object
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.neutral.parts import Json
from gateway.providers.cancellation import CancelScope
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest
from gateway.relay.resources import Resource, ResourceRegistry
from gateway.relay.services import Services
from gateway.routing.candidates import key_name
from gateway.settings.document import Settings
from gateway.settings.providers import CLIENT_AUTH, Provider
from gateway.text import msg

#: The most bytes of a provider's description of a resource.
MAX_DOCUMENT_BYTES = 1 << 20
#: The code of the error for a provider that refused the gateway's key.
KEY_REFUSED = "upstream_key_refused"
#: What a client is told while the registry can't be read or written.
UNAVAILABLE = msg("resources_out_of_reach")


class HolderGone(GatewayError):
    """The error for a resource whose provider the gateway can't call."""

    def __init__(self, resource: Resource, why: str) -> None:
        message = f'{resource.id} is held by the provider "{resource.provider}", {why}'
        super().__init__(409, message, code="provider_gone", headers={"x-should-retry": "false"})


@dataclass(frozen=True)
class ProviderCalls:
    """Makes the calls to providers for one request or command."""

    settings: Settings
    services: Services
    cancel_scope: CancelScope = field(default_factory=CancelScope)
    #: The client's headers that go on to the provider, such as `anthropic-beta`.
    headers: Mapping[str, str] = field(default_factory=dict)
    #: The caller's own provider credentials. Only a provider that is set to take them gets them.
    sign_in: Mapping[str, str] = field(default_factory=dict)
    #: The client's headers from which each provider gets those that its `forward_headers` choose.
    forwardable: Mapping[str, str] = field(default_factory=dict)

    @property
    def registry(self) -> ResourceRegistry:
        """The registry of resources."""
        return self.services.ownership.resources

    def client(self, provider: Provider, key: str | None) -> ProviderClient:
        """The client for a provider and one of its keys."""
        key, sign_in = (None, self.sign_in) if provider.auth == CLIENT_AUTH else (key, None)
        services = self.services
        client = ProviderClient(provider, key, services.connectors, services.credentials, self.cancel_scope, sign_in)
        client.forward(self.forwardable)
        return client

    def holder(self, resource: Resource) -> ProviderClient:
        """The client for the provider key that made a resource. Raises HolderGone.

        If the settings have that key no longer, the one that replaced it may well be of the same account.
        """
        provider = self.settings.providers.get(resource.provider)
        if provider is None or resource.dialect not in provider.urls:
            raise HolderGone(resource, "which is no longer in the settings.")
        if provider.auth == CLIENT_AUTH and not self.sign_in:
            raise HolderGone(resource, "which takes only its owner's own sign-in.")
        same = (key for key in provider.keys if key_name(provider.name, key) == resource.provider_key)
        return self.client(provider, next(same, next(iter(provider.keys), None)))

    def has_key_of(self, resource: Resource) -> bool:
        """Whether the settings still have the very provider key that made a resource."""
        provider = self.settings.providers[resource.provider]
        return any(key_name(provider.name, key) == resource.provider_key for key in provider.keys or (None,))


def fetch_document(client: ProviderClient, call: UpstreamRequest) -> Json:
    """A provider's answer as a JSON object, which is empty if it sent no body. Raises GatewayError."""
    with provider_errors(client):
        return read_document(client.fetch(call, MAX_DOCUMENT_BYTES))


def read_document(data: bytes) -> Json:
    """A provider's body as a JSON object. Raises GatewayError if it is something else."""
    document = decode_object(data.decode(errors="replace")) if data.strip() else {}
    if document is None:
        raise bad_reply("sent a reply that is not a JSON object.")
    return document


@contextmanager
def provider_errors(client: ProviderClient) -> Iterator[None]:
    """Makes the block's errors safe to show. A provider's 401 must not tell the client that its own key is bad."""
    try:
        yield
    except GatewayError as error:
        client.sanitize_error(error)
        if error.status == 401 and client.provider.auth != CLIENT_AUTH:
            raise GatewayError(502, error.message, code=KEY_REFUSED) from None
        raise

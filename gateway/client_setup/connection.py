"""Describes a gateway to a client: its address, a key and its models."""

from collections.abc import Sequence
from typing import Protocol

from msgspec import Struct

from gateway.admin.served_models import DEFAULT, ModelListing, ServedModel

#: The name under which the gateway stands among an agent's providers and MCP servers.
PROVIDER = "gatewayctl"
#: The header for the key at /mcp. It holds the bare key, by which `restore` finds it.
KEY_HEADER = "X-Gateway-Key"


class GatewaySource(Protocol):
    """This machine's gateway or a team's. Its methods add to `notes` what they assume or do for the user."""

    url: str
    is_team: bool
    #: Tells of providers that were just taken from the environment.
    adopted: Sequence[str]

    def seen_by(self, client: str) -> "GatewaySource":
        """Returns the gateway with only the models that this client's key may use."""

    def listing(self, dialect: str) -> ModelListing:
        """Returns the models for a client's picker."""

    def model(self, name: str, dialect: str) -> ServedModel | None:
        """Returns the model with this name, or None if no request for it would be served."""

    def refusal(self, name: str, dialect: str) -> str | None:
        """Returns why the key may not use a name that the routing serves, if that is so and known."""

    def model_names(self) -> list[str]: ...

    def key_for(self, client: str, notes: list[str]) -> str: ...

    def route(self, pattern: str, model: ServedModel, notes: list[str], dry_run: bool) -> None:
        """Sends names that have no route to the model."""

    def start(self, key: str) -> None: ...


class ModelChoice(Struct, frozen=True):
    """The model with which a client starts, and the others that it can switch to."""

    model: ServedModel
    listing: ModelListing

    @property
    def models(self) -> list[ServedModel]:
        """The models for its picker, beginning with the one that it starts with."""
        others = (model for model in self.listing.models if model.name != self.model.name)
        return [self.model, *filter(_is_plain, others)]

    def tier(self, kind: str) -> ServedModel:
        """Returns the model for one kind of default. A model that was named in place of `default` serves for all."""
        tier = self.listing.tiers.get(kind)
        return tier if tier and self.model.name == DEFAULT and _is_plain(tier) else self.model


class ClientConfig(ModelChoice, frozen=True):
    """The gateway, key and models that one client is to use."""

    gateway: GatewaySource
    key: str
    #: What the user gave `run` as `--tag`.
    tags: dict[str, str] = {}
    #: Whether the client is also to get the gateway's MCP tools.
    mcp: bool = False

    @property
    def url(self) -> str:
        return self.gateway.url

    @property
    def mcp_url(self) -> str:
        return f"{self.url}/mcp"


def _is_plain(model: ServedModel) -> bool:
    """Agents expand `$NAME` and `{file:PATH}` in their settings, and a provider's list of models is not the user's."""
    text = model.name + model.target
    return text.isprintable() and "$" not in text and "{" not in text

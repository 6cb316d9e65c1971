"""A gateway that somebody else runs, of which a client key learns only the model list."""

import os
from collections.abc import Sequence

from gateway.access.keys import OwnerKey
from gateway.admin.errors import AdminError
from gateway.admin.providers.key_detection import clean_key, issuer_of
from gateway.admin.served_models import ModelListing, ServedModel
from gateway.client_setup.gateway_http import CallFailed, describe_model, fetch_listing, list_models
from gateway.client_setup.membership import KEY_VARIABLE, is_loopback, root_url
from gateway.providers.credentials import split_reference
from gateway.settings.home import Home


class TeamGateway:
    """The `GatewaySource` for a team's gateway, which it asks over HTTP with the user's client key."""

    is_team = True
    adopted: Sequence[str] = ()

    def __init__(self, home: Home, url: str, key: str) -> None:
        """Fails unless the gateway answers and takes the key."""
        self.url, self.key = root_url(url), client_key(home, key)
        try:
            self._names = list_models(self.url, self.key)
        except CallFailed as error:
            if error.status == 401:
                raise AdminError(f"{self.url} does not take this key. {error.said}") from None
            raise

    def seen_by(self, client: str) -> "TeamGateway":
        return self

    def listing(self, dialect: str) -> ModelListing:
        return fetch_listing(self.url, self.key, dialect)

    def model(self, name: str, dialect: str) -> ServedModel | None:
        try:
            return describe_model(self.url, self.key, name, dialect)
        except CallFailed as error:
            if error.status in (400, 403, 404):
                return None
            raise

    def refusal(self, name: str, dialect: str) -> str | None:
        """Returns None, since to a key, a model that it may not use does not exist."""
        return None

    def model_names(self) -> list[str]:
        return self._names

    def key_for(self, client: str, notes: list[str]) -> str:
        if self.url.startswith("http:") and not is_loopback(self.url):
            notes.append(f"{self.url} is not https, so the key and the prompts travel unencrypted.")
        return self.key

    def route(self, pattern: str, model: ServedModel, notes: list[str], dry_run: bool) -> None:
        notes.append(f'The gateway serves no "{pattern}" names to this key, so side calls will fail. Ask its owner.')

    def start(self, key: str) -> None:
        """Does nothing, since somebody else runs this gateway."""


def client_key(home: Home, pasted: str) -> str:
    if not pasted.strip():
        raise AdminError(f"A team's gateway needs your client key. Give it with --key, or set {KEY_VARIABLE}.")
    kind, key = split_reference(cleaned := clean_key(pasted))
    if kind == "env":
        return client_key(home, os.environ.get(key, "").replace("env:", ""))
    if kind:
        raise AdminError(f"A client key is given as it is, as env:NAME, as - for standard input, or in {KEY_VARIABLE}.")
    if issuer := issuer_of(cleaned):
        raise AdminError(f"That looks like a key from {issuer}, and was sent nowhere. --url takes a client key: gw-...")
    if cleaned == OwnerKey(home).read():
        raise AdminError("That is the owner key, which no agent should hold. Make another: gatewayctl keys create NAME")
    return cleaned

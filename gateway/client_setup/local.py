"""This machine's gateway, which need not be running to be asked about its models."""

import time
from collections.abc import Sequence
from contextlib import suppress
from copy import copy

from gateway.access.caller import Caller
from gateway.access.keys import is_named_after, key_digest
from gateway.admin.access_state import AccessState, present_access
from gateway.admin.errors import AdminError
from gateway.admin.keys import create_key
from gateway.admin.routes import set_route
from gateway.admin.saved_keys import free_name, key_of_client, save_secret, saved_secret
from gateway.admin.served_models import ModelDirectory, ModelListing, ServedModel
from gateway.client_setup.applied_changes import AppliedStore
from gateway.client_setup.gateway_http import CallFailed, is_gateway, list_models
from gateway.daemon.control import ensure_running, running_url
from gateway.daemon.launch import address_of, with_environment
from gateway.daemon.lock import Options
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.routing.models import model_names
from gateway.text import msg


class LocalGateway:
    """The `GatewaySource` for this machine, which answers from the settings and the store."""

    is_team = False

    def __init__(self, installation: Installation, adopted: Sequence[str] = ()) -> None:
        self.installation, self.adopted = installation, adopted
        self._settings = installation.settings.load()
        #: The key whose list of models and budget apply.
        self.caller = Caller("")
        host, port = address_of(self._settings.server, with_environment(Options()))
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = running_url(installation) or f"http://{f'[{host}]' if ':' in host else host}:{port}"

    def seen_by(self, client: str) -> "LocalGateway":
        keys = (present_access(self.installation) or AccessState()).keys
        key, seen = key_of_client(self.installation.home, client, keys), copy(self)
        seen.caller = key.caller if key else Caller(client)
        return seen

    def listing(self, dialect: str) -> ModelListing:
        return ModelDirectory(self._settings, self.caller, dialect).listing()

    def model(self, name: str, dialect: str) -> ServedModel | None:
        return ModelDirectory(self._settings, self.caller, dialect).find(name)

    def refusal(self, name: str, dialect: str) -> str | None:
        try:
            ModelDirectory(self._settings, self.caller, dialect).target(name)
        except GatewayError as error:
            return error.message if error.status == 403 else None
        return None

    def model_names(self) -> list[str]:
        """Returns the names that are served, each provider's default model first."""
        usual = [f"{one.name}:{one.default_model}" for one in self._settings.providers.values() if one.default_model]
        built_in = tuple(f"{one.name}:" for one in self._settings.providers.values() if one.built_in)
        return [name for name in [*usual, *model_names(self._settings, "")] if not name.startswith(built_in)]

    def key_for(self, client: str, notes: list[str]) -> str:
        """Returns the secret of the client's key, which `apply` and every `run` share.

        Only a client's first key is made here. A replacement would escape the limits or the revocation of the one
        before it, so where the key can't be used, this raises AdminError with the command that mends it.
        """
        home = self.installation.home
        with AppliedStore(home).locked():
            access = present_access(self.installation) or AccessState()
            key, saved = key_of_client(home, client, access.keys), saved_secret(home, client)
            if key is None:
                earlier = (one.caller.name for one in (*access.keys, *access.removed_keys))
                if not saved and not any(is_named_after(name, client) for name in earlier):
                    return str(create_key(self.installation, client, {})["key"])
                name = free_name(client, access.keys)
                raise AdminError(msg("agent_key_gone", agent=client, name=name))
            name, expires_at = key.caller.name, key.caller.expires_at
            if expires_at is not None and expires_at <= time.time():
                raise AdminError(msg("agent_key_expired", name=name))
            if key_digest(saved) == key.digest:
                return saved
            if applied := next(
                (one.key for one in AppliedStore(home).load(client) if key_digest(one.key) == key.digest), ""
            ):
                save_secret(home, client, applied)
                return applied
        raise AdminError(msg("agent_key_secret_missing", name=name))

    def route(self, pattern: str, model: ServedModel, notes: list[str], dry_run: bool) -> None:
        self._settings = self.installation.settings.load()
        if ModelDirectory(self._settings).find(pattern):  # the routing serves such names, but not to this key
            notes.append(msg("side_names_not_allowed", pattern=pattern, name=self.caller.name))
            return
        if not dry_run:
            set_route(self.installation.settings, pattern, model.target)
            self._settings = self.installation.settings.load()
        notes.append(
            msg("would_add_side_route", pattern=pattern, target=model.target)
            if dry_run
            else msg("added_side_route", pattern=pattern, target=model.target)
        )

    def start(self, key: str) -> None:
        """Starts the gateway, unless one that takes the key answers already, as under a bare gunicorn."""
        if running_url(self.installation) is None and is_gateway(self.url):
            with suppress(CallFailed):
                list_models(self.url, key)
                return
        self.url = ensure_running(self.installation)

"""This machine's gateway, which need not be running to be asked about its models."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import count

from gateway.access.keys import key_digest
from gateway.admin.clients.calls import CallFailed, is_gateway, list_models
from gateway.admin.clients.link import Model
from gateway.admin.clients.records import Records
from gateway.admin.daemon.control import ensure_running, running_url
from gateway.admin.daemon.launch import address_of, with_environment
from gateway.admin.daemon.lock import Options
from gateway.admin.daemon.service import key_variables, other_variables
from gateway.admin.installation import Installation
from gateway.admin.routes import set_route
from gateway.catalog.patterns import matching
from gateway.catalog.presets import load_preset
from gateway.dialects.registry import DIALECTS
from gateway.neutral.errors import GatewayError
from gateway.routing.facts import Facts
from gateway.routing.models import model_names
from gateway.routing.plan import plan
from gateway.settings.home import write_atomically


class LocalGateway:
    is_team = False

    def __init__(self, installation: Installation, adopted: Sequence[str] = ()) -> None:
        self.installation, self.adopted = installation, adopted
        self._settings = installation.settings.load()
        host, port = address_of(self._settings.server, with_environment(Options()))
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = running_url(installation) or f"http://{f'[{host}]' if ':' in host else host}:{port}"

    def model(self, name: str, dialect: str) -> Model | None:
        try:
            target = plan(self._settings, Facts(name, DIALECTS[dialect])).targets[0]
        except GatewayError:
            return None
        traits, routed = target.traits, bool(set(matching(self._settings.routing.routes, name)) - {"*"})
        return Model(name, traits.context_window, traits.max_output_tokens, target.name, routed)

    def model_names(self) -> list[str]:
        """Each provider's default model comes first."""
        usual = [f"{one.name}:{one.default_model}" for one in self._settings.providers.values() if one.default_model]
        built_in = tuple(f"{one.name}:" for one in self._settings.providers.values() if one.built_in)
        return [name for name in [*usual, *model_names(self._settings, "")] if not name.startswith(built_in)]

    def key_for(self, agent: str, notes: list[str]) -> str:
        """The store keeps only a key's digest, so the key is kept here, and `apply` and every `run` share it.

        No key is ever rotated. One that has ended gets a successor under the next free name.
        """
        from gateway.access.keyring import read_keys  # a dry run needs no database
        from gateway.admin.audit import connected
        from gateway.admin.keys import create_key, get_key

        records, database = Records(self.installation.home), self.installation.open_store()
        path = records.folder / f"{agent}.key"
        with records.locked():
            with connected(database):
                names = {key.digest: key.caller.name for key in read_keys(database)}
            kept = path.read_text(encoding="utf-8", errors="replace").strip() if path.exists() else ""
            if (name := names.get(key_digest(kept))) and get_key(self.installation, name)["status"] == "active":
                return kept
            options = (agent if number == 1 else f"{agent}-{number}" for number in count(1))
            name = next(option for option in options if option not in names.values())
            key = str(create_key(self.installation, name, {})["key"])
            write_atomically(path, f"{key}\n".encode())
        if kept:
            notes.append(f'The former key of {agent} has ended. Its new key is "{name}", which has no limits.')
        return key

    def route(self, pattern: str, model: Model, notes: list[str], dry_run: bool) -> None:
        if not dry_run:
            set_route(self.installation.settings, pattern, model.target)
            self._settings = self.installation.settings.load()
        notes.append(f'{"Would add" if dry_run else "Added"} the route "{pattern}" to {model.target}, for side calls.')

    def start(self, key: str) -> None:
        """A gateway that gunicorn was told to run directly has left no trace in the home, but knows the key."""
        if running_url(self.installation) is None and is_gateway(self.url):
            with suppress(CallFailed):
                list_models(self.url, key)
                return
        self.url = ensure_running(self.installation)

    def secret_variables(self) -> set[str]:
        names = {*key_variables(self._settings), *other_variables(self._settings)}
        for provider in self._settings.providers.values():
            names.update(load_preset(provider.preset).key_variables if provider.preset else ())
        return names

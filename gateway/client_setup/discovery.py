"""Finds the gateway for a client, and the model and key with which to reach it."""

from gateway.admin.errors import AdminError
from gateway.admin.first_run import adopt_environment
from gateway.admin.providers.key_detection import looks_like_key
from gateway.admin.served_models import DEFAULT, MAX_LISTED, ServedModel
from gateway.client_setup.applied_changes import AppliedStore
from gateway.client_setup.clients.base import CodingClient
from gateway.client_setup.connection import ClientConfig, GatewaySource
from gateway.client_setup.local import LocalGateway
from gateway.client_setup.membership import remembered_key, remembered_team, root_url
from gateway.client_setup.saved_login import read_login
from gateway.client_setup.team import TeamGateway
from gateway.installation import Installation
from gateway.settings.errors import suggest
from gateway.settings.home import Home
from gateway.text import msg

#: Stands for the key in a dry run, which makes none.
_NO_KEY_YET = "gw-made-when-applied"


def gateway_for(home: Home, client: CodingClient, url: str | None, key: str | None) -> GatewaySource:
    """Returns the gateway at `url`, else the team's that this machine has joined, else its own."""
    login = read_login(home)
    if not url and (team := remembered_team(home)):
        url = team if login else next((one.url for one in AppliedStore(home).load(client.name) if one.is_team), team)
    if url:
        url = root_url(url)
        key = key or (login.agent_key if login and login.url == url else None)
        applied = (one.key for one in AppliedStore(home).load(client.name) if one.is_team and one.url == url)
        return TeamGateway(home, url, key or next(applied, "") or remembered_key(home, url))
    if key:
        raise AdminError(msg("team_key_needs_url"))
    adopted = adopt_environment(home)
    return LocalGateway(Installation(home), adopted)


def client_config(
    gateway: GatewaySource, client: CodingClient, chosen: str | None, notes: list[str], dry_run: bool = False
) -> ClientConfig:
    notes += gateway.adopted
    model = choose_model(gateway, client, chosen, notes)
    unserved = any(gateway.model(name, client.dialect) is None for name in client.side_models)
    if unserved and (model.target or gateway.is_team):
        gateway.route(client.side_pattern, model, notes, dry_run)
    key = _NO_KEY_YET if dry_run and not gateway.is_team else gateway.key_for(client.name, notes)
    listing = gateway.listing(client.dialect)
    if listing.is_cut:
        notes.append(msg("picker_is_cut", most=MAX_LISTED))
    return ClientConfig(model, listing, gateway, key)


def choose_model(gateway: GatewaySource, client: CodingClient, chosen: str | None, notes: list[str]) -> ServedModel:
    model = _named(gateway, client, chosen.strip()) if chosen else _usual(gateway, client, notes)
    if model is None:
        if gateway.is_team:
            raise AdminError(msg("team_lists_no_model", url=gateway.url))
        refusals = (gateway.refusal(name, client.dialect) for name in (DEFAULT, *gateway.model_names()))
        notes.append(next(filter(None, refusals), msg("no_model_to_route_to")))
        return ServedModel(DEFAULT)
    if not model.context_window:
        about = msg("context_window_assumed", target=model.target or model.name, window=f"{model.window:,}")
        fix = msg("owner_can_set_window") if gateway.is_team else msg("set_context_window")
        notes.append(about + " " + fix)
    return model


def _named(gateway: GatewaySource, client: CodingClient, name: str) -> ServedModel:
    if looks_like_key(name) or name.startswith("gw-") or not name.isprintable():
        raise AdminError(msg("model_option_takes_name"))
    if model := gateway.model(name, client.dialect):
        return model
    if refusal := gateway.refusal(name, client.dialect):
        raise AdminError(refusal)
    names = gateway.model_names()
    hint = suggest(name, names, msg("it_has", names=", ".join(names[:8])) if names else msg("add_one_with_setup"))
    raise AdminError(msg("model_not_served", name=name) + " " + hint)


def _usual(gateway: GatewaySource, client: CodingClient, notes: list[str]) -> ServedModel | None:
    """Picks the client's own model where the routing is meant for it, else the default, else whatever is served."""
    own = [model for name in client.own_models() if (model := gateway.model(name, client.dialect))]
    if (
        model := next(filter(client.keeps, own), None)
        or gateway.model(DEFAULT, client.dialect)
        or next(iter(own), None)
    ):
        return model
    for name in gateway.model_names():
        if model := gateway.model(name, client.dialect):
            if refusal := gateway.refusal(DEFAULT, client.dialect):
                notes.append(refusal + " " + msg("agent_asks_instead", title=client.title, name=name))
            else:
                notes.append(msg("no_default_for_agent", title=client.title, name=name))
            return model
    return None

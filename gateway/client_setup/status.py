"""Tests a client's way to a model, a step at a time: its settings, the gateway, the provider."""

from collections.abc import Callable
from pathlib import Path

from gateway.admin.model_gaps import gaps_of
from gateway.admin.served_models import DEFAULT, ModelListing, ServedModel
from gateway.client_setup import SetupProblem
from gateway.client_setup.applied_changes import Applied, AppliedStore, latest_at
from gateway.client_setup.clients import CLIENTS
from gateway.client_setup.clients.base import CodingClient
from gateway.client_setup.files import read_file
from gateway.client_setup.gateway_http import CallFailed, describe_model, fetch_listing, send_test_request
from gateway.client_setup.patches import drifted
from gateway.daemon.lock import live_instance
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.home import Home
from gateway.text import join, msg


def status_of(
    home: Home, client: CodingClient, ask_provider: bool, url: str | None = None, key: str | None = None
) -> Json:
    """Runs each step until one fails. `url` and `key` are what the client is expected to use."""
    status: Json = {"name": client.name, "title": client.title, "installed": client.installed(), "applied": False}
    status |= {
        "url": None,
        "model": None,
        "problem": None,
        "fix": None,
        "steps": [],
        "is_team": False,
        "mcp": False,
        "outdated": None,
        "gaps": [],
    }
    try:
        applied = latest_at(AppliedStore(home).load(client.name), client.folder())
    except SetupProblem as error:
        return status | {"problem": error.problem, "fix": error.fix}
    if applied is None:
        return status
    status |= {"applied": True, "is_team": applied.is_team, "url": applied.url, "model": applied.model}
    status["mcp"] = applied.mcp
    team = f" --url {url or applied.url}" if url or applied.is_team else ""
    again = msg("run_clients_apply", name=client.name, team=team)
    steps: dict[str, Callable[[], str]] = {
        "config": lambda: _config(client, applied, url, key, again),
        "gateway": lambda: _gateway(home, client, applied, again, status),
        **({"provider": lambda: _provider(client, applied)} if ask_provider else {}),
    }
    for name, step in steps.items():
        try:
            result, detail = ("skipped", "") if status["problem"] else ("ok", step())
        except SetupProblem as error:
            result, detail = "failed", error.problem
            status |= {"problem": error.problem, "fix": error.fix}
        status["steps"].append({"name": name, "result": result, "detail": detail})
    return status


def _config(client: CodingClient, applied: Applied, url: str | None, key: str | None, again: str) -> str:
    if url not in (None, applied.url):
        raise SetupProblem(msg("points_elsewhere", actual=applied.url, wanted=url), again)
    if key not in (None, applied.key):
        raise SetupProblem(msg("holds_other_key"), again + " --key KEY")
    for patch in applied.patches:
        for place in drifted(patch, read_file(Path(patch.path)).values()):
            if place not in client.preferences:
                raise SetupProblem(msg("no_longer_as_applied", names=".".join(place), path=patch.path), again)
    for problem, fix in client.obstacles(applied.url, applied.key):
        raise SetupProblem(problem, fix)
    return ", ".join(patch.path for patch in applied.patches)


def _gateway(home: Home, client: CodingClient, applied: Applied, again: str, status: Json) -> str:
    """Also notes in `status` what the agent lacks, and whether its list of models is out of date."""
    try:
        model = describe_model(applied.url, applied.key, applied.model, client.dialect)
        listing = fetch_listing(applied.url, applied.key, client.dialect)
    except CallFailed as error:
        if error.status == 401:
            refused = msg("agent_key_refused", url=applied.url)
            if applied.is_team:
                has_lapsed = "gatewayctl login" in error.said  # every refused key has the same code
                fix = msg("run_login", url=applied.url) if has_lapsed else msg("ask_owner_for_key", again=again)
                raise SetupProblem(join(" ", (refused, error.said)), fix) from None
            raise SetupProblem(refused, again) from None
        if error.status or applied.is_team:
            raise SetupProblem(error.problem, error.fix or msg("mend_or_choose_model", again=again)) from None
        if (instance := live_instance(home)) and instance.url != applied.url:
            raise SetupProblem(msg("gateway_moved", old=applied.url, new=instance.url), again) from None
        raise SetupProblem(error.problem, msg("run_start")) from None
    status["gaps"] = gaps_of(model, listing.models)
    if not applied.asks_gateway:
        _check_window(client, model, applied.window, again)
        if applied.model == DEFAULT and applied.listing and (told := applied.listing.tiers.get("reasoning")):
            _check_window(client, listing.tiers.get("reasoning", told), min(told.window, applied.window), again)
    if _is_outdated(applied, listing):
        status["outdated"] = msg("models_changed_since", title=client.title) + " " + again
    return msg("agent_key_works", url=applied.url, name=model.name)


def _check_window(client: CodingClient, model: ServedModel, assumed: int, again: str) -> None:
    if model.context_window and model.context_window < assumed:
        told = msg("agent_was_told", title=client.title, window=f"{assumed:,}")
        raise SetupProblem(msg("context_window_changed", name=model.name, window=f"{model.window:,}", told=told), again)


def _is_outdated(applied: Applied, listing: ModelListing) -> bool:
    """An agent that asks the gateway for its models holds only the names of its tiers."""
    if applied.listing and applied.asks_gateway:
        return applied.listing.tiers.keys() != listing.tiers.keys()
    return applied.listing != listing


def _provider(client: CodingClient, applied: Applied) -> str:
    try:
        return msg("model_answered", model=send_test_request(applied.url, applied.key, client.dialect, applied.model))
    except CallFailed as error:
        fix = msg("tell_the_owner") if applied.is_team else msg("run_providers_test")
        raise SetupProblem(error.problem, fix) from None


def client_statuses(installation: Installation) -> list[Json]:
    """Returns each client's `name`, `installed`, `applied`, `problem`, `fix` and `gaps`. No provider is called."""
    return [status_of(installation.home, client, ask_provider=False) for client in CLIENTS.values()]

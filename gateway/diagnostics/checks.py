"""Runs all of the doctor's checks on an installation."""

import os
from collections.abc import Callable, Iterable, Iterator

from gateway.admin.errors import AdminError
from gateway.admin.model_gaps import Gap, gaps_at
from gateway.client_setup.status import client_statuses
from gateway.diagnostics.daemon import check_daemon, check_port, check_service
from gateway.diagnostics.finding import Finding
from gateway.diagnostics.providers import check_providers, check_requests
from gateway.diagnostics.search import check_search
from gateway.diagnostics.sso import check_sso
from gateway.diagnostics.storage import check_permissions, check_postgres, check_store, check_tokenizer, check_valkey
from gateway.installation import Installation, open_settings
from gateway.providers.agents.isolation import is_isolated
from gateway.providers.agents.limits import find_program
from gateway.providers.quirks import QUIRK_NAMES
from gateway.settings.document import Settings
from gateway.settings.errors import SettingsError
from gateway.settings.home import Home
from gateway.settings.server import Server
from gateway.store.errors import StoreError
from gateway.store.urls import DATABASE_VARIABLE, STATE_VARIABLE
from gateway.text import msg


def examine(home: Home, offline: bool = False) -> Iterator[Finding]:
    """Yields every check's findings, also after one fails. It takes a home, as an installation may not open."""
    settings, finding = _check_settings(home)
    yield finding
    server = settings.server if settings else Server()
    checks: dict[str, Callable[[], Iterable[Finding]] | None] = {
        "permissions": lambda: check_permissions(home),
        "port": lambda: check_port(home, server),
        "daemon": lambda: check_daemon(home, settings),
        "service": lambda: check_service(home),
        "store": lambda: check_store(home),
        "tokenizer": lambda: check_tokenizer(home, server),
        "providers": (lambda: check_providers(Installation(home), settings, offline)) if settings else None,
        "requests": (lambda: check_requests(Installation(home), settings)) if settings else None,
        "agents": (lambda: _check_clients(Installation(home), settings)) if settings else None,
    }
    if settings and settings.agents:
        checks["programs"] = lambda: _check_programs(settings)
    if settings and settings.search:
        checks["search"] = lambda: check_search(home, settings)
    if settings and settings.sso:
        checks["sso"] = lambda: check_sso(Installation(home), settings, offline)
    if os.environ.get(DATABASE_VARIABLE, "").strip():
        checks["postgres"] = lambda: check_postgres(home, settings)
    if os.environ.get(STATE_VARIABLE, "").strip():
        checks["valkey"] = check_valkey
    if not os.path.isdir(home.path):  # noqa: PTH112 (Path.is_dir raises in a closed folder)
        checks = {name: check for name, check in checks.items() if name in ("port", "postgres", "valkey")}
        if settings:  # they are on a server, and this host has yet to start
            yield Finding("providers", "skipped", msg("no_home_yet"))
    elif finding.result == "problem":
        checks["port"] = None
    for name, check in checks.items():
        try:
            yield from check() if check else [Finding(name, "skipped", msg("check_needs_settings"))]
        except (AdminError, SettingsError, StoreError, OSError) as error:
            fix = msg("remove_quoted_cause")
            yield Finding(name, "problem", msg("check_failed"), fix, str(error))


def _check_settings(home: Home) -> tuple[Settings | None, Finding]:
    try:
        file = open_settings(home, QUIRK_NAMES)
        if file.followed == home.settings or not file.exists():
            home.settings.lstat()
        return file.load(), Finding("settings", "ok", msg("settings_valid", place=file.place))
    except StoreError as error:
        fix = msg("check_store_server", variable=DATABASE_VARIABLE)
        return None, Finding("settings", "problem", msg("settings_store_unusable"), fix, str(error))
    except FileNotFoundError:
        return None, Finding("settings", "warning", msg("no_settings_yet", path=home.path), msg("run_first_setup"))
    except OSError as error:
        fix = msg("point_home_elsewhere")
        return None, Finding("settings", "problem", msg("cannot_be_used", name=home.path, cause=error.strerror), fix)
    except SettingsError as error:
        detail = msg("settings_fault_on_line", line=error.line) if error.line else msg("settings_fault")
        fix = msg("correct_settings", place=file.place)
        return None, Finding("settings", "problem", detail, fix, error.sentence)


def _check_clients(installation: Installation, settings: Settings) -> Iterator[Finding]:
    """Checks the clients on this machine. One that is not set up is no fault, since `run` needs no set-up."""
    clients = [
        client
        for client in client_statuses(installation)
        if client["installed"] or client["applied"] or client["problem"]
    ]
    if not clients:
        yield Finding("agents", "skipped", msg("no_agent_found"))
    for client in clients:
        name = client["name"]
        if client["problem"]:
            yield Finding("agents", "problem", msg("agent_cannot_connect", name=name), client["fix"], client["problem"])
        elif client["outdated"]:
            fix = msg("run_clients_apply", name=name, team="")
            yield Finding("agents", "warning", msg("models_changed_since", title=client["title"]), fix)
        elif client["applied"]:
            yield Finding("agents", "ok", msg("agent_connects", name=name))
        else:
            yield Finding("agents", "skipped", msg("agent_not_applied", name=name))
    gaps: list[Gap] = [*gaps_at(settings), *(gap for client in clients for gap in client["gaps"])]
    for gap in dict.fromkeys(gaps):
        yield Finding("abilities", "warning", gap.detail, gap.command)


def _check_programs(settings: Settings) -> Iterator[Finding]:
    """Checks the programs of the agents that are declared as providers."""
    for name, agent in settings.agents.items():
        if not find_program(agent):
            fix = msg("install_agent", name=name)
            yield Finding("programs", "problem", msg("agent_not_installed", name=name, program=agent.program), fix)
        elif not is_isolated(agent):
            fix = msg("see_isolation")
            yield Finding("programs", "warning", msg("agent_not_isolated", name=name), fix)
        else:
            yield Finding("programs", "ok", msg("agent_isolated", name=name))

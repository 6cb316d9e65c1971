"""Imports another gateway's settings: tells the file's format, adds all that fits in one edit, and lists the rest."""

import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any, get_args

from gateway.admin.budget_holders import set_budget
from gateway.admin.budgets import all_holders
from gateway.admin.errors import AdminError
from gateway.catalog.patterns import matching
from gateway.importers import agentgate, cc_gw, claude_code_router, litellm
from gateway.importers.entries import Entry, parse_document, read_bytes
from gateway.importers.imported_access import ImportedAccess, add_access
from gateway.importers.imported_config import SECRET_SETTINGS, ImportedConfig, Loss, Report
from gateway.importers.litellm.access import read_access
from gateway.importers.litellm.source import ProxySettings
from gateway.importers.litellm.tables import is_database, is_list, read_database, read_lists
from gateway.importers.merge import Merge
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.providers.credentials import split_reference, stored_names
from gateway.settings.document import Settings
from gateway.settings.editing import Table, add_values, key_in, read_back, to_text
from gateway.settings.errors import SettingsError
from gateway.settings.file import RefusedEdit, SettingsFile
from gateway.settings.secrets import Secrets

_SQLITE = b"SQLite format 3\0"


class _NothingToSave(Exception):
    """Leaves an edit without writing."""


def import_file(installation: Installation, path: Path, dry_run: bool = False) -> Json:
    """Imports a file and returns a report, which holds no key. It sends nothing, and never writes to `path`."""
    found, file, secrets = _read_config(path), installation.settings, Secrets(installation.home)

    @cache
    def reveal(reference: str) -> str:
        return next(map(secrets.get, stored_names([reference])), reference)

    with secrets.undoing_on_error(), suppress(_NothingToSave), file.edit() as document:
        settings, before = file.load(), file.document()
        merge = Merge(found, before, settings, reveal)
        merge.run()
        keys = _take_keys(merge.additions)
        _write(file, document, before, merge.additions)
        if dry_run or not merge.additions:
            raise _NothingToSave
        if keys:  # before the settings refer to them, since workers follow the settings at once
            secrets.put(keys, beside=stored_names(settings.key_references))
    _add_team_budgets(installation, found, merge, dry_run)
    _advise(found, settings)
    done = {"added": merge.added, "unchanged": merge.unchanged, "refused": merge.refused, "stored_keys": len(keys)}
    return {"format": found.format, "dry_run": dry_run, **done, **_remarks(found)}


def import_sources(installation: Installation, sources: Sequence[str], config: Path | None, dry_run: bool) -> Json:
    """Imports a file of settings, or else LiteLLM's teams, users and keys, from its database or its lists.

    `config` is LiteLLM's settings file, which is read only for the names of its models and its access groups.
    """
    paths = [Path(source) for source in sources]
    if len(sources) == 1 and is_database(sources[0]):
        tables = read_database(sources[0])
    elif any(map(is_database, sources)):
        raise AdminError("A database holds everything that the lists do. Name it alone.")
    elif len(sources) > 1 or config or is_list(paths[0]):
        tables = read_lists(paths)
    else:
        return import_file(installation, paths[0], dry_run)
    deployments = (
        ProxySettings(Entry(parse_document(read_bytes(config), config)), config).all("model_list") if config else []
    )
    settings = installation.settings.load()
    found = read_access(tables, deployments, settings.routing.routes)
    added, unchanged = add_access(installation, found, dry_run)
    _advise_on_models(found, settings)
    done = {"added": added, "unchanged": unchanged, "refused": [], "stored_keys": 0}
    return {"format": "litellm", "dry_run": dry_run, **done, **_remarks(found)}


def _remarks(found: Report) -> Json:
    left_out = ({"what": what, "why": why, "loss": loss} for what, (why, loss) in found.left_out.items())
    return {
        "not_imported": sorted(left_out, key=lambda one: get_args(Loss).index(one["loss"])),
        "notes": list(dict.fromkeys(found.notes)),
    }


def _advise_on_models(found: ImportedAccess, settings: Settings) -> None:
    listed = dict.fromkeys(name for key in found.keys for name in key.caller.models if "*" not in name)
    targets = {target for chain in settings.routing.routes.values() for target in chain.targets}
    for name in (name for name in listed if name not in targets and not matching(settings.routing.routes, name)):
        why = (
            "No route has this name. Import LiteLLM's settings, and if it is an access group, name them with --config."
        )
        found.skip(f"{name}, in a list of models", why, "model")
    for key in found.keys:
        for name in key.caller.models:
            chain = settings.routing.routes.get(name)
            if chain and (spare := [target for target in chain.targets[1:] if target not in key.caller.models]):
                why = f"A key that lists only some models gets its first target. For failover, also list {spare[0]}."
                found.skip(f"the further targets of {name}, for some keys", why, "model")


def _take_keys(additions: Json) -> dict[str, str]:
    """Puts a reference in the place of each literal key, and returns those keys by the names to store them under."""
    keys: dict[str, str] = {}

    def stored(owner: str, key: str) -> str:
        if split_reference(key)[0] is not None:
            return key
        keys[name := f"{owner}-{os.urandom(4).hex()}"] = key
        return f"secret:{name}"

    tables = [*additions.get("providers", {}).items(), *additions.get("mcp", {}).items()]
    for owner, table in (*tables, ("search", additions.get("search", {}))):
        for setting in SECRET_SETTINGS & table.keys():
            given = table[setting]
            table[setting] = [stored(owner, key) for key in given] if isinstance(given, list) else stored(owner, given)
    return keys


def _add_team_budgets(installation: Installation, found: ImportedConfig, merge: Merge, dry_run: bool) -> None:
    if teams := {holder: budget for holder, budget in found.budgets.items() if holder.startswith("team:")}:
        own = {f"{holder.kind}:{holder.name}": holder.limits.budget for holder in all_holders(installation)}
        for holder, budget in teams.items():
            if merge.is_new_budget(holder, budget, own.get(holder)) and not dry_run:
                set_budget(installation, holder, {"budget": budget.amount, "budget_period": budget.period})


def _write(file: SettingsFile, document: Table, before: Json, additions: Json) -> None:
    """Writes the additions, and reads the text back to check that nothing else has changed."""
    add_values(document, additions)
    if read_back(document) != _joined(before, additions):
        raise AdminError("Nothing can be added to gateway.toml as it is laid out. Give its tables [headers] first.")
    try:
        file.parse(to_text(document).encode())
    except SettingsError as error:
        raise RefusedEdit(error.problem, error.place) from None


def _joined(own: Any, more: Any) -> Any:
    if isinstance(more, list):
        return [*(own if isinstance(own, list) else [own]), *more]
    keys = {key_in(own, name): value for name, value in more.items()}
    return own | {key: _joined(own[key], value) if key in own else value for key, value in keys.items()}


def _advise(found: ImportedConfig, settings: Settings) -> None:
    if found.port != settings.server.port:
        fix = f"To keep the clients' address, stop {found.format} and set port = {found.port} under [server]."
        found.skip("the port", fix)
    for table in (*found.providers.values(), *found.mcp.values(), found.search):
        others = [table[setting] for setting in table if setting in SECRET_SETTINGS and setting != "keys"]
        for kind, variable in map(split_reference, (*table.get("keys", ()), *others)):
            if kind == "env" and not os.environ.get(variable):
                found.notes.append(f"{variable} is not set here. The gateway needs it in its environment.")


def _read_config(path: Path) -> ImportedConfig:
    data = read_bytes(path)
    if data.startswith(_SQLITE):
        if agentgate.recognises(tables := _read_database(path)):
            return agentgate.read(tables)
        raise AdminError(
            f"{path} is a database, but not AgentGate's agentgate.db. For cc-gw, name its config.json; "
            "of claude-code-router, only the config.json of versions 1 and 2 can be read."
        )
    document = parse_document(data, path)
    config = Entry(document if isinstance(document, dict) else None)
    if litellm.recognises(config):
        return litellm.read(config, path)
    for format_ in (claude_code_router, cc_gw):
        if format_.recognises(config):
            found: ImportedConfig = format_.read(config)
            return found
    raise AdminError(
        f"{path} is {'in no known format' if data.strip() else 'empty'}. Name the config.json of cc-gw or "
        "claude-code-router, LiteLLM's YAML file, or AgentGate's agentgate.db."
    )


def _read_database(path: Path) -> Entry:
    """Reads AgentGate's tables. A closed database is opened as immutable, or SQLite would leave files beside it."""
    path = path.resolve()
    in_use = any(Path(f"{path}-{suffix}").exists() for suffix in ("wal", "journal"))
    uri = f"{path.as_uri()}?mode=ro{'' if in_use else '&immutable=1'}"
    try:
        with closing(sqlite3.connect(uri, uri=True, timeout=2)) as database:
            database.row_factory = sqlite3.Row
            database.execute("BEGIN")
            present = {row["name"] for row in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
            names = [name for name in agentgate.TABLES if name in present]
            return Entry({name: [dict(row) for row in database.execute(f"SELECT * FROM {name}")] for name in names})
    except sqlite3.Error as error:
        raise AdminError(f"{path} can't be read ({error}). Quit the program that uses it, and import again.") from None

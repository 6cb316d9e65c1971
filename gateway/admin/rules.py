"""Adding, changing, moving and replacing routing rules, for the gateway or for one endpoint."""

from typing import Any

from gateway.admin.errors import Conflict, NotFound
from gateway.admin.existing_names import existing_names
from gateway.admin.routes import entries_in_force, routing_table
from gateway.admin.routing_entries import rule_warnings, warnings_about
from gateway.admin.settings import set_rules
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.document import Settings
from gateway.settings.editing import as_list, setting_in
from gateway.settings.errors import sentences, suggest
from gateway.settings.file import SettingsFile
from gateway.settings.sections import append_table, move_table
from gateway.text import msg


def put_rule(file: SettingsFile, number: int | None, fields: Json, endpoint: str | None = None) -> Json:
    """Changes a rule, or with no number adds one last. A field that is None is removed, and one not given stays."""
    given = {name: value for name, value in fields.items() if value is not None}
    with file.edit() as document:
        routing = routing_table(document, endpoint)
        key = setting_in(routing, "rules")
        if number is not None:
            rule = _rules(routing, number)[number - 1]
            for name, value in fields.items():
                if value is None:
                    rule.pop(setting_in(rule, name), None)
                elif rule.get(setting_in(rule, name)) != value:
                    rule[setting_in(rule, name)] = value
        else:
            append_table(routing, key, given)
    saved = _rule_entries(settings := file.load(), endpoint)
    if len(saved) < (number or 1):
        raise Conflict(msg("saved_then_removed", name=fields.get("name") or msg("word_rule")))
    entry = saved[(number or 0) - 1]
    return entry | {"warnings": warnings_about(settings, entry)}


def replace_rules(installation: Installation, rules: list[Json], endpoint: str | None = None) -> Json:
    """Replaces all of the rules, and returns them with `warnings` of what is likely a mistake in them."""
    written, settings = set_rules(installation, rules, endpoint), installation.settings.load()
    entries = _rule_entries(settings, endpoint)
    return {"rules": written, "warnings": rule_warnings(settings, entries) + unknown_keys(installation, entries)}


def unknown_keys(installation: Installation, entries: list[Json]) -> list[str]:
    """Returns a warning for each name in the rules' `keys` that no caller has, and none while the store is down."""
    named = [(entry["pattern"], key) for entry in entries for key in entry["when"].get("keys", ())]
    if not (named and (known := existing_names(installation))):
        return []
    return [
        sentences(msg("rule_names_unknown_key", name=rule, key=key), suggest(key, known.keys))
        for rule, key in named
        if key.lower() not in known.keys
    ]


def move_rule(file: SettingsFile, number: int, to: int | None, endpoint: str | None = None) -> Json:
    """Moves a rule, with the comment above it, to another number; or with None removes it. Rules count from 1."""
    with file.edit() as document:
        _rules(routing := routing_table(document, endpoint), number)
        move_table(routing, setting_in(routing, "rules"), number - 1, None if to is None else max(to - 1, 0))
    settings = file.load()
    return {"warnings": rule_warnings(settings, [one for one in _rule_entries(settings, endpoint) if one["takes_all"]])}


def _rule_entries(settings: Settings, endpoint: str | None) -> list[Json]:
    wanted = ("rule", endpoint and endpoint.strip("/ ").lower())
    return [one for one in entries_in_force(settings) if (one["kind"], one["endpoint"]) == wanted]


def _rules(routing: Any, number: int) -> Any:
    rules = as_list(routing.get(setting_in(routing, "rules")))
    if not 1 <= number <= len(rules):
        raise NotFound(msg("no_such_rule", number=number))
    return rules

"""Compares the catalog with the live model list of each provider whose usual key variable is set."""
# ruff: noqa: E402

import os
import sys

from gateway.runtime import patch_for_gevent

patch_for_gevent()  # before requests is imported

import click
import tomlkit

from gateway.admin.providers.key_detection import owner_of, plan_of, variables_holding_keys
from gateway.admin.providers.model_fetch import FetchedModels, fetch_listing
from gateway.catalog.picks import best_match, known_names
from gateway.catalog.presets import Preset, load_preset, preset_names
from gateway.catalog.traits import resolve_traits
from gateway.commands.output import json_option, show
from gateway.neutral.parts import Json
from gateway.providers.credentials import Credentials
from gateway.providers.quirks import QUIRK_NAMES
from gateway.settings.document import parse_settings
from gateway.settings.home import Home
from gateway.settings.providers import Provider
from gateway.settings.secrets import Secrets


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(preset_names()), metavar="[PRESET]...")
@json_option
def main(names: tuple[str, ...], as_json: bool) -> None:
    """Check the catalog against live model lists. It sends no prompt, and writes nothing.

    A variable that several providers share is used only for a preset that you name.
    """
    reports = [check(name, named=bool(names)) for name in names or preset_names()]
    lines = ["\n  ".join([f"{one['preset']}: {one['result']}", *one["notes"]]) for one in reports]
    show(reports, as_json, "\n".join(lines))
    if bad := [one["preset"] for one in reports if one["result"] in ("differs", "failed")]:
        sys.exit(f"The catalog was not confirmed for {', '.join(bad)}. See gateway/catalog/providers/.")


def check(name: str, named: bool) -> Json:
    preset = load_preset(name)
    variables = [variable for variable in variables_holding_keys(name) if named or owner_of(variable) == name]
    if not (variables and preset.urls):
        return {"preset": name, "result": "skipped", "notes": []}
    credentials = Credentials(Secrets(Home.from_environment()).get)
    plan = plan_of(preset, os.environ[variables[0]].strip())
    table = {"keys": [f"env:{variables[0]}"], **({"plan": plan} if plan else {})}
    provider = parse_settings(tomlkit.dumps({"providers": {name: table}}), QUIRK_NAMES).providers[name]
    listing = fetch_listing(provider, credentials)
    if listing.problem:
        return {"preset": name, "result": "failed", "notes": [listing.problem]}
    notes = differences(preset, provider, listing)
    return {"preset": name, "result": "differs" if notes else "agrees", "notes": notes}


def differences(preset: Preset, provider: Provider, listing: FetchedModels) -> list[str]:
    names = [model.name for model in listing.models]
    notes = [f"{name} is not listed." for name in known_names(preset) if not best_match(name, names)]
    for field in ("default_models", "reasoning_models", "background_models"):
        patterns = getattr(preset, field)
        if patterns and not any(best_match(pattern, listing.chat_models or ()) for pattern in patterns):
            notes.append(f"Nothing in {field} matches a listed model.")
    for model in listing.models:
        traits = resolve_traits(model.name, provider.layers)
        for trait, live in model.traits.items():
            if model.chats and (known := getattr(traits, trait)) not in (None, live):
                notes.append(f"{model.name}: {trait} is {live} in the list, and {known} in the catalog.")
    return notes


if __name__ == "__main__":
    main()

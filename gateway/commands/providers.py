"""`gatewayctl providers`: adds, tests, lists and removes providers."""

import copy
from collections.abc import Iterable
from typing import Any

import click
import msgspec

from gateway.admin.errors import AdminError
from gateway.admin.providers import configured
from gateway.admin.providers.presets import PresetEntry, list_presets
from gateway.commands import completion
from gateway.commands.confirming import Edit, edit_options
from gateway.commands.headroom import show_headroom
from gateway.commands.options import given
from gateway.commands.output import json_option, show, show_table, show_warnings, spinner
from gateway.commands.performing import Api, ApiCall, key_itself, perform
from gateway.commands.provider_adding import add
from gateway.commands.provider_limits import limit_options, take_limits
from gateway.commands.provider_options import (
    INFERENCE_PROFILE_HELP,
    base_model_option,
    base_models_by_name,
    forward_header_option,
    typed_keys,
    warn,
)
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.neutral.target import DIALECT_NAMES


@click.group(commands=[add])
def providers() -> None:
    """Add, test, list and remove providers."""


@providers.command("set", context_settings={"allow_extra_args": True})
@click.argument("name", shell_complete=completion.providers)
@click.option("--key", "keys", multiple=True, help="Replaces its keys, in any form that `add` takes. May be repeated.")
@click.option("--default-model", help="Its everyday model. The routing's defaults follow it.")
@base_model_option
@forward_header_option
@click.option("--api-version", help="A version of Azure's older API, in place of /openai/v1.")
@click.option("--inference-profile", help=INFERENCE_PROFILE_HELP)
@limit_options
@edit_options
def set_(
    name: str,
    keys: tuple[str, ...],
    default_model: str | None,
    base_models: tuple[str, ...],
    forward_headers: tuple[str, ...],
    api_version: str | None,
    inference_profile: str | None,
    **options: Any,
) -> None:
    """Change a provider's keys, default model, limits or other settings.

    The headers that you give replace its list. An empty value removes a setting.

    \b
    gatewayctl providers set local --concurrency 2
    gatewayctl providers set openai --per-key --rpm 500
    gatewayctl providers set azure --base-model prod-eu=gpt-4o
    gatewayctl providers set openai --forward-header 'x-trace-*'
    gatewayctl providers set openai --forward-header ''
    """
    from gateway.admin.providers.limit_edits import limit_changes
    from gateway.admin.settings import edit_provider, read_provider

    terms, per_key = take_limits(options)
    settings = {"default_model": default_model, "api_version": api_version, "inference_profile": inference_profile}
    changes: Json = {setting: value or None for setting, value in settings.items() if value is not None}
    if forward_headers:
        changes["forward_headers"] = list(filter(None, forward_headers)) or None
    if base_models:
        changes["models"] = {
            model: {"base_model": base or None} for model, base in base_models_by_name(base_models).items()
        }
    if keys := typed_keys(keys):
        changes["keys"] = list(keys)
    if not (changes or terms):
        raise AdminError(
            "Say what to change: --key, --default-model, a limit, --base-model, --forward-header, --api-version or "
            "--inference-profile."
        )
    edit = Edit(**options)

    def set_here(here: Installation) -> Any:
        limits = limit_changes(read_provider(here, name)["settings"], terms, per_key) if terms else {}
        return edit_provider(here, name, copy.deepcopy(changes) | limits)  # it rewrites the keys

    def set_there(api: Api) -> Any:
        checked = {"keys": list(map(key_itself, keys))} if keys else {}
        if terms:
            checked |= limit_changes(
                api.data(ApiCall("GET /api/v1/providers/<name>", name))["settings"], terms, per_key
            )
        return api.data(ApiCall("PATCH /api/v1/providers/<name>", name, body=changes | checked))

    done = edit.run(set_here, set_there)
    warn(done.get("warnings", []))
    edit.show(done, f"Changed {done['name']}.")


@providers.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the providers, what is left of their limits, and what is cooling down. Keys are never shown."""
    entries = perform(configured.list_providers, ApiCall("GET /api/v1/providers"))
    found = [{field: value for field, value in one.items() if field != "settings"} for one in entries]
    if as_json or not found:
        show(found, as_json, "There is no provider yet. Add one: gatewayctl providers add --help")
        return
    rows = [
        (one["name"], " ".join(map("=".join, one["urls"].items())), _sign_in(one), one["default_model"])
        for one in found
    ]
    show_table(("Name", "URLs", "Keys", "Default model"), rows)
    show_headroom(found)
    cooling = [
        (one["name"], at["what"], f"{at['seconds']} s", at["reason"]) for one in found for at in one["cooldowns"]
    ]
    if cooling:
        click.echo()
        show_table(("Provider", "Cooling", "For", "Why"), cooling, right=("For",))
        click.echo("To end a cooldown now: gatewayctl providers reset NAME")


@providers.command()
@json_option
def presets(as_json: bool) -> None:
    """List the providers that `add` knows by name.

    This is the catalog of this gatewayctl, and the key variables are those of this shell, also with a team's gateway.
    """
    found = list_presets()
    if as_json:
        show(found, as_json)
        return
    rows = [(one.name, one.title, ", ".join(one.dialects), _preset_key(one), ", ".join(one.plans)) for one in found]
    show_table(("Name", "Title", "Dialects", "Key", "Plans"), rows)
    click.echo("\nAdd one: gatewayctl providers add NAME. For any other, also give --url DIALECT=URL.")


@providers.command()
@click.argument("name", shell_complete=completion.providers)
@click.option("--refresh", is_flag=True, help="Fetch the list again first. Your own settings for models are kept.")
@json_option
def models(name: str, refresh: bool, as_json: bool) -> None:
    """List a provider's models, with their limits and capabilities. What is not shown is unknown."""
    if refresh:
        call = ApiCall("POST /api/v1/providers/<name>/refresh", name)
        saved = perform(lambda here: configured.refresh_models(here, name), call)
        warn([*saved["warnings"], *saved.get("notes", ())])
    found = perform(
        lambda here: configured.list_models(here, name), ApiCall("GET /api/v1/providers/<name>/models", name)
    )
    if as_json or not found:
        show(found, as_json, f"No model is known. Ask the provider: gatewayctl providers models {name} --refresh")
    else:
        show_table(("Model", "Context", "Output", "Has", "Lacks"), map(_model_row, found), right=("Context", "Output"))


@providers.command()
@click.argument("name", shell_complete=completion.providers)
@click.option("--model", help="[default: its default model]")
@click.option("--dialect", type=click.Choice(DIALECT_NAMES, False), help="[default: the one used for Claude Code]")
@json_option
def test(name: str, model: str | None, dialect: str | None, as_json: bool) -> None:
    """Check auth, streaming, a tool loop, an image and the prompt cache.

    The requests are real, and take 10,000 to 16,000 input tokens. It fails if a step that should work does not.

    \b
    gatewayctl providers test deepseek --model deepseek-reasoner
    """
    from gateway.admin.model_gaps import Gap  # these load requests
    from gateway.admin.providers.connection_test import ConnectionTest, TestedStep
    from gateway.commands.gaps import gap_lines

    def test_here(here: Installation) -> tuple[str, str, Iterable[TestedStep], list[Gap]]:
        checkup = ConnectionTest(here, name, model, dialect)
        return checkup.target.name, checkup.target.dialect, checkup.run(), checkup.gaps

    def test_there(api: Api) -> tuple[str, str, Iterable[TestedStep], list[Gap]]:
        call = ApiCall("POST /api/v1/providers/<name>/test", name, body=given({"model": model, "dialect": dialect}))
        with spinner("Testing"):
            done = api.data(call)
        steps, gaps = msgspec.convert((done["steps"], done["gaps"]), tuple[list[TestedStep], list[Gap]])
        return done["target"], done["dialect"], steps, gaps

    (target, spoken, running, gaps), steps = perform(test_here, test_there), []
    if not as_json:
        click.echo(f"Testing {target} in the {spoken} dialect.")
    for step in running:
        steps.append(step)
        if not as_json:
            click.echo(f"  {step.name:<12} {step.result:<12} {step.detail}")
    failed = [step for step in steps if step.result == "failed"]
    if as_json:
        show({"target": target, "dialect": spoken, "ok": not failed, "steps": steps, "gaps": gaps}, as_json)
    elif gaps:
        click.echo("\n".join(gap_lines(gaps)))
    if failed:
        raise AdminError(f"{target} failed at {failed[0].name}: {failed[0].detail}")


@providers.command()
@click.argument("name", required=False, shell_complete=completion.providers)
@json_option
def reset(name: str | None, as_json: bool) -> None:
    """End the cooldowns of one provider, or of all."""
    call = ApiCall("DELETE /api/v1/cooldowns")
    if name is not None:
        call = ApiCall("DELETE /api/v1/providers/<name>/cooldowns", name)
    names = perform(lambda here: configured.reset_cooldowns(here, name), lambda api: call(api)["reset"])
    show({"reset": names}, as_json, f"Ended the cooldowns of {', '.join(names)}." if names else "Nothing was cooling.")


@providers.command()
@click.argument("name", shell_complete=completion.providers)
@edit_options
def remove(name: str, **options: Any) -> None:
    """Remove a provider with its stored keys, and take it out of all routing.

    It asks first if a route or rule names it, or if a default or a profile's entry has no other target.
    """
    edit = Edit(**options)
    call = ApiCall("DELETE /api/v1/providers/<name>", name)
    done = edit.run(lambda here: configured.remove_provider(here, name), call, ask=True)
    keys = {0: "", 1: " and its stored key"}.get(done["deleted_keys"], " and its stored keys")
    places = f" It was taken out of {', '.join(done['taken_out_of'])}." if done["taken_out_of"] else ""
    edit.show(done, f"Removed {done['removed']}{keys}.{places}")
    show_warnings(done, edit.as_json)


def _preset_key(preset: PresetEntry) -> str:
    if preset.set_variable:
        return f"{preset.set_variable} (set)"
    ways = [*preset.key_variables[:1], *["cloud sign-in"] * preset.cloud_sign_in]
    return (" or ".join(ways) or "--key") if preset.needs_key else "none needed"


def _sign_in(provider: Json) -> str:
    return f"the host's ({provider['cloud_auth']})" if provider["cloud_auth"] else ", ".join(provider["keys"])


def _model_row(model: Json) -> tuple[object, ...]:
    has, lacks = (
        ", ".join(name for name, known in model["capabilities"].items() if known is wanted) for wanted in (True, False)
    )
    name = f"{model['name']} (default)" if model["default"] else model["name"]
    name += f" = {model['base_model']}" if model["base_model"] else ""
    return name, model["context_window"], model["max_output_tokens"], has, lacks

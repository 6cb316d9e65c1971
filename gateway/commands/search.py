"""`gatewayctl search`: chooses, shows, tests and turns off what serves web searches."""

from typing import Any

import click

from gateway.admin import search as operations
from gateway.admin.errors import AdminError
from gateway.catalog.search_engines import engine_presets
from gateway.commands import terminal
from gateway.commands.confirming import Edit, edit_options
from gateway.commands.options import given
from gateway.commands.output import json_option, show, show_table, show_warnings
from gateway.commands.performing import Api, ApiCall, key_itself, perform
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.errors import suggest
from gateway.text import written
from gateway.usage.money import plain

_HOW_TO_SET = "Turn it on: gatewayctl search set --help"


@click.group()
def search() -> None:
    """Give web search to the models that have none."""


@search.command("set", context_settings={"allow_extra_args": True})
@click.argument("source", default="", metavar="[ENGINE|PROVIDER:MODEL]")
@click.option("--url", help="The engine's address. SearXNG needs it.")
@click.option("--key", help="The key, - to read it from standard input, or env:NAME, file:PATH or cmd:COMMAND.")
@click.option("--max-results", type=int, help="The most results that the model gets from one search.  [default: 8]")
@click.option("--timeout", type=float, metavar="SECONDS", help="For one search.  [default: 15, or 90 for a model]")
@click.option("--price", type=float, metavar="DOLLARS", help="Of 1,000 searches.  [default: the engine's list price]")
@edit_options
def set_(source: str, as_json: bool, dry_run: bool, yes: bool, **options: Any) -> None:
    """Search with searxng, brave, tavily or exa, or with a model that can search.

    A key is stored encrypted. Without --key, the engine's usual variable is used, or the key is asked for. With no
    engine or model, it changes the present one's options.

    \b
    gatewayctl search set searxng --url http://127.0.0.1:8888
    gatewayctl search set brave --key env:BRAVE_API_KEY
    gatewayctl search set gemini:gemini-3-flash
    """
    if click.get_current_context().args:  # click's own message would repeat them, and one may be a key
        raise AdminError("It takes one engine or model. Give a key as --key KEY.")
    edit, changes = Edit(as_json, dry_run, yes), _source(source.strip()) | given(options)
    if changes.get("key") == "-":
        changes["key"] = terminal.read_key()
    elif "key" not in changes and operations.lacks_key(_present(), engine := changes.get("engine", "")):
        found = None if "url" in changes else perform(lambda _: operations.key_in_environment(engine), lambda _: None)
        changes["key"] = found or (terminal.read_key() if terminal.at_terminal() else None)

    def set_there(api: Api) -> Any:
        key = {"key": key_itself(changes["key"])} if changes.get("key") else {}
        return api.data(ApiCall("PATCH /api/v1/search", body=changes | key))

    done = edit.run(lambda here: operations.set_search(here, changes), set_there)
    show(done | {"changes": edit.changes}, as_json, f"{_summary(done)}\nCheck it: gatewayctl search test")
    show_warnings(done, as_json)


@search.command("show")
@json_option
def show_(as_json: bool) -> None:
    """Show what serves web searches. The key is never shown."""
    found = _present()
    show(found, as_json, _summary(found) if found["enabled"] else f"Web search is off. {_HOW_TO_SET}")


@search.command()
@click.argument("query", nargs=-1)
@json_option
def test(query: tuple[str, ...], as_json: bool) -> None:
    """Run one real search, and list its results. It is recorded and charged like a request's."""
    from gateway.admin.search_trial import try_search  # these load requests, which most commands do not need
    from gateway.wiring import build_services

    def test_here(here: Installation) -> Json:
        services = build_services(here, may_download_tokenizer=lambda: False)
        return dict(plain(try_search(here.settings.load(), services, here.actor, " ".join(query))))

    done = perform(test_here, ApiCall("POST /api/v1/search/test", body={"query": " ".join(query)}))
    if as_json or done["ok"]:
        count = len(done["results"])
        show(done, as_json, f"{done['source']} found {count} result{'s' * (count != 1)} in {done['seconds']} s.")
    if not done["ok"]:
        raise AdminError(done["error"])
    if done["results"] and not as_json:
        show_table(("Title", "URL"), [(one["title"], one["url"]) for one in done["results"]])


@search.command()
@edit_options
def off(**options: Any) -> None:
    """Stop searching for models, and delete the engine's stored key."""
    edit = Edit(**options)
    edit.show(edit.run(operations.turn_off_search, ApiCall("DELETE /api/v1/search")), "Web search is off.")


def _present() -> Json:
    return perform(operations.read_search, ApiCall("GET /api/v1/search"))


def _provider_names() -> list[str]:
    return perform(
        lambda here: list(here.settings.load().providers),
        lambda api: [one["name"] for one in api.data(ApiCall("GET /api/v1/providers"))],
    )


def _source(source: str) -> Json:
    if not source or source.lower() in engine_presets():
        return {"engine": source.lower()} if source else {}
    if ":" in source or source.lower() in _provider_names():
        return {"target": source}
    choices = f"Name one of {', '.join(engine_presets())}, or a model as PROVIDER:MODEL."
    raise AdminError(f"There is no such search engine. {suggest(source, engine_presets(), choices)}")


def _summary(found: Json) -> str:
    limits = f"A search gives up to {found['max_results']} results within {found['timeout']:g} seconds"
    if found["target"]:
        return f"Web search is served by the model {found['target']}.\n{limits}."
    key = f" (key: {found['key']})" if found["key"] else ""
    price = f"${written(found['price'])} for 1,000" if found["price"] else "no charge"
    return f"Web search is served by {found['engine']} at {found['url']}{key}.\n{limits}, at {price}."

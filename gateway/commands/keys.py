"""`gatewayctl keys` and `gatewayctl teams`: client keys, their limits, and the budgets that teams share."""

from decimal import Decimal

import click

from gateway.access.caller import dollars
from gateway.access.keys import CLIENT_NAMES
from gateway.admin.budgets import list_teams, set_team
from gateway.admin.key_options import terms_as_json
from gateway.admin.keys import create_key, edit_key, list_keys, revoke_key, rotate_key
from gateway.admin.saved_keys import saved_secret
from gateway.commands.options import budget_options, combine_options, given
from gateway.commands.output import json_option, local_time, show, show_table, show_warnings
from gateway.commands.performing import ApiCall, Remote, perform
from gateway.neutral.parts import Json
from gateway.settings.home import Home

#: The options that both a key and a person have.
access_options = combine_options(
    click.option("--model", "models", metavar="PATTERN", multiple=True, help="Allow only these. May be repeated."),
    click.option("--endpoint", "endpoints", metavar="NAME", multiple=True, help="Allow only these; / is the root."),
    click.option("--agents/--no-agents", default=None, help="Let it run the installed agents.  [default: no]"),
    click.option("--kb", "knowledge_bases", metavar="NAME", multiple=True, help="Grant a knowledge base; * is all."),
    click.option(
        "--provider-ids",
        metavar="PATTERN",
        multiple=True,
        help="Grant files and other things that were made at a provider directly, such as file-abc or 'vs_*'.",
    ),
    click.option("--guard", metavar="mask|block|none", help="The least that the secret guard does with its requests."),
    click.option("--rpm", "requests_per_minute", metavar="N", help="Requests per minute."),
    click.option("--tpm", "tokens_per_minute", metavar="N", help="Tokens per minute, input and output together."),
    click.option("--concurrency", metavar="N", help="Requests at a time."),
    budget_options,
)
_key_options = combine_options(
    click.option("--role", metavar="ROLE", help="client, member, team-admin, read-only or admin.  [default: client]"),
    click.option("--user", metavar="NAME", help="The person whose key it is. It never has more than they have."),
    click.option("--team", metavar="NAME", help="For reports, and for the team's budget."),
    click.option("--tag", "tags", metavar="NAME=VALUE", multiple=True, help="Tag all of its records. May be repeated."),
    click.option("--expires", metavar="WHEN", help="Such as 30d, 12h or 2030-01-31."),
    access_options,
)
_COUNTS = {"requests_per_minute": "requests/min", "tokens_per_minute": "tokens/min", "concurrency": "at a time"}


@click.group()
def keys() -> None:
    """Give each person or program a key of its own, with limits and a budget."""


@keys.command()
@click.argument("name")
@_key_options
@json_option
def create(name: str, as_json: bool, **options: object) -> None:
    """Make a key, and print it this once.

    \b
    gatewayctl keys create ci --model 'deepseek:*' --rpm 60 --budget 20
    """
    terms = given(options)
    there = sending_terms("POST /api/v1/keys", terms=terms | {"name": name})
    _show_secret(perform(lambda here: create_key(here, name, terms), there), as_json)


@keys.command("list")
@click.option("--all", "include_revoked", is_flag=True, help="Include revoked keys.")
@click.option("--user", metavar="NAME", help="Only this person's keys.")
@json_option
def list_(include_revoked: bool, user: str | None, as_json: bool) -> None:
    """List the keys, with what each has spent of its budget."""
    call = ApiCall("GET /api/v1/keys", query={"include_revoked": include_revoked, "user": user})
    found = perform(lambda here: list_keys(here, include_revoked, user), call)
    if as_json or not found:
        show(found, as_json, "There is no client key. Make one: gatewayctl keys create NAME")
    else:
        _show_keys(found)


@keys.command()
@click.argument("name")
@_key_options
@json_option
def edit(name: str, as_json: bool, **options: object) -> None:
    """Change only what is given. The value "none" removes a limit, a list, the team or the expiry.

    \b
    gatewayctl keys edit ci --rpm none --budget 50 --expires 30d
    """
    terms = given(options)
    there = sending_terms("PATCH /api/v1/keys/<name>", name, terms=terms)
    entry = perform(lambda here: edit_key(here, name, terms), there)
    if as_json:
        show(entry, as_json)
    else:
        _show_keys([entry])
    show_warnings(entry, as_json)


@keys.command()
@click.argument("name")
@json_option
def rotate(name: str, as_json: bool) -> None:
    """Replace a key's secret. It keeps its limits and its history."""
    from gateway.client_setup.applied_changes import AppliedStore  # heavy: it loads the editors and a dialect

    entry = perform(lambda here: rotate_key(here, name), ApiCall("POST /api/v1/keys/<name>/rotate", name))
    _show_secret(entry, as_json)
    home = Home.from_environment()
    for client in () if as_json else CLIENT_NAMES:
        applied = AppliedStore(home).load(client) if saved_secret(home, client) == entry["key"] else []
        if any(not one.is_team for one in applied):
            advice = f"The settings of {client} still hold the old secret. Run: gatewayctl clients apply {client}"
            click.echo(advice, err=True)


@keys.command()
@click.argument("name")
@json_option
def revoke(name: str, as_json: bool) -> None:
    """End a key for good. Its name can't be used again."""
    entry = perform(lambda here: revoke_key(here, name), ApiCall("DELETE /api/v1/keys/<name>", name))
    show(entry, as_json, f"Revoked {entry['name']}.")


def sending_terms(route: str, *names: str, terms: Json) -> Remote:
    """Returns the call that sends a command's limits, grants and budget in the API's types."""
    return lambda api: api.data(ApiCall(route, *names, body=terms_as_json(terms)))


def _show_secret(entry: Json, as_json: bool) -> None:
    """Prints a new key. It alone goes to standard output, so that a script can capture it."""
    if not as_json:
        click.echo(f"The key of {entry['name']}. Copy it now, as it is not shown again:", err=True)
    show(entry, as_json, entry["key"])
    show_warnings(entry, as_json)


def _show_keys(entries: list[Json]) -> None:
    has_users = any(key["user"] for key in entries)
    rows = [
        (
            key["name"],
            f"...{key['hint']}",
            _status(key),
            key["role"],
            *([key["user"]] if has_users else []),
            key["team"],
            key["expires_at"] and local_time(key["expires_at"]),
            limits_in_words(key),
            spending_in_words(key),
        )
        for key in entries
    ]
    user_column = ["User"] if has_users else []
    show_table(("Name", "Key", "Status", "Role", *user_column, "Team", "Expires", "Limits", "Budget"), rows)


def _status(key: Json) -> str:
    if not (blocker := key.get("blocked_by")):
        return str(key["status"])
    whose = {"key": "its budget", "gateway": "the gateway's budget"}.get(blocker["kind"])
    until = f" until {local_time(blocker['resets_at'])}" if blocker["resets_at"] else ""
    return "blocked by " + (whose or f"the budget of {blocker['kind']} {blocker['name']}") + until


def spending_in_words(holder: Json) -> str:
    """Sums up the budget of a key, a person or a team, or else what it has spent this month."""
    if holder["budget"]:
        return budget_in_words(holder["budget"])
    spent = holder.get("spent_this_month")
    return f"none; {dollars(Decimal(str(spent)))} this month" if spent else ""


def limits_in_words(key: Json) -> str:
    """Sums up the limits and grants of a key or a person."""
    counts = [f"{key[field]:,} {unit}" for field, unit in _COUNTS.items() if key[field]]
    counts += [f"bases {', '.join(key['knowledge_bases'])}"] if key["knowledge_bases"] else []
    counts += [f"provider ids {', '.join(key['provider_ids'])}"] if key["provider_ids"] else []
    counts += [f"tag {name}={value}" for name, value in key.get("tags", {}).items()]
    counts += [f"guard {key['guard']}"] if key["guard"] else []
    counts += ["runs agents"] if key["agents"] else []
    return "; ".join(
        [*counts, *(f"{field} {', '.join(key[field])}" for field in ("models", "endpoints") if key[field])]
    )


def budget_in_words(budget: Json | None) -> str:
    if budget is None:
        return ""
    spent, amount = (
        "?" if budget[name] is None else dollars(Decimal(str(budget[name]))) for name in ("spent", "amount")
    )
    return f"{spent} of {amount} {budget['period']}, {budget['action']}s"


@click.group()
def teams() -> None:
    """Let the keys of a team share a budget."""


@teams.command("set")
@click.argument("name")
@budget_options
@json_option
def set_(name: str, as_json: bool, **options: object) -> None:
    """Set a team's budget, or remove it with --budget none.

    \b
    gatewayctl teams set search --budget 500 --budget-action warn
    """
    terms = given(options)
    there = sending_terms("PUT /api/v1/teams/<name>", name, terms=terms)
    entry = perform(lambda here: set_team(here, name, terms), there)
    show(entry, as_json, f"{entry['name']}: {budget_in_words(entry['budget']) or 'no budget'}.")
    show_warnings(entry, as_json)


@teams.command("list")
@json_option
def list_budgets(as_json: bool) -> None:
    """List the teams, with what each has spent of its budget."""
    found = perform(list_teams, ApiCall("GET /api/v1/teams"))
    if as_json or not found:
        show(found, as_json, "There is no team. Put a key in one: gatewayctl keys edit NAME --team TEAM")
    else:
        columns = ("keys", "users") if any(team["users"] for team in found) else ("keys",)
        rows = [
            (team["name"], spending_in_words(team), *(", ".join(team[column]) for column in columns)) for team in found
        ]
        show_table(("Name", "Budget", *map(str.title, columns)), rows)

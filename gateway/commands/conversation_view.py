"""Prints a conversation of the log."""

import click

from gateway.commands.output import show_table
from gateway.commands.record_views import dollars, miss_in_words, record_row
from gateway.neutral.parts import Json
from gateway.usage.record import storable

_NUMBERS = ("Input", "Cached", "Output", "Cost")


def print_conversation(found: Json) -> None:
    total = found["total"]
    facts = {
        "Conversation": found["id"],
        "Turns": f"{found['turn_count']:,}, of which {found['failed_turn_count']:,} failed",
        **({"Searches": f"{found['search_count']:,}, included in the cost"} if found["search_count"] else {}),
        "Cost": dollars(total["cost"], bool(total["incomplete_charges"])),
        "Context": f"up to {found['largest_context']:,} tokens",
        "Cache": f"read in {found['cache_hits']:,} turns, for {total['hit_rate'] or 0:.1%} of all input",
        "Targets": ", ".join(f"{target} ({count:,})" for target, count in found["targets"].items()) or "none",
        "Changes": f"{found['target_change_count']:,} of target",
    }
    for label, value in facts.items():
        click.echo(f"{label:<14}{storable(value, len(value))}")
    click.echo()
    show_table(("Turn", "Time", "ID", "Status", "Target", *_NUMBERS, "Note"), map(_row, found["turns"]), right=_NUMBERS)
    if found["next"]:
        click.echo(f"\nFor earlier turns, add: --before {found['next']}")


def _row(turn: Json) -> tuple[object, ...]:
    when, name, status, requested, target, *numbers, _, note = record_row(turn, None)
    moved = turn["previous_target"] and f"Moved from {turn['previous_target']}."
    notes = (moved, turn["cache_miss"] and miss_in_words(turn["cache_miss"]), note)
    number = turn["number"] or "search"
    return number, when, name, status, target or requested, *numbers, " ".join(map(str, filter(None, notes)))

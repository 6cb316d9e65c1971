"""Puts what happened to one request in order, and itemizes its cost, for the request's page."""

from decimal import Decimal
from typing import Literal, NamedTuple

from gateway.admin.logs import charge_lines
from gateway.neutral.parts import Json
from gateway.usage.money import ZERO


class TimelineEntry(NamedTuple):
    """One entry of a request's timeline. Its times count from the request's arrival."""

    kind: Literal["passed_over", "wait", "attempt", "changes", "join", "cache_hit", "end"]
    #: None where the record has no time for it.
    started_ms: float | None
    duration_ms: float | None
    #: The part of the exported record that it is about.
    subject: Json


def timeline(record: Json) -> list[TimelineEntry]:
    """Returns the steps in order. The record's repairs have no times, and follow the attempt that they were for."""
    attempts = [{**attempt, "number": number} for number, attempt in enumerate(record["attempts"], 1)]
    answering = next((one for one in reversed(attempts) if not one.get("purpose")), None)
    changes = [TimelineEntry("changes", None, None, record)] if record["degradations"] else []
    groups = [[TimelineEntry("wait", wait["started_ms"], wait["duration_ms"], wait)] for wait in record["waits"]]
    for attempt in attempts:
        began, took = attempt.get("started_ms", 0), attempt["duration_ms"]
        groups.append([TimelineEntry("attempt", began, took, attempt), *(changes if attempt is answering else ())])
        if join := attempt.get("join"):
            groups[-1].append(TimelineEntry("join", began + took, None, join))
    groups.sort(key=lambda group: (group[0].started_ms or 0, group[0].kind == "wait"))
    return [
        *(TimelineEntry("passed_over", None, None, one) for one in record["passed_over"]),
        *(step for group in groups for step in group),
        *([TimelineEntry("cache_hit", record["first_token_ms"], None, record)] if record["cached_from"] else ()),
        *(() if answering else changes),
        TimelineEntry("end", record["duration_ms"], None, record),
    ]


def itemized(charge: Json) -> Json:
    """Returns a charge with its `lines`, and the `rest` of its cost that they do not account for."""
    lines = charge_lines(charge)
    listed = sum((Decimal(str(line["cost"] or 0)) for line in lines), ZERO)
    is_computed = charge["cost"] is not None and charge.get("source") != "provider"
    return {**charge, "lines": lines, "rest": Decimal(str(charge["cost"])) - listed if is_computed else ZERO}

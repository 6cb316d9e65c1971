"""Checks the period and the filters that reports and the log share."""

import time
from collections.abc import Collection, Mapping, Sequence
from datetime import tzinfo
from typing import Any

from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.admin.errors import AdminError
from gateway.neutral.tags import MAX_TAGS, BadTag, read_tag, tag_name
from gateway.text import msg
from gateway.usage.periods import END_OF_TIME, MOMENT_FORMS, ZONE_FORMS, read_moment, read_zone
from gateway.usage.record import MAX_NAME_LENGTH, storable
from gateway.usage.selection import NAMES, Scope, Selection

#: Text by the name of its filter, as a command line or a query string gives it. None stands for no filter.
#: `tag` may have several texts, and `seen_by` adds a caller.
Filters = Mapping[str, Any]

USAGE_FILTERS = ("since", "until", "time_zone", *NAMES, "tag")
#: In the log, `model` also matches the name that the client asked for, and `target` is what `model` is in a report.
LOG_FILTERS = (*USAGE_FILTERS, "status", "target")
#: A filter that no user gives: the caller who will see the records.
_VIEWER = "viewer"
STATUSES = ("ok", "error", "aborted")


class BadField(AdminError):
    """A value that can't be used, with the name under which it was given."""

    def __init__(self, field: str, value: object, advice: str) -> None:
        shown = storable(str(value), 80)
        what = msg("filter_cannot_be", field=field, value=shown) if shown else msg("field_is_empty", field=field)
        super().__init__(what + " " + advice, field)


def visible_to(caller: Caller, selection: Selection) -> Selection:
    """Narrows a selection to the records that the caller may see. Every reader of records goes through here.

    The right `read` sees all. A member sees their person's records, and a team's admin those of their teams too.
    Any other key sees its own, and is refused if it asks for another's.
    """
    if caller.may("read"):
        return selection
    teams = caller.managed_teams
    if caller.user and caller.may("own"):
        return replace(selection, scope=Scope(user=caller.user, teams=teams))
    if teams:  # outside its team, a name that an earlier key had may be on that key's records
        return replace(selection, scope=Scope(key=None if caller.records_since else caller.name, teams=teams))
    if selection.key not in (None, caller.name):
        caller.require("read")
    since = caller.records_since
    return replace(selection, key=caller.name, since=max(selection.since, since), not_before=since)


def seen_by(caller: Caller, filters: Filters | None = None) -> Filters:
    """Returns filters whose selection is narrowed by `visible_to`."""
    return {**(filters or {}), _VIEWER: caller}


def select(filters: Filters, allowed: Collection[str]) -> tuple[Selection, tzinfo | None]:
    """Checks filters, and returns their selection and their time zone, which is None for the machine's own."""
    given = {name: text.strip() for name, text in filters.items() if text is not None and name not in (_VIEWER, "tag")}
    for name in given:
        choose("filter", name, allowed)
    zone, now = _zone(given.pop("time_zone", None)), time.time()
    since = _moment("since", given.pop("since"), zone, now) if "since" in given else 0
    until = _moment("until", given.pop("until"), zone, now) if "until" in given else END_OF_TIME
    if until <= since and filters.get("until"):
        raise BadField("until", filters["until"], msg("must_follow_since"))
    names: dict[str, Any] = {name: _filter(name, text) for name, text in given.items()}
    if "target" in names:
        if "model" in names:
            raise AdminError(msg("model_or_target"), "target")
        names["model"] = names.pop("target")
    elif "model" in names and "target" in allowed:
        names["or_requested"] = True
    selection = Selection(since=since, until=until, tags=_tags(filters.get("tag")), **names)
    return visible_to(filters[_VIEWER], selection) if _VIEWER in filters else selection, zone


def choose(field: str, value: str, choices: Collection[str]) -> str:
    if (choice := value.strip().lower()) not in choices:
        raise BadField(field, value, msg("choose_from", names=", ".join(choices)))
    return choice


def check_limit(limit: int, most: int) -> None:
    if not 1 <= limit <= most:
        raise BadField("limit", limit, msg("write_whole_number", most=most))


def _zone(text: str | None) -> tzinfo | None:
    try:
        return None if text is None else read_zone(text)
    except ValueError:
        raise BadField("time_zone", text, msg("write_one_of_forms", forms=ZONE_FORMS)) from None


def _moment(field: str, text: str, zone: tzinfo | None, now: float) -> float:
    try:
        return read_moment(text, zone, now, end=field == "until")
    except ValueError:
        raise BadField(field, text, msg("write_one_of_forms", forms=MOMENT_FORMS)) from None


def _tags(given: str | Sequence[str] | None) -> tuple[tuple[str, str | None], ...]:
    """Reads each `name=value`, or a name alone, which stands for any value."""
    texts = [given] if isinstance(given, str) else given or ()
    if len(texts) > MAX_TAGS:
        raise AdminError(msg("too_many_tags", most=MAX_TAGS), "tag")
    try:
        return tuple(read_tag(text) if "=" in text else (tag_name(text), None) for text in texts)
    except BadTag as fault:
        raise AdminError(fault.args[0], "tag") from None


def _filter(name: str, text: str) -> str:
    """The text as a record would hold it."""
    if not text:
        raise BadField(name, text, msg("give_filter_name"))
    if name == "status":
        return choose(name, text, STATUSES)
    text = storable(text, 2 * MAX_NAME_LENGTH)
    if name == "endpoint":
        return f"/{text.strip('/').lower()}"
    return text.lower() if name in ("provider", "key", "user", "team") else text

"""Lists what an edit of the settings changes, in the user's terms, and decides whether it needs a confirmation."""

from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import Struct

from gateway.settings.errors import SettingsError, folded
from gateway.text import msg, written

Action = Literal["added", "changed", "removed"]
Kind = Literal[
    "provider", "stored_key", "route", "default", "rule", "refusal", "endpoint", "profile", "setting",
    "knowledge_base", "document", "grant",
]  # fmt: skip

_NOUNS = {"stored_key": msg("stored_key"), "knowledge_base": msg("knowledge_base"), "grant": msg("access_of_key")}


_ROUTING = ("routes", "defaults", "rules", "refused")
#: Sections whose tables are things with names of the user's own.
_NAMED: dict[str, Kind] = {"providers": "provider", "endpoints": "endpoint", "profiles": "profile"}
_SHOWN_CHARACTERS = 500


class _ComparedItem(NamedTuple):
    """One thing in a document. `value` is compared, and `shown` is what may be shown of it."""

    kind: Kind
    name: str
    value: object
    shown: str | None = None
    profile: str | None = None
    endpoint: str | None = None


class Change(Struct, frozen=True):
    """One thing that an edit adds, changes or removes. It never holds a secret."""

    action: Action
    kind: Kind
    name: str
    #: The saved profile and the endpoint that it belongs to, if any.
    profile: str | None = None
    endpoint: str | None = None
    #: What it held and what it holds afterwards, where that can be shown.
    before: str | None = None
    after: str | None = None
    #: What follows from it, as a sentence.
    note: str | None = None
    #: Whether it destroys something that the user did not ask to lose, so that the edit must be confirmed.
    loss: bool = False

    def __str__(self) -> str:
        place = f" of the endpoint {self.endpoint}" if self.endpoint else ""
        place += f" in the profile {self.profile}" if self.profile else ""
        values = " -> ".join(filter(None, (self.before, self.after)))
        text = f"{self.action} {_NOUNS.get(self.kind, self.kind)} {self.name}{place}"
        return text + (f": {values}" if values else "") + (f". {self.note}" if self.note else "")


class EditStopped(Exception):
    """An edit ended before it saved anything. `changes` are what it would have done."""

    def __init__(self, changes: Sequence[Change]) -> None:
        super().__init__("; ".join(str(one).removesuffix(".") for one in sorted(changes, key=lambda it: not it.loss)))
        self.changes = list(changes)


class DryRun(EditStopped):
    """The edit was only to be previewed."""


class Unconfirmed(EditStopped):
    """The edit needs a confirmation. Run it again with `token` to confirm exactly these changes."""

    @property
    def token(self) -> str:
        """Names this list of changes."""
        return _token(self.changes)


class Review:
    """Decides whether an edit is saved, and keeps its changes for the front door to show.

    `confirmed` is True for whatever the edit changes, or the token of the changes that the user has seen. With `ask`,
    every edit needs a confirmation; otherwise only one with a loss does.
    """

    def __init__(self, dry_run: bool = False, confirmed: bool | str = False, ask: bool = False) -> None:
        self.dry_run, self.confirmed, self.ask = dry_run, confirmed, ask
        #: The changes that were let through.
        self.changes: list[Change] = []

    def check(self, changes: Sequence[Change]) -> None:
        """Raises DryRun or Unconfirmed unless the edit may go ahead. Call it just before anything is saved."""
        if self.dry_run:
            raise DryRun(changes)
        needs_answer = self.ask or isinstance(self.confirmed, str) or any(change.loss for change in changes)
        if changes and needs_answer and self.confirmed not in (True, _token(changes)):
            raise Unconfirmed(changes)
        self.changes += changes


def _token(changes: Sequence[Change]) -> str:
    return sha256(msgspec.json.encode(changes)).hexdigest()[:20]


def changes_between(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[Change]:
    """Returns what differs between two documents, of which the first may be invalid.

    Only routing and prices are shown with their values, since any other setting may be a secret.
    """
    old, new = _entries(before), _entries(after)
    changes, whole = [], set()
    for identity in {**old, **new}:
        was, now = old.get(identity), new.get(identity)
        entry = now or was
        assert entry is not None
        if was and now and was.value == now.value:
            continue
        if entry.kind == "provider":
            whole.add(_setting_name("providers", entry.name))
        if entry.kind == "setting" and entry.name.rpartition(".")[0] in whole:
            continue
        action: Action = "changed" if was and now else "added" if now else "removed"
        held, holds = (one.shown[:_SHOWN_CHARACTERS] if one and one.shown else None for one in (was, now))
        note = _consequence(entry, after) if action == "removed" else None
        changes.append(Change(action, entry.kind, entry.name, entry.profile, entry.endpoint, held, holds, note))
    return changes + list(_reordered_rules(old, new))


def _consequence(removed: _ComparedItem, after: Mapping[str, Any]) -> str | None:
    if removed.profile or removed.endpoint:
        return None
    defaults = _table(after, "defaults")
    if removed.kind == "default" and removed.name == "completion" and not _table(defaults).get("fallback"):
        return msg("default_then_404")
    if removed.kind in ("route", "refusal") and (defaults or _table(after, "routes")):
        return msg("names_then_fall_through")
    return None


def _reordered_rules(old: Mapping[object, _ComparedItem], new: Mapping[object, _ComparedItem]) -> Iterator[Change]:
    kept = [[one for key, one in it.items() if one.kind == "rule" and key in old and key in new] for it in (old, new)]
    for place in dict.fromkeys((rule.profile, rule.endpoint) for rule in kept[0]):
        was, now = (", ".join(one.name for one in rules if (one.profile, one.endpoint) == place) for rules in kept)
        if was != now:
            yield Change("changed", "setting", "rules", *place, was, now)


def _entries(document: Mapping[str, Any]) -> dict[object, _ComparedItem]:
    entries: dict[object, _ComparedItem] = {}
    for entry in _walk(_table(document)):
        identity: tuple[object, ...] = (entry.kind, entry.name.lower(), entry.profile, entry.endpoint)
        while identity in entries:  # rules can share a name
            identity += (None,)
        entries[identity] = entry
    return entries


def _walk(document: Mapping[str, Any]) -> Iterator[_ComparedItem]:
    for name, table in _named(document, "providers"):
        yield _ComparedItem("provider", name, None)
        for key, one in _table(table).items():
            yield _ComparedItem(
                "setting", _setting_name("providers", name, key), one, _rates(one) if key == "price" else None
            )
        for model, traits in _named(table, "models", lower=False):
            if price := _table(traits, "price"):
                yield _ComparedItem(
                    "setting", _setting_name("providers", name, "models", model, "price"), price, _rates(price)
                )
    yield from _routing(document, None, None)
    for name, table in _named(document, "endpoints"):
        own = {key: value for key, value in _table(table).items() if key not in _ROUTING}
        yield _ComparedItem("endpoint", name, own, _options(own))
        yield from _routing(table, None, name)
    for name, profile in _named(document, "profiles"):
        yield _ComparedItem("profile", name, None)
        yield from _routing(profile, name, None)
        for endpoint, table in _named(profile, "endpoints"):
            yield from _routing(table, name, endpoint)
    for section in (section for section in document if section not in (*_ROUTING, *_NAMED)):
        yield from (
            _ComparedItem("setting", _setting_name(section, key), one) for key, one in _table(document, section).items()
        )


def _routing(table: object, profile: str | None, endpoint: str | None) -> Iterator[_ComparedItem]:
    def entry(kind: Kind, name: str, shown: str) -> _ComparedItem:
        return _ComparedItem(kind, name.strip(), shown, shown, profile, endpoint)

    for rule in map(_table, _listed(_table(table).get("rules", []))):
        conditions = _options({key: value for key, value in rule.items() if key not in ("name", "to")})
        name = str(rule.get("name") or rule.get("scene") or f"({conditions or '*'})")
        yield entry("rule", name, _chain(rule.get("to")) + (f" [{conditions}]" if conditions else ""))
    yield from (entry("route", name, _chain(one)) for name, one in _named(table, "routes", lower=False))
    yield from (entry("default", kind, _chain(one)) for kind, one in _table(table, "defaults").items())
    for name, why in _named(table, "refused", lower=False):
        yield _ComparedItem("refusal", name, why, None, profile, endpoint)


def _chain(chain: object) -> str:
    table = _table(chain) if isinstance(chain, Mapping) else {"targets": chain}
    targets = ", ".join(map(str, _listed(table.pop("targets", []))))
    return f"{targets} ({_options(table)})" if table else targets


def _options(table: Mapping[str, Any]) -> str:
    def text(value: object) -> str:
        return f"({_options(value)})" if isinstance(value, Mapping) else written(value)

    return "; ".join(f"{name} = {', '.join(map(text, _listed(table[name])))}" for name in sorted(table))


def _rates(price: object) -> str:
    """A price's numbers. Text has no place in one, and is left out."""
    return ", ".join(
        f"{name} ({_rates(value)})" if isinstance(value, Mapping) else f"{name} = {written(value)}"
        for name, value in _table(price).items()
        if isinstance(value, (Mapping, int, float))
    )


def _setting_name(*place: str) -> str:
    return SettingsError("", place).sentence  # which hides a name that looks like a key


def _table(value: object, *place: str) -> dict[str, Any]:
    """The table at a place, with its settings in their usual spelling. Anything else counts as an empty table."""
    table = {folded(name): item for name, item in value.items()} if isinstance(value, Mapping) else {}
    return _table(table.get(place[0]), *place[1:]) if place else table


def _named(table: object, section: str, lower: bool = True) -> list[tuple[str, Any]]:
    part = _table(table).get(section)
    items = part.items() if isinstance(part, Mapping) else ()
    return [(name.strip().lower() if lower else name.strip(), value) for name, value in items]


def _listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]

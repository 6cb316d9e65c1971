"""The settings as one document over HTTP: with a mask over each value that the API hides, and back from it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import tomlkit

from gateway.admin.errors import AdminError, HostOnly
from gateway.admin.masked_comments import has_hidden_comments, hide_comments, restore_comments
from gateway.admin.settings import HIDDEN, HIDDEN_KEY, hide_secrets
from gateway.admin.settings_document import apply_document
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.redaction import holds_key
from gateway.settings.errors import SettingsError, folded
from gateway.settings.file import plain_values, text_of
from gateway.text import msg

Place = tuple[str | int, ...]


def export_masked(installation: Installation) -> Json:
    """Returns the settings with secrets and comments masked. If they still seem to hold a key, they are refused."""
    file = installation.settings
    version, data = file.version(), file.read()
    file.parse(data)
    document = tomlkit.parse(text_of(data))
    for place, (mask, _) in _hidden(plain_values(data)).items():
        _put(document, place, mask)
    text = hide_comments(tomlkit.dumps(document), installation.home)
    for number, line in enumerate(text.split("\n"), 1):
        if holds_key(line, random_length=None):
            raise HostOnly(msg("line_holds_key", number=number) + " " + msg("do_it_on_host"))
    return {"version": version, "document": text}


def apply_masked(installation: Installation, data: bytes, name: str, version: str | None, dry_run: bool) -> Json:
    """Does as `apply_document`, and keeps the present value or comment wherever the document has its mask."""
    file, given = installation.settings, {}
    with suppress(SettingsError, ValueError, RecursionError):  # `apply_document` names the fault
        given = plain_values(data)
    masks = {place: value for place, value in _leaves(given) if _is_mask(value)}
    if masks:
        document, hidden = tomlkit.parse(text_of(data)), _hidden(file.document())
        for place, value in masks.items():
            mask, held = hidden.get(place, (None, None))
            if value != mask:
                raise AdminError(
                    f"{name}: {SettingsError('', place).sentence}: " + msg("mask_is_no_value", hidden=HIDDEN)
                )
            _put(document, place, held)
        data = tomlkit.dumps(document).encode()
    if given and has_hidden_comments(text := text_of(data)):
        data = restore_comments(text, text_of(file.read()), installation.home).encode()
    if policy := installation.edit_policy:  # also for a dry run, and before any stored key is looked up
        policy.note_supplied(given)
        before = file.load()
        with suppress(SettingsError):
            policy.check(before, file.parse(data))
    return apply_document(installation, data, name, version, dry_run)


def _is_mask(value: object) -> bool:
    return isinstance(value, str) and bool(HIDDEN in value or HIDDEN_KEY.fullmatch(value))


def _hidden(document: Json) -> dict[Place, tuple[object, object]]:
    """Returns the mask and the value at each place that the API does not show."""
    shown, hidden = hide_secrets(document), dict[Place, tuple[object, object]]()
    for place, value in _leaves(document):
        if (seen := _at(shown, place)) not in (value, str(value).strip()):
            hidden[place] = (seen if _is_mask(seen) else HIDDEN, value)
    return hidden


def _leaves(document: Json) -> Iterator[tuple[Place, object]]:
    waiting: list[tuple[Place, Any]] = [((), document)]
    while waiting:
        place, value = waiting.pop()
        if isinstance(value, (dict, list)):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            waiting += [((*place, step), item) for step, item in items]
        else:
            yield place, value


def _at(shown: Any, place: Place) -> object:
    """Returns what is shown at a place, where names have their usual spelling. All within a mask is masked."""
    for step in place:
        if isinstance(shown, dict) and isinstance(step, str):
            shown = next((shown[name] for name in (step, step.strip().lower(), folded(step)) if name in shown), HIDDEN)
        elif isinstance(shown, list) and isinstance(step, int):
            shown = shown[step]
        else:
            return HIDDEN
    return shown


def _put(table: Any, place: Place, value: object) -> None:
    for step in place[:-1]:
        table = table[step]
    table[place[-1]] = value

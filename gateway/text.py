"""Messages that the console can translate: English text that also carries a stable id and its arguments."""

import tomllib
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Any

ENGLISH: dict[str, str] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


class Translatable(str, Enum):  # type: ignore[misc, unused-ignore]  # noqa: UP042
    """A string of English that remembers how it was made. `msg`, `join` and `+` make one.

    An f-string or a string method gives plain English. The class is an enumeration without members
    because msgspec encodes no other subclass of `str`.
    """

    _value_: str
    #: Empty for a sequence of texts, whose parts are the values of `arguments`.
    id: str
    arguments: dict[str, str]

    def __add__(self, other: str) -> str:
        return join("", (self, other))

    def __radd__(self, other: str) -> str:
        return join("", (other, self))

    def __str__(self) -> str:
        return self  # so that it outlasts `str(error)`

    def __format__(self, spec: str) -> str:
        return format(self._value_, spec)

    def format(self, /, *args: object, **kwargs: object) -> str:
        """Keeps a message that has no placeholders left, since marshmallow formats every error text."""
        formatted = self._value_.format(*args, **kwargs)
        return self if formatted == self else formatted

    def __repr__(self) -> str:
        return repr(self._value_)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _make, (self._value_, self.id, self.arguments)


def msg(message_id: str, /, **arguments: object) -> str:
    """Returns the English that `text.toml` has for the id, filled in. An argument may itself be a message.

    Write the id as a literal, so that Babel finds it.
    """
    texts = {name: str(value) for name, value in arguments.items()}
    return _make(ENGLISH[message_id].format_map(texts), message_id, texts)


def join(separator: str, texts: Iterable[str]) -> str:
    """Joins as `separator.join(texts)` does, and keeps the messages among the texts translatable."""
    parts = [part for text in texts for part in (separator, text)][1:]
    return _make("".join(parts), "", {str(place): part for place, part in enumerate(parts) if part})


def rewrite(text: str, change: Callable[[str], str]) -> str:
    """Applies `change`, such as the masking of secrets, to a text and to each of its arguments.

    The result is plain English if the change reaches beyond the arguments, so no translation shows what it removed.
    """
    changed = change(text)
    if changed == text:
        return text
    if not isinstance(text, Translatable):
        return changed
    arguments, expected = {name: rewrite(old, change) for name, old in text.arguments.items()}, text._value_
    for name, new in arguments.items():
        expected = expected.replace(text.arguments[name], new)
    return _make(expected, text.id, arguments) if expected == changed else changed


def without_full_stop(text: str) -> str:
    """Removes the full stop from the end of a text's English. A translation keeps its own."""
    shorter = text.removesuffix(".")
    return _make(shorter, text.id, text.arguments) if isinstance(text, Translatable) else shorter


def pack(value: Any) -> Any:
    """Returns lists and dicts with each message in them as a dict, which `unpack` reads in another process."""
    if isinstance(value, Translatable):
        return {"message_id": value.id, "english": value._value_, "arguments": pack(value.arguments)}
    if isinstance(value, dict):
        return {name: pack(inner) for name, inner in value.items()}
    return [pack(inner) for inner in value] if isinstance(value, list | tuple) else value


def unpack(value: Any) -> Any:
    """Restores the messages in what `pack` returned."""
    if not isinstance(value, dict):
        return [unpack(inner) for inner in value] if isinstance(value, list) else value
    if value.keys() == {"message_id", "english", "arguments"}:
        return _make(value["english"], value["message_id"], unpack(value["arguments"]))
    return {name: unpack(inner) for name, inner in value.items()}


def _make(english: str, message_id: str, arguments: dict[str, str]) -> Translatable:
    text = str.__new__(Translatable, english)
    text._value_, text.id, text.arguments = str.__str__(english), message_id, arguments
    return text


def written(value: object) -> str:
    """Returns a value as people type it. A number has no exponent, and no zeros at the end of its fraction."""
    if isinstance(value, float | Decimal):
        return f"{Decimal(f'{value:.15g}').normalize():f}"
    return str(value).lower() if isinstance(value, bool) else str(value)

"""Reads a posted form's fields as values for the settings, whose own schema then judges them."""

import math
from contextlib import suppress
from decimal import Decimal

from flask import request

from gateway.text import written as as_typed


def text(name: str) -> str:
    return request.form.get(name, "").strip()


def number(name: str) -> float | str | None:
    return as_number(text(name))


def as_number(typed: str) -> float | str | None:
    """Parses a number, or returns None for an empty field. Other text is returned, for the settings to refuse."""
    with suppress(ValueError):
        if math.isfinite(value := float(typed)):
            return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return typed.strip() or None


def written(value: object) -> object:
    """Returns a field's value as it would be typed, so that 0.00005 does not come back as 5e-05."""
    return as_typed(value) if isinstance(value, float | Decimal) else value


def listed(name: str) -> list[str]:
    return split(text(name))


def split(typed: str) -> list[str]:
    """Returns the entries between commas, which may be Chinese ones."""
    return [entry for part in typed.replace("\uff0c", ",").split(",") if (entry := part.strip())]


def ticked(name: str) -> bool:
    return text(name) == "true"

"""Says what a coding agent will lack on a model, and the one command that supplies it."""

import shlex
from collections.abc import Callable, Sequence
from typing import Literal

from msgspec import Struct

from gateway.admin.served_models import DEFAULT, ModelDirectory, ServedModel
from gateway.routing.route_input import TIER_MODELS
from gateway.settings.document import Settings
from gateway.text import msg

#: An agent's own prompt and tools take up to 25,000 tokens, so below this it shortens its history all the time.
SMALL_WINDOW = 48_000

_ANY_MODEL = "PROVIDER:MODEL"
_SEARCH_ENGINE = "gatewayctl search set searxng --url http://127.0.0.1:8888"


class Gap(Struct, frozen=True):
    """Something that an agent lacks on a model, and the command with which the gateway's owner supplies it."""

    ability: Literal["tools", "images", "search", "window"]
    detail: str
    command: str


def gaps_of(model: ServedModel, others: Sequence[ServedModel]) -> list[Gap]:
    """Returns what is known to be missing. A command names one of the `others` where one has what is needed."""
    name, abilities, gaps = model.target or model.name, model.abilities, list[Gap]()

    def one_with(has: Callable[[ServedModel], bool]) -> str | None:
        return next((shlex.quote(other.target) for other in others if other.target and has(other)), None)

    if abilities.tools == "missing":
        better = one_with(lambda other: other.abilities.tools == "native")
        gaps.append(Gap("tools", msg("gap_tools", name=name), _switch(model, better)))
    if abilities.images == "missing":
        command = f"gatewayctl routes default vision {one_with(lambda o: o.abilities.images == 'native') or _ANY_MODEL}"
        gaps.append(Gap("images", msg("gap_images", name=name), msg("supply_images", command=command)))
    if abilities.search == "missing":
        searcher = one_with(lambda other: other.abilities.search == "native")
        command = f"gatewayctl search set {searcher}" if searcher else _SEARCH_ENGINE
        gaps.append(Gap("search", msg("gap_search", name=name), msg("supply_search", command=command)))
    if model.window < SMALL_WINDOW:
        wider = one_with(lambda o: (o.context_window or 0) >= SMALL_WINDOW and o.abilities.tools != "missing")
        gaps.append(Gap("window", msg("gap_window", name=name, window=f"{model.window:,}"), _switch(model, wider)))
    return gaps


def gaps_at(settings: Settings, name: str = DEFAULT) -> list[Gap]:
    """Returns the gaps of one of this gateway's model names, or none if it is not served."""
    directory = ModelDirectory(settings, dialect="messages")
    model = directory.find(name)
    return gaps_of(model, directory.listing().models) if model else []


def _switch(model: ServedModel, target: str | None) -> str:
    """Returns the command that puts another model in this one's place."""
    target = target or _ANY_MODEL
    kinds = {DEFAULT: "completion", **{name: kind for kind, name in TIER_MODELS.items()}}
    if model.name in kinds and not model.has_route:
        return msg("supply_model", command=f"gatewayctl routes default {kinds[model.name]} {target}")
    if model.name == model.target:
        return msg("supply_model", command=f"gatewayctl clients apply --model {target}")
    return msg("supply_model", command=f"gatewayctl routes set {shlex.quote(model.name)} {target}")

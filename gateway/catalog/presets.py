"""Loads the providers in `providers/`. A new provider is one file there."""

from functools import cache
from urllib.parse import urlsplit

import msgspec

from gateway.catalog import files
from gateway.neutral.parts import Json


class Plan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A region or subscription of a provider, with hosts of its own."""

    urls: dict[str, str]
    key_pattern: str | None = None
    flat_rate: bool = False


class Preset(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`traits` hold for all of the provider's models, and `models` for those whose name matches a pattern."""

    title: str
    urls: dict[str, str] = {}
    auth: str | None = None
    key_variables: tuple[str, ...] = ()
    #: A regular expression for the beginning of its keys, if no other provider's begin so.
    key_pattern: str | None = None
    needs_key: bool = True
    plans: dict[str, Plan] = {}
    #: Patterns for picking from its model list, best first. The last is a plain name, for when there is no list.
    default_models: tuple[str, ...] = ()
    reasoning_models: tuple[str, ...] = ()
    background_models: tuple[str, ...] = ()
    #: Its id in genai-prices.
    price_id: str | None = None
    headers: dict[str, str] = {}
    traits: Json = {}
    models: dict[str, Json] = {}

    @property
    def plans_with_own_keys(self) -> list[str]:
        """Subscriptions and other hosts. Any other plan only changes the dialect."""
        usual = _hosts(self.urls)
        return [name for name, plan in self.plans.items() if plan.flat_rate or _hosts(plan.urls) != usual]


def _hosts(urls: dict[str, str]) -> set[str]:
    return {urlsplit(url).netloc for url in urls.values()}


@cache
def preset_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in files.FOLDER.glob("providers/*.toml")))


@cache
def load_preset(name: str) -> Preset:
    return msgspec.convert(files.read(f"providers/{name}"), Preset)

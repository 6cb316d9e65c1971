"""Loads the providers in `providers/`. A new provider is one file there."""

import re
from decimal import Decimal
from functools import cache
from urllib.parse import urlsplit

import msgspec

from gateway.catalog import data
from gateway.neutral.parts import Json
from gateway.redaction import KEY_FORMATS


class SubscriptionPlan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A region or subscription of a provider, with hosts of its own."""

    urls: dict[str, str]
    flat_rate: bool = False
    #: A regular expression for the beginning of its keys. It comes from `gateway.redaction`, not from the file.
    key_pattern: str | None = None


class Preset(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the catalog knows of one provider.

    `traits` hold for all of the provider's models, and `models` for those whose name matches a pattern.
    """

    title: str
    urls: dict[str, str] = {}
    #: What `{host}` in a URL stands for, by pattern of region. A URL may also hold `{region}` and `{project}`.
    hosts: dict[str, str] = {}
    #: Its URLs for a provider that names its Azure `resource`.
    resource_urls: dict[str, str] = {}
    default_region: str | None = None
    #: Which of the settings `region` and `project` it needs, whatever its URLs.
    requires: tuple[str, ...] = ()
    #: Which of the settings `api_version` and `inference_profile` its platform reads.
    platform_settings: tuple[str, ...] = ()
    #: For `region` and `project`, the environment variables in which `providers add` looks for it.
    location_variables: dict[str, tuple[str, ...]] = {}
    #: The module of `gateway.providers.platforms` that adapts its calls.
    platform: str | None = None
    auth: str | None = None
    #: Its `auth` when it has no keys, which signs in with the host's cloud credentials.
    cloud_auth: str | None = None
    key_variables: tuple[str, ...] = ()
    needs_key: bool = True
    #: Without models to chat with, it gets no place in the defaults, and `providers add` takes the catalog's list.
    chats: bool = True
    plans: dict[str, SubscriptionPlan] = {}
    #: Patterns for picking from its model list, best first. The last is a plain name, for when there is no list.
    default_models: tuple[str, ...] = ()
    reasoning_models: tuple[str, ...] = ()
    background_models: tuple[str, ...] = ()
    #: Its id in genai-prices.
    price_id: str | None = None
    #: Whether the name that was sent decides the price, rather than the name that a reply gives.
    priced_as_asked: bool = False
    #: What the published token rates are multiplied by in any region but `global`, by pattern of model.
    regional_surcharges: dict[str, Decimal] = {}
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
    return tuple(sorted(path.stem for path in data.FOLDER.glob("providers/*.toml")))


@cache
def load_preset(name: str) -> Preset:
    preset = msgspec.convert(data.read(f"providers/{name}"), Preset)
    preset.traits.setdefault("openai_forms", False)  # a preset that has them says so
    for one in KEY_FORMATS:
        if one.issuer == name and one.plan:
            preset.plans[one.plan] = msgspec.structs.replace(preset.plans[one.plan], key_pattern=re.escape(one.prefix))
    return preset


def preset_or_blank(preset: str | None, provider_name: str) -> Preset:
    """Returns a provider's preset, or one that says nothing if it has none."""
    return load_preset(preset) if preset else Preset(provider_name)

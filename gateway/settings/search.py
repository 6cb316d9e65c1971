"""The `[search]` section: its schema, its values, and how an engine's preset fills them in."""

from decimal import Decimal
from urllib.parse import urlunsplit

from msgspec import Struct

from gateway.catalog.search_engines import engine_presets
from gateway.neutral.parts import Json
from gateway.settings.errors import SettingsError
from gateway.settings.fields import ChoiceField, Table, TextField, amount, duration, whole_number
from gateway.settings.http_urls import split_http_url
from gateway.settings.routing import Providers, read_target
from gateway.text import msg

MOST_RESULTS = 20
_DEFAULT_RESULTS = 8
#: Seconds. A model reads the pages and writes an answer, which takes far longer than an engine's look-up.
_ENGINE_TIMEOUT, _MODEL_TIMEOUT = 15, 90


class SearchTable(Table):
    """The schema of `[search]`."""

    engine = ChoiceField(engine_presets)
    url = TextField()
    key = TextField()
    target = TextField()
    timeout = duration()
    max_results = whole_number(1, MOST_RESULTS)
    price = amount()


class SearchSettings(Struct, frozen=True):
    """What serves web searches: either an `engine` at its `url`, or a `target`, which is a model that can search."""

    engine: str | None = None
    #: The base, to which `/search` is added.
    url: str | None = None
    #: A key reference.
    key: str | None = None
    target: str | None = None
    timeout: float = _ENGINE_TIMEOUT
    max_results: int = _DEFAULT_RESULTS
    #: US dollars for 1,000 of the engine's searches.
    price: float = 0

    @property
    def fee(self) -> Decimal:
        """US dollars for one of the engine's searches."""
        return Decimal(str(self.price)) / 1000


def read_search(tables: Json, providers: Providers) -> SearchSettings | None:
    """Returns the values of `[search]`, or None if it is missing or empty. Raises SettingsError if it can't work."""
    table = tables.get("search")
    if not table:
        return None
    if ("engine" in table) == ("target" in table):
        raise SettingsError(msg("search_needs_one_source", names=", ".join(engine_presets())), ("search",))
    return _for_target(table, providers) if "target" in table else _for_engine(table)


def _for_target(table: Json, providers: Providers) -> SearchSettings:
    for name in ("url", "key", "price"):
        if name in table:
            raise SettingsError(msg("search_setting_needs_engine"), ("search", name))
    target = read_target(table["target"], ("search", "target"), providers)
    if "*" in target:
        raise SettingsError(msg("search_target_is_pattern"), ("search", "target"))
    return SearchSettings(**{"timeout": _MODEL_TIMEOUT, **table, "target": target})


def _for_engine(table: Json) -> SearchSettings:
    preset = engine_presets()[table["engine"]]
    if not (url := table.get("url", preset.url)):
        raise SettingsError(msg("search_needs_url", title=preset.title), ("search", "url"))
    if preset.key_variables and "key" not in table:
        fault = msg("search_needs_key", title=preset.title, variable=preset.key_variables[0])
        raise SettingsError(fault, ("search", "key"))
    price = preset.price_for(table.get("max_results", _DEFAULT_RESULTS))
    return SearchSettings(**{"price": price, **table, "url": _base_url(url)})


def _base_url(url: str) -> str:
    """Takes an engine's address with or without its final `/search`."""
    if not (parts := split_http_url(url)) or parts.query or "@" in parts.netloc:
        raise SettingsError(msg("must_be_search_url"), ("search", "url"))
    return urlunsplit((parts.scheme, parts.netloc, parts.path.rstrip("/").removesuffix("/search"), "", ""))

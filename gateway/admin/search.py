"""Reads, sets and removes what serves web searches."""

import os

from msgspec.structs import replace

from gateway.admin.errors import AdminError
from gateway.admin.providers.configured import key_source
from gateway.admin.routing_entries import unknown_targets
from gateway.admin.settings import change_settings
from gateway.catalog.search_engines import engine_presets
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.document import Settings
from gateway.settings.search import SearchTable
from gateway.text import msg


def read_search(installation: Installation) -> Json:
    """Returns the settings in force, with where the key comes from in place of the key."""
    search = installation.settings.load().search
    if search is None:
        return {"enabled": False, **dict.fromkeys(SearchTable().fields)}
    return {
        "enabled": True,
        **{name: getattr(search, name) for name in search.__struct_fields__},
        "key": search.key and key_source(search.key),
        "price": search.price if search.engine else None,
    }


def set_search(installation: Installation, given: Json) -> Json:
    """Changes the given settings, of which None removes one. A key is stored encrypted.

    Naming another engine, or a target in place of an engine, starts afresh: no key or price passes from one to another.
    """
    given = {name: value.strip() if isinstance(value, str) else value for name, value in given.items()}
    if given.get("engine") or given.get("target"):
        old, engine = installation.settings.load().search, given.get("engine")
        if old is None or old.engine != (engine and engine.lower()):
            given = dict.fromkeys(SearchTable().fields) | given
    elif not any(value is not None for value in given.values()) and installation.settings.load().search is None:
        raise AdminError(msg("search_source_needed"), "engine")
    change_settings(installation, {"search": given})
    saved = read_search(installation)
    is_new_target = given.get("target") and saved["target"]
    return saved | {
        "warnings": _target_warnings(installation.settings.load(), saved["target"]) if is_new_target else []
    }


def cannot_search(settings: Settings, target: str) -> bool:
    """Says whether a model is known to have no search of its own, or none in any dialect of its provider."""
    from gateway.admin.served_models import ModelDirectory  # it loads the dialects, which reading does not need

    model = ModelDirectory(replace(settings, search=None), dialect="messages").find(target)
    return model is not None and model.abilities.search == "missing"


def _target_warnings(settings: Settings, target: str) -> list[str]:
    unable = [msg("search_target_cannot_search", name=target)] if cannot_search(settings, target) else []
    return unknown_targets(settings, [target]) or unable


def turn_off_search(installation: Installation) -> Json:
    """Removes `[search]`, with its stored key."""
    change_settings(installation, {"search": None})
    return read_search(installation)


def lacks_key(present: Json, engine: str) -> bool:
    """Says whether an engine needs a key, and the settings, as `read_search` gave them, hold none for it."""
    preset = engine_presets().get(engine)
    return bool(preset and preset.key_variables and present["engine"] != engine)


def key_in_environment(engine: str) -> str | None:
    """Returns a reference to the engine's usual variable, if that is set."""
    names = engine_presets()[engine].key_variables
    return next((f"env:{name}" for name in names if os.environ.get(name, "").strip()), None)

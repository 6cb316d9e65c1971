"""Setting, listing and removing endpoints."""

from collections.abc import Sequence

from gateway.admin.errors import NotFound
from gateway.neutral.parts import Json
from gateway.neutral.target import CLIENT_DIALECT_NAMES
from gateway.settings.editing import key_in, table_in
from gateway.settings.errors import suggest
from gateway.settings.file import SettingsFile
from gateway.settings.routing import BUILT_IN_ENDPOINTS, Endpoint, Routing
from gateway.settings.sections import remove_table
from gateway.text import msg


def set_endpoint(
    file: SettingsFile,
    name: str,
    paths: Sequence[str] | None = None,
    dialects: Sequence[str] = (),
    enabled: bool | None = None,
) -> Json:
    """Adds an endpoint, or changes only what is given.

    With an empty list of paths, its name is its path. All dialects are saved as no list, which covers later ones.
    """
    name = name.strip("/ ").lower()
    with file.edit() as document:
        table = table_in(table_in(document, "endpoints"), name)
        stays = paths is None and bool(table)
        given = {"paths": None if stays else list(paths or [f"/{name}"]), "dialects": list(dialects) or None}
        for field, value in {**given, "enabled": enabled}.items():
            if value is not None:
                table[key_in(table, field)] = value
        if set(dialects) == set(CLIENT_DIALECT_NAMES):
            del table[key_in(table, "dialects")]
    return _describe(file.load().endpoints[name])


def list_endpoints(file: SettingsFile) -> list[Json]:
    return list(map(_describe, file.load().endpoints.values()))


def remove_endpoint(file: SettingsFile, name: str) -> None:
    """Removes an endpoint. A built-in one only loses its own settings."""
    name = name.strip("/ ")
    with file.edit() as document:
        endpoints = document.get(key_in(document, "endpoints"), {})
        if key_in(endpoints, name) not in endpoints:
            hint = suggest(name, endpoints, msg("turn_off_built_in"))
            raise NotFound(msg("endpoint_not_in_settings", name=name) + " " + hint)
        remove_table(document, endpoints, name)


def _describe(endpoint: Endpoint) -> Json:
    return {
        "name": endpoint.name,
        "paths": endpoint.paths,
        "dialects": endpoint.dialects,
        "enabled": endpoint.enabled,
        "built_in": endpoint.name in BUILT_IN_ENDPOINTS,
        "own_routing": endpoint.routing != Routing(),
    }

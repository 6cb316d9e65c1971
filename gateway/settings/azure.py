"""A provider's settings for Azure: its resource, the version of its API, and who signs in with Microsoft Entra ID."""

import re
from urllib.parse import urlsplit

from marshmallow import validate
from msgspec import Struct

from gateway.catalog.presets import Preset
from gateway.neutral.parts import Json
from gateway.settings.errors import SettingsError
from gateway.settings.fields import Table, TextField
from gateway.text import msg

ENTRA_AUTH = "entra"
_ENTRA_FIELDS = ("tenant_id", "client_id", "client_secret", "entra_scope")
_BARE_URL = re.compile(r"(https?://[^/?#]+)/?")
_AZURE_HOST = re.compile(r"\.azure\.(com|us|cn)\Z", re.IGNORECASE)
_ID = validate.Regexp(r"(?i)([a-z0-9][a-z0-9.-]{0,252}|env:\w+)\Z", error=msg("must_be_entra_id"))


class Entra(Struct, frozen=True):
    """Who signs in with Entra ID, and for what. All but the scope may be references, as keys are."""

    tenant_id: str | None = None
    client_id: str | None = None
    client_secret: str | None = None
    scope: str | None = None


class AzureTable(Table):
    """The schema of Azure's part of `[providers.NAME]`."""

    resource = TextField(validate=validate.Regexp(r"[A-Za-z0-9][A-Za-z0-9-]{0,62}\Z", error=msg("must_be_resource")))
    api_version = TextField(
        validate=validate.Regexp(
            r"(v1|preview|20[0-9]{2}(-[0-9]{2}){2}(-preview)?)\Z", error=msg("must_be_api_version")
        )
    )
    tenant_id = TextField(validate=_ID)
    client_id = TextField(validate=_ID)
    client_secret = TextField()
    entra_scope = TextField(validate=validate.Regexp(r"(https|api)://[\w.:/-]+\Z", error=msg("must_be_entra_scope")))


def implied_auth(table: Json) -> str | None:
    """A provider that says who signs in with Entra ID need not also say `auth`."""
    return ENTRA_AUTH if any(field in table for field in _ENTRA_FIELDS) else None


def read_entra(table: Json, auth: str | None, place: tuple[str, str]) -> Entra | None:
    """Returns a provider's settings for Entra ID, if it has any."""
    given = [field for field in _ENTRA_FIELDS if field in table]
    if given and auth != ENTRA_AUTH:
        raise SettingsError(msg("entra_setting_unused"), (*place, "auth"))
    if "client_secret" in table and not ("tenant_id" in table and "client_id" in table):
        raise SettingsError(msg("client_secret_needs_ids"), place)
    return Entra(*map(table.get, _ENTRA_FIELDS)) if given else None


def resource_urls(table: Json, preset: Preset, place: tuple[str, str]) -> dict[str, str]:
    """Returns a provider's own URLs, or else those of its `resource`. A bare address gains the API's path."""
    if "resource" in table and not preset.resource_urls:
        raise SettingsError(msg("needs_azure_preset"), (*place, "resource"))
    if "api_version" in table and "api_version" not in preset.platform_settings:
        raise SettingsError(msg("api_version_unused"), (*place, "api_version"))
    if "resource" in table and not table.get("urls"):
        return {
            dialect: url.format(resource=table["resource"].lower()) for dialect, url in preset.resource_urls.items()
        }
    urls = dict(table.get("urls", {}))
    for dialect, url in urls.items():
        bare = dialect in preset.resource_urls and _BARE_URL.fullmatch(url)
        if bare and ("api_version" in table or _AZURE_HOST.search(bare[1])):
            urls[dialect] = bare[1] + urlsplit(preset.resource_urls[dialect]).path
    return urls

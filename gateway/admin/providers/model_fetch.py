"""Asks a provider for its list of models."""

import gevent
from msgspec import Struct
from msgspec.structs import replace

from gateway.neutral.errors import GatewayError, bad_reply
from gateway.providers.cancellation import CancelScope
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest
from gateway.providers.credentials import Credentials
from gateway.providers.http import Connectors
from gateway.providers.model_lists import ListedModel, list_path, read_page
from gateway.settings.providers import CLIENT_AUTH, CLOUD_AUTHS, Provider
from gateway.text import msg, rewrite, without_full_stop
from gateway.usage.record import storable

MAX_SECONDS = 15
MAX_PAGE_BYTES = 16 << 20
MAX_PAGES = 50
MAX_MODELS = 2000


class FetchedModels(Struct, frozen=True):
    """The models that a provider listed. With a `problem`, `models` holds those that came before it, if any."""

    models: list[ListedModel]
    problem: str | None = None
    key_refused: bool = False
    unreachable: bool = False
    key_unreadable: bool = False
    #: What went wrong with each key that gave no list, by its place among the provider's keys.
    failed_keys: dict[int, "FetchedModels"] = {}

    @property
    def chat_models(self) -> list[str] | None:
        """The names of the models that can chat, or None if there is no list."""
        return [model.name for model in self.models if model.chats] if self.models else None


def fetch_listing(provider: Provider, credentials: Credentials) -> FetchedModels:
    """Asks with every key, and returns the first whole list. A provider that does not answer is asked only once.

    It never raises.
    """
    if provider.auth == CLIENT_AUTH:
        return FetchedModels([], msg("no_key_to_ask_with"))
    listings: list[FetchedModels] = []
    for key in provider.keys or (None,):
        listings.append(_fetch_with(provider, key, credentials))
        if listings[-1].unreachable and not listings[-1].key_unreadable:
            break
    best = min(listings, key=lambda one: (bool(one.problem), not one.models, one.key_refused or one.key_unreadable))
    return replace(best, failed_keys={at: one for at, one in enumerate(listings) if one.problem and not one.models})


def _fetch_with(provider: Provider, key: str | None, credentials: Credentials) -> FetchedModels:
    """Tries each of the provider's dialects with one key, until one gives models."""
    client = ProviderClient(provider, key, Connectors(), credentials, CancelScope())
    found: dict[str, ListedModel] = {}
    errors: list[GatewayError] = []
    with gevent.Timeout(MAX_SECONDS, False):
        for dialect in _dialects(provider):
            try:
                _read_pages(client, dialect, found)
                return FetchedModels(list(found.values()))
            except GatewayError as error:
                errors = [error] if found else [*errors, error]
            if found:
                break
        shown = min(errors, key=lambda error: error.status == 404)  # a dialect with no list says the least
        down = shown.status >= 500 and shown.code != "bad_upstream_reply"
        unreadable = shown.code == "provider_key_missing"
        refused = shown.status in (401, 403) or (unreadable and provider.auth in CLOUD_AUTHS)
        return FetchedModels(list(found.values()), _describe(client, shown), refused, down and not refused, unreadable)
    late = GatewayError(504, msg("model_list_timed_out", seconds=MAX_SECONDS), code="upstream_timeout")
    return FetchedModels(list(found.values()), _describe(client, late), unreachable=True)


def _dialects(provider: Provider) -> list[str]:
    """Returns the dialects to ask in. Gemini's comes first, as it gives limits, and OpenAI's two share one list.

    The Converse API has none, so it is asked only if there is no other, to learn whether the provider answers.
    """
    urls = {name: url for name, url in provider.urls.items() if name != "converse"} or provider.urls
    shared = "chat" in urls and urls["chat"] == urls.get("responses")
    return sorted((name for name in urls if not (shared and name == "responses")), key=lambda name: name != "gemini")


def _read_pages(client: ProviderClient, dialect: str, found: dict[str, ListedModel]) -> None:
    after: dict[str, str] = {}
    for _ in range(MAX_PAGES):
        page = read_page(
            client.fetch(UpstreamRequest(dialect, list_path(dialect, after), None, {}), MAX_PAGE_BYTES), dialect
        )
        for model in page.models:
            if len(found) == MAX_MODELS:
                raise bad_reply(msg("too_many_models", most=f"{MAX_MODELS:,}"))
            if client.clean(model.name) == model.name:
                found.setdefault(model.name.lower(), model)
        if not page.after:
            if not found:
                raise bad_reply(msg("lists_no_models"))
            return
        if page.after == after:
            raise bad_reply(msg("model_list_repeats"))
        after = page.after
    raise bad_reply(msg("too_many_model_pages", most=MAX_PAGES))


def _describe(client: ProviderClient, error: GatewayError) -> str:
    text = rewrite(client.sanitize_error(error).message, lambda message: storable(message, 800))
    if error.status < 500:
        return msg("with_http_status", message=without_full_stop(text), status=error.status)
    return text if text.endswith(".") else text + "."

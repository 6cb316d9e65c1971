"""Runs one web search for a request, by the engine or the model that `[search]` names, and charges the request."""

from msgspec.structs import replace

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import Cancelled
from gateway.relay.allowance import Demand
from gateway.relay.context import RelayContext
from gateway.relay.guarding import guard_text
from gateway.relay.subrequests import ask, charge_fee
from gateway.search.citations import cited_results, search_request
from gateway.search.values import SearchError, SearchQuery, SearchResult
from gateway.settings.search import SearchSettings
from gateway.text import msg
from gateway.usage.money import ZERO


def can_search(context: RelayContext) -> bool:
    """Whether the gateway can search for this request. It never does for a model that was itself asked to search."""
    return context.settings.search is not None and context.recorder.purpose != "search"


def run_search(query: SearchQuery, context: RelayContext) -> list[SearchResult]:
    """The results of a query, within the timeout of `[search]`.

    Raises SearchError if the search fails or the key's limits refuse it, and Cancelled if the whole request is over.
    """
    settings = context.settings.search
    if settings is None or not can_search(context):
        raise SearchError(msg("search_not_set_up"))
    try:
        if settings.target:
            request = search_request(query, settings.max_results)
            reply = ask(request, settings.target, context, "search", settings.timeout)
            return cited_results(reply, query, settings.max_results)
        return _ask_engine(query, settings, context)
    except (Cancelled, SearchError):
        raise
    except GatewayError as error:
        message = msg("web_search_failed", why=error.message)
        raise SearchError(message, "too_many_requests" if error.status == 429 else "unavailable") from None


def run_search_alone(query: SearchQuery, context: RelayContext) -> list[SearchResult]:
    """Runs a search that is a request of its own: the key's limits admit it, and it has its own record."""
    recorder, settings = context.recorder, context.settings
    recorder.note_request((settings.search.engine or settings.search.target) if settings.search else None, False)
    with recorder.refusals():
        context.allowance = context.services.admission.reserve(context.source.caller, settings, Demand(0, ZERO))
        if context.allowance:
            recorder.on_finish(context.allowance.settle)
        try:
            results = run_search(query, context)
        finally:
            recorder.note_subrequests_target()
    recorder.finish(None)
    return results


def _ask_engine(query: SearchQuery, settings: SearchSettings, context: RelayContext) -> list[SearchResult]:
    from gateway.search.engines import open_engine  # only once an engine is asked

    credentials = context.services.credentials
    query = replace(query, text=guard_text(query.text, "query", context))
    with charge_fee(context, str(settings.engine), "search", "search", settings.fee), context.cancel_scope:
        return open_engine(settings, credentials).search(query)

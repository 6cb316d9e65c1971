"""The stage that serves the provider's web search tool for a target that has none."""

from gateway.dialects.responses.compaction import asks_for_compaction
from gateway.relay.context import Handler, RelayContext
from gateway.relay.context_management.tool_changes import with_tools_in_force
from gateway.relay.request import RelayRequest
from gateway.relay.search_runner import can_search
from gateway.relay.stream import ReplyStream


def supply_search(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Offers search as a function to each target that needs it, runs the model's searches, and lets the model go on.

    A token count or a compaction runs no search, but sees the same prompt as the turns around it.
    """
    form = request.dialect.search
    if not (can_search(context) and form and request.operation.is_conversation):
        return call_next(request, context)
    request = with_tools_in_force(request, context)
    if not form.is_offered(request.body.abridged()):
        return call_next(request, context)
    from gateway.relay.web_search.round_requests import SearchRequests  # only once search is offered
    from gateway.relay.web_search.rounds import SearchingReply

    requests = SearchRequests(request, form, context.services.searches)
    if request.operation.is_free or request.path or asks_for_compaction(request.body.abridged()):
        return call_next(requests.first(searches=False), context)
    reply = SearchingReply(requests, context, call_next)
    return ReplyStream(reply.open, reply.read, reply.close)

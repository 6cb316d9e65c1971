"""The stages that decide which targets may serve a request."""

from gateway.relay.context import Handler, RelayContext, route_input_of
from gateway.relay.ownership import route_to_holder
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyStream
from gateway.relay.yielding import yield_if_large
from gateway.routing.plan import plan, plan_by_name


def route_request(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Makes the request's plan from the routes, the rules and its key's list of models."""
    request.caller.require("relay")
    yield_if_large(request.body.size)
    context.route_input = route_input = route_input_of(request, context)
    if request.operation.is_conversation:
        context.recorder.note_conversation(route_input.conversation)
    context.plan = (plan if request.operation.is_conversation else plan_by_name)(context.settings, route_input)
    context.recorder.note_route(context.plan.reasons)
    return call_next(request, context)


def check_ids(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Refuses a request that names another key's things at a provider, and leads any other to where its own are."""
    context.claims = context.services.ownership.check(request.caller, request.body.find(request.dialect.references))
    context.plan = route_to_holder(context.plan, context.claims, context.route_input, context.settings)
    return call_next(request, context)

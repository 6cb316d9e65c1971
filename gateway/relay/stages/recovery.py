"""The stage that saves a streamed answer which breaks after its first content, for a route that asks for that."""

from gateway.relay.context import Handler, RelayContext
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyStream


def recover_answer(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """An unstreamed reply needs nothing: it is read to its end before it counts as begun, so it fails over anyway."""
    operation = request.operation
    if not (context.plan.recover and request.stream and (operation.is_conversation or operation.streams_text)):
        return call_next(request, context)
    from gateway.relay.recovery.continued_reply import ContinuedReply  # only a gateway that recovers loads this code
    from gateway.relay.recovery.held_reply import HeldReply
    from gateway.relay.recovery.side_effects import has_side_effects

    if has_side_effects(request.body.abridged()):
        context.root.recorder.degradations.drop("recover.provider_tools")
        return call_next(request, context)
    if context.plan.recover == "continue" and not operation.is_conversation:
        context.root.recorder.degradations.drop("recover.completion")
        return call_next(request, context)
    reply = (HeldReply if context.plan.recover == "hold" else ContinuedReply)(request, context, call_next)
    return ReplyStream(reply.open, reply.read, reply.close)

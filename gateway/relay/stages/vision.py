"""The stage that turns images and PDFs into text for a target that can't take them."""

from gateway.relay.context import Handler, RelayContext
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyStream
from gateway.relay.vision.operation import FilesAsText


def supply_vision(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Gives a target descriptions of the images, and the text of the PDFs, that it can't take.

    What a request needs depends on the target, so the stage only wraps the operation, which is called for each target.
    It comes last, so that it sees the operation that will run.
    """
    context.operation_wrapper = FilesAsText if request.operation.is_conversation and context.supplies_vision else None
    return call_next(request, context)

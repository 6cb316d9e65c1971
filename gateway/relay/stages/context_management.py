"""The stage that edits and compacts a history for a target that can't."""

from dataclasses import replace

from msgspec import structs

from gateway.dialects.context_management import Compact, ContextReport
from gateway.dialects.wire import decode, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.relay.context import Handler, RelayContext
from gateway.relay.context_management.compacting import CompactingReply, pass_on
from gateway.relay.context_management.editing import ContextEditor, tokens_in
from gateway.relay.context_management.fitting import CONTEXT_FORMS
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, ReplyStream, StreamBatch
from gateway.relay.translate import refuse_if_strict
from gateway.relay.try_order import due_target
from gateway.usage.prompt_size import measure_prompt

#: A history is compacted at this share of the model's context window at the latest, while a summary still fits.
MAX_WINDOW_SHARE = 0.8
#: It is compacted again only once this share of the threshold has been added, or a long summary would never end.
MIN_GROWTH_SHARE = 0.25


def manage_context(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Does what `context_management` and `compaction` ask for, unless the target that is due to answer does it."""
    body = request.body.abridged()
    if not (forms := CONTEXT_FORMS.get(request.dialect.name)) or not forms.is_asked_for(body):
        return call_next(request, context)
    if all(forms.is_native(body, target) for target in (*context.plan.targets, *context.plan.larger)):
        return call_next(request, context)
    asked = forms.read(body, Degradations())
    if not (asked.edits or asked.compact):
        return call_next(request, context)
    services, conversation = context.services, context.route_input.conversation
    remembers = not request.operation.is_free
    editor = ContextEditor(asked.edits, services.clearings, services.tokenizer, conversation, remembers)
    if not forms.is_native(body, target := due_target(context)):
        return _supply(request, context, call_next, target, editor)

    def edit(body: Json, degradations: Degradations) -> None:
        forms.apply_summary(body, degradations)
        editor.edit(body, degradations)

    return _reporting(call_next(replace(request, edit_context=edit), context), editor)


def _supply(
    request: RelayRequest, context: RelayContext, call_next: Handler, target: Target, editor: ContextEditor
) -> ReplyStream:
    forms, tokenizer = CONTEXT_FORMS[request.dialect.name], context.services.tokenizer
    original, degradations = context.route_input.prompt_size, context.recorder.degradations
    body = request.body.take()
    compact = forms.read(body, degradations).compact
    forms.remove_fields(body)
    recent = forms.apply_summary(body, degradations)
    on_demand = compact is not None and compact.threshold is None
    if not on_demand:
        editor.edit(body, degradations)
    size = measure_prompt(body).tokens(tokenizer)
    if request.operation.is_free:
        reply = pass_on(request, body, context, call_next)
        return reply if on_demand else _with_original(reply, original.tokens(tokenizer) - size)
    provider = context.settings.providers[target.provider]
    # A request with a path is for the `compact` method, whose whole reply is a summary already.
    if compact and not request.path and _is_due(compact, size, recent, target, context):
        intended = Degradations()  # whether a summary is supplied is only known later
        intended.supply("compaction")
        refuse_if_strict(provider, intended)
        compacting = CompactingReply(request, body, compact, context, call_next)
        return _reporting(ReplyStream(compacting.open, compacting.read, compacting.close), editor)
    refuse_if_strict(provider, degradations)
    if forms.may_pass(target):
        return call_next(request, context)
    return _reporting(pass_on(request, body, context, call_next), editor)


def _is_due(compact: Compact, size: int, recent: list[Json] | None, target: Target, context: RelayContext) -> bool:
    """`recent` is what has followed the history's last summary, if it has one."""
    if compact.threshold is None:
        return True
    window = target.traits.context_window
    threshold = min(compact.threshold, int(window * MAX_WINDOW_SHARE)) if window else compact.threshold
    if size <= threshold or recent == []:
        return False
    if recent and tokens_in(recent, context.services.tokenizer) < threshold * MIN_GROWTH_SHARE:
        return False
    if size <= compact.threshold:
        context.recorder.degradations.clamp("compaction.trigger")
    return True


def _reporting(reply: ReplyStream, editor: ContextEditor) -> ReplyStream:
    """The reply, with the edits that were applied in its head."""
    open_inner = reply.open

    def open_reply() -> ReplyHead:
        head = open_inner()
        if editor.applied is None:
            return head
        compaction = head.context_report.compaction if head.context_report else None
        return structs.replace(head, context_report=ContextReport(editor.applied, compaction))

    return structs.replace(reply, open=open_reply)


def _with_original(reply: ReplyStream, saved: int) -> ReplyStream:
    """The reply to a token count, which also says what the count would be without the edits."""

    def read(wait: float) -> StreamBatch:
        end = reply.read(wait).end
        assert end is not None and end.document is not None
        counts = decode(end.document)
        counts["context_management"] = {"original_input_tokens": counts["input_tokens"] + max(saved, 0)}
        return StreamBatch(end=ReplyEnd(document=encode(counts)))

    return structs.replace(reply, read=read)

"""Makes the bytes of one call to a target, and translates only the turns that it has not been sent before."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_128_digest

from gateway.dialects.reasoning_token import PREFIX
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.dialects.wire import HISTORY_FIELDS, encode
from gateway.neutral.errors import GatewayError
from gateway.providers.quirks import renames_calls
from gateway.relay.admission import declared_tools
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.guarding import guard_mode
from gateway.relay.memo.body import ConversationBody
from gateway.relay.memo.translated import Draft, TranslatedTurns, compare, depends_on_loop, is_by_steps
from gateway.relay.memo.turns import call_ids
from gateway.relay.outgoing import Outgoing, write_out
from gateway.relay.output_limit import OutputLimit
from gateway.relay.request import RelayRequest
from gateway.relay.translate import Translation
from gateway.relay.yielding import yield_if_large, yielding_list
from gateway.routing.candidates import Candidate
from gateway.usage.cache.digests import Ending, PromptDigests, digest_prompt
from gateway.usage.prompt_size import PromptSize

#: The most targets for which one conversation's turns are kept.
MAX_TARGETS = 4
_SEAL_MARK = PREFIX.encode()
#: The fields on which no old turn's translation depends. Some change with every request.
_APART = frozenset(
    (*HISTORY_FIELDS, "tools", "system", "instructions", "systemInstruction", "system_instruction", "metadata",
     "client_metadata", "user")
)  # fmt: skip


class Prepared(NamedTuple):
    """One call's body, with what its reply must go through and the digests of its prompt."""

    translation: Translation
    data: bytes
    digests: PromptDigests | None


class Preparation:
    """Prepares a request for one candidate. The result is the same whether or not the memo has its old turns."""

    def __init__(
        self,
        request: RelayRequest,
        context: RelayContext,
        candidate: Candidate,
        ending: Ending,
        strip_reasoning: bool,
        limit: OutputLimit | None,
    ) -> None:
        self._request = request
        self._context = context
        self._candidate = candidate
        self._target = target = candidate.target
        self._provider = provider = context.settings.providers[target.provider]
        self._ending = ending
        self._strip_reasoning = strip_reasoning
        self._limit = limit
        self._held = context.claims.held_at(target.provider)
        self._call_ids: frozenset[str] = frozenset()
        # The secret guard reads JSON only as the gateway encodes it.
        self._splices = target.dialect == request.dialect.name and (
            guard_mode(context.settings, request.caller, provider) == "off"
        )

    def run(self) -> Prepared:
        """Raises GatewayError for a request that the target can't be sent."""
        body = self._request.body
        if not (isinstance(body, ConversationBody) and self._may_shorten(body)):
            whole = self._draft(body, self._limit)
            return self._finish(whole.outgoing, whole.digests)
        context, claims = self._context_of(body), self._context.claims
        kept = body.conversation.translated.get((self._target.name, self._target.traits))
        if (
            kept
            and kept.context == context
            and kept.changed_ids.items() <= claims.changes.items()
            and kept.sent_ids <= claims.sent
            and (prepared := self._reuse(body, kept))
        ):
            return prepared
        declares_more = len(declared_tools(body.abridged())) > len(body.abridged().get("tools") or ())
        whole = self._draft(body, self._limit)
        self._keep(body, self._compare(body, whole, context, declares_more))
        return self._finish(whole.outgoing, whole.digests)

    def _may_shorten(self, body: ConversationBody) -> bool:
        """Whether no stage has a part in the translation, and no call's id depends on the calls before it."""
        request = self._request
        if request.edit_context or request.continuation or request.adapt or request.output_left:
            return False
        if (request.prepare and not request.prepares_by_steps) or self._strip_reasoning or self._provider.agent:
            return False
        if self._keeps_call_ids():
            return True
        ids = body.find(call_ids)
        if self._target.dialect == request.dialect.name:
            ids = list(filter(None, ids))
        if len(unique := frozenset(ids)) < len(ids) or "" in unique:
            return False
        self._call_ids = unique
        return True

    def _keeps_call_ids(self) -> bool:
        """Whether the request surely passes through with its calls' ids as they are."""
        dialect, target = self._request.dialect, self._target
        passes = target.dialect == dialect.name and dialect.passes_through and target.traits.openai_forms is not False
        return passes and not renames_calls(target)

    def _context_of(self, body: ConversationBody) -> tuple[object, ...]:
        request, context = self._request, self._context
        return (
            xxh3_128_digest(encode({name: span for name, span in body.spans.fields.items() if name not in _APART})),
            (self._target, self._provider, self._held, self._splices, context.needs_events, bool(request.prepare)),
            (request.stream, request.path, request.headers, context.recorder.record.conversation),
            context.services.translator.state_version(request, self._target),
            self._target.dialect == request.dialect.name and body.holds(_SEAL_MARK),
        )

    def _reuse(self, body: ConversationBody, kept: TranslatedTurns) -> Prepared | None:
        try:
            short = self._draft(body.shortened(kept.end, kept.abridges_tools), self._limit, kept.add_size)
        except GatewayError:  # the whole request names the fault's true place
            return None
        if not kept.fits(short):
            return None
        if kept.end < len(body.conversation.data):
            shorter = self._try(body, kept.abridges_tools, short.size and kept.add_size(short.size))
            self._keep(body, shorter and kept.extended(short, shorter, body.conversation))
        return self._finish(*kept.complete(short, body.conversation))

    def _compare(
        self, body: ConversationBody, whole: Draft, context: tuple[object, ...], declares_more: bool
    ) -> TranslatedTurns | None:
        """The tools stay whole if the history changes them, or if the request can't do without them."""
        if depends_on_loop(whole):
            return None
        for abridges_tools in (False,) if declares_more or not body.conversation.tools else (True, False):
            short = self._try(body, abridges_tools, whole.size)
            if short and not is_by_steps(short):  # it would fit no later request
                break
            if short and (kept := compare(whole, short, body.conversation, abridges_tools, context)):
                return kept
        return None

    def _try(self, body: ConversationBody, abridges_tools: bool, size: PromptSize | None) -> Draft | None:
        """A translation without any old turn, which is not sent. `size` is that of the whole request."""
        shortened = body.shortened(len(body.conversation.data), abridges_tools)
        try:
            return self._draft(shortened, copy(self._limit), lambda own: size or own, digests=False)
        except GatewayError:
            return None

    def _keep(self, body: ConversationBody, turns: TranslatedTurns | None) -> None:
        translated, claims = body.conversation.translated, self._context.claims
        translated.pop(key := (self._target.name, self._target.traits), None)
        if turns:
            translated[key] = replace(turns, changed_ids=dict(claims.changes), sent_ids=set(claims.sent))
            if len(translated) > MAX_TARGETS:
                del translated[next(iter(translated))]
        body.keep(body.conversation)

    def _draft(
        self,
        body: Body,
        limit: OutputLimit | None,
        whole_size: Callable[[PromptSize], PromptSize] | None = None,
        digests: bool = True,
    ) -> Draft:
        request, context, target = self._request, self._context, self._target
        if limit:
            limit.whole_size = whole_size
        translate = partial(
            context.services.translator.translate,
            target=target,
            provider=self._provider,
            conversation=context.recorder.record.conversation,
            ids=context.claims.changes,
            held=self._held,
            call_ids=self._call_ids,
            strip_reasoning=self._strip_reasoning,
            needs_events=context.needs_events,
            output_limit=limit,
        )
        outgoing = write_out(request if body is request.body else replace(request, body=body), translate, self._splices)
        dialect, size = PROVIDER_DIALECTS[target.dialect], limit.measured if limit else None
        if not digests:
            return Draft(dialect, outgoing, size)
        yield_if_large(body.size)
        turns, key = yielding_list(outgoing.encoded), self._candidate.key_name
        prompt = digest_prompt(outgoing.translation.body, target.traits, key, self._ending, turns)
        yield_if_large(body.size)
        return Draft(dialect, outgoing, size, prompt)

    def _finish(self, outgoing: Outgoing, digests: PromptDigests | None) -> Prepared:
        data = outgoing.to_bytes()
        yield_if_large(self._request.body.size)
        return Prepared(outgoing.translation, data, digests)

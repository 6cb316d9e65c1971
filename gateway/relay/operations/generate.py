"""The operation that asks a model for an answer."""

import re
from functools import partial

from msgspec.structs import replace

from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.neutral.errors import GatewayError, Unconvertible, Unrepeatable, Withheld
from gateway.neutral.events import Finish
from gateway.neutral.usage import Usage
from gateway.providers.cancellation import Cancelled
from gateway.relay.context import RelayContext
from gateway.relay.memo.preparing import Preparation
from gateway.relay.operations.attempt import Attempt
from gateway.relay.operations.base import Operation
from gateway.relay.operations.refused_forms import lacked_form
from gateway.relay.operations.usage_estimate import UsageEstimator
from gateway.relay.output_limit import OutputLimit
from gateway.relay.ownership import CreatedIds
from gateway.relay.provider_clients import open_client
from gateway.relay.recorder import AttemptReport
from gateway.relay.rejected_reasoning import is_state_refusal
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, StreamBatch
from gateway.relay.yielding import yield_if_large
from gateway.routing.candidates import Candidate
from gateway.text import msg

_NO_SEARCH = re.compile(
    r"web.?search.{0,60}(is false|not (enabled|activated|available|supported|allowed)|disabled)"
    r"|(unsupported|unknown|invalid|unrecognized)\W.{0,40}(type|variant|tool|value)\W{1,5}web_search(?!\w*\.\w)",
    re.IGNORECASE,
)


class Generate(Operation):
    """Gets a model's answer to a conversation, passed through within a dialect and converted otherwise."""

    is_conversation = True

    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        super().__init__(request, context)
        self._estimator = UsageEstimator(request, context)
        self._ending = request.body.ending()
        #: The attempt under way, or the last one, and the ids that it has made. It is reported when the next begins.
        self._attempt: Attempt | None = None
        self._created: tuple[CreatedIds, Candidate] | None = None
        self._settled: tuple[Usage, Usage] | None = None
        self._has_unread = True

    def call(self, candidate: Candidate) -> ReplyHead:
        """Some refusals have a cure at the same target: no reasoning state or search, a lower limit, plainer forms."""
        target, strip_reasoning = candidate.target, False
        is_strict = self.context.settings.providers[target.provider].strict
        learnt, owner = self.context.services.learnt_limits, self.request.caller.id
        known = learnt.find(owner, target)
        limit = None if is_strict else OutputLimit(self._estimator.surely_fits, known, self._sample)
        while True:
            try:
                attempt = self._open(Candidate(target, candidate.key), strip_reasoning, limit)
                break
            except (Unrepeatable, Withheld):
                raise
            except GatewayError as error:
                if not strip_reasoning and is_state_refusal(error):
                    strip_reasoning = True
                elif target.traits.web_search is not False and _is_search_refusal(error):
                    target = replace(target, traits=replace(target.traits, web_search=False))
                elif limit and limit.learn(error, self.request.body.peek):
                    continue
                elif lacked := lacked_form(self.request, target, error):
                    target = replace(target, traits=replace(target.traits, **{lacked: False}))
                elif not (self.request.continuation and self.request.continuation.learn(error, target)):
                    raise
        if limit and limit.learnt != known:
            learnt.remember(owner, target, limit.learnt)
        if strip_reasoning:
            self.context.services.translator.rejected.remember(self.request.body.take(), target)
        self._estimator.release_prompt()
        opening_usage = partial(self._estimator.opening_usage, attempt)
        return ReplyHead(attempt.target, attempt.degradations, attempt.headers, opening_usage=opening_usage)

    def read(self, wait: float) -> StreamBatch:
        attempt = self._attempt
        assert attempt is not None
        if self._has_unread:  # `call` read up to the first content
            self._has_unread = False
        elif attempt.error:  # what came before it has been given
            raise attempt.error
        else:
            attempt.read(wait)
        batch = (
            StreamBatch(frames=attempt.take_frames()) if attempt.decoder.passing else StreamBatch(attempt.take_events())
        )
        if attempt.stop:
            batch.end = self._end_of(attempt)
        return batch

    def close(self, error: GatewayError | None) -> None:
        """A failed attempt has usage only if the provider had begun its work, or the client left it working."""
        if (attempt := self._attempt) is None:
            return
        attempt.close()
        own = attempt.error or error  # the request's error may be another target's, or come after this one ended
        try:
            if error is None and attempt.reasoning:
                self.context.services.translator.reasoning.keep(self.request.caller, attempt.reasoning)
            self._note_ids(self.context.response_id)
        finally:
            if own and (attempt.decoder.started or attempt.decoder.usage or isinstance(own, Cancelled)):
                self._settled = self._estimator.settle(attempt)
            self._report(attempt, own)
        self._estimator.remember(attempt)

    def _open(self, candidate: Candidate, strip_reasoning: bool, limit: OutputLimit | None) -> Attempt:
        request, context, target = self.request, self.context, candidate.target
        yield_if_large(request.body.size)
        try:
            client = open_client(request, context, candidate)
            preparation = Preparation(request, context, candidate, self._ending, strip_reasoning, limit)
            translation, data, prompt = preparation.run()
        except Unconvertible as error:
            error.message = msg("for_target", message=error.message, target=target.name, dialect=target.dialect)
            raise
        data = client.protect(data)
        self._note_ids()
        if self._attempt:
            self._report(self._attempt, self._attempt.error)
        self._attempt = Attempt(request, target, client, translation, data, context.source.client)
        if target.dialect in (request.dialect.name, "gemini"):  # its files are the only ids that conversion carries
            self._created = CreatedIds(PROVIDER_DIALECTS[target.dialect], translation.body, context.claims), candidate
            self._attempt.reader.observer = self._created[0].observe
        context.recorder.note_prompt_digests(prompt.to_text() if prompt else None)
        del preparation, translation, data  # the wait for an answer need not hold the decoded body
        yield_if_large(request.body.size)
        self._attempt.open(request.stream)
        return self._attempt

    def _sample(self) -> str:
        return self.context.route_input.prompt_size.sample

    def _end_of(self, attempt: Attempt) -> ReplyEnd:
        decoder, reader = attempt.decoder, attempt.reader
        assert attempt.stop is not None
        usage, _ = self._settled = self._estimator.settle(attempt)
        if decoder.passing and self.request.stream:
            return ReplyEnd(frames=attempt.last_frames(), has_closing_mark=decoder.done)
        if decoder.passing and reader.document:
            return ReplyEnd(document=attempt.document())
        # A provider's own zeros reach the client, as they do by pass-through. Only the record holds the estimate.
        if decoder.usage is not None and not decoder.usage.input_tokens:
            usage = decoder.usage
        return ReplyEnd(attempt.take_events(Finish(attempt.stop, usage, decoder.stop_sequence)))

    def _note_ids(self, shown_id: str = "") -> None:
        """Notes the ids that the latest attempt has made as the caller's, however it ended."""
        if self._created:
            (created, candidate), self._created = self._created, None
            request = self.request
            created.note(self.context.services.ownership.ids, request.caller, candidate, request.model, shown_id)

    def _report(self, attempt: Attempt, error: GatewayError | None) -> None:
        decoder = attempt.decoder
        shown, billed = self._settled or (None, decoder.usage)
        report = AttemptReport(
            target=attempt.target,
            provider=attempt.provider,
            began=attempt.began,
            first_content=attempt.first_content,
            error=error,
            degradations=attempt.degradations,
            served_model=decoder.model,
            reported=decoder.usage,
            billed=billed,
            shown=shown,
            iterations=decoder.iterations,
            details=self._estimator.billing_details(attempt) if billed else None,
        )
        self.context.recorder.add_attempt(report)


def _is_search_refusal(error: GatewayError) -> bool:
    return error.status in (400, 403) and bool(_NO_SEARCH.search(error.message))

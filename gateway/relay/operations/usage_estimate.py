"""Works out what a generated reply is billed for, with estimates for only what its provider did not report."""

from contextlib import suppress

from msgspec.structs import replace

from gateway.dialects.decoder import Decoder
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.dialects.wire import decode_leniently
from gateway.neutral.billing import UNITS, BillingDetails
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.relay.context import RelayContext
from gateway.relay.operations.attempt import Attempt
from gateway.relay.request import RelayRequest
from gateway.usage.ceiling import read_context
from gateway.usage.prompt_size import PromptSize, count_request

#: A streamed request up to this size is kept to the end, in case its tokens must be counted.
KEPT_BYTES = 8192


class UsageEstimator:
    """Completes the usage of one request's attempts. It measures a large streamed prompt before that is let go."""

    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        self._request = request
        self._record = context.recorder.record
        self._tokenizer = context.services.tokenizer
        self._turns = context.services.recent_turns
        targets, providers = context.plan.targets, context.settings.providers
        has_choice = len(targets) > 1 or len(providers[targets[0].provider].keys) > 1
        self._warm_prompts = context.services.warm_prompts if has_choice else None
        self._prompt_size: PromptSize | None = None
        self._asked_context: dict[str, str] | None = None
        if request.stream and request.body.size > KEPT_BYTES:
            self._prompt_size = context.route_input.prompt_size
            self._read_asked_context()

    def release_prompt(self) -> None:
        """Lets go of a large request, so that an open stream's memory does not depend on its size."""
        self._request.body.release(keep_bytes=self._prompt_size is None)

    def surely_fits(self, room: int) -> bool:
        """Whether a generous bound on the prompt is within so many tokens, judged without another look at it."""
        if self._request.body.size // 2 <= room:
            return True
        return self._prompt_size is not None and self._prompt_size.tokens() * 3 // 2 <= room

    def opening_usage(self, attempt: Attempt) -> Usage:
        """The prompt's tokens as a stream begins: the provider's count if that has come, else a quick estimate."""
        if (reported := attempt.decoder.usage) and reported.input_tokens:
            return replace(reported, output_tokens=0, reasoning_tokens=0)
        return Usage(input_tokens=self._measure().tokens())

    def settle(self, attempt: Attempt) -> tuple[Usage, Usage]:
        """The usage that the record shows, and the usage that is billed."""
        decoder = attempt.decoder
        usage = reported = decoder.usage or Usage()
        # A stream can open with zeros that it never corrects. They stand only in a finished reply that the model
        # wrote nothing of, or that came whole and has no text that it failed to count.
        final = decoder.usage is not None and decoder.stop is not None
        whole = bool(attempt.reader.document and (reported.output_tokens or not decoder.in_text))
        unbilled = final and not reported.input_tokens and (whole or not decoder.output_length)
        if not reported.input_tokens and not unbilled:
            usage = replace(usage, input_tokens=self._prompt_tokens())
        if decoder.stop is None or decoder.usage is None:
            usage = self._with_likely_cache_hit(attempt.target, usage, reported)
        if (not reported.output_tokens and not unbilled) or decoder.stop is None:
            usage = replace(usage, output_tokens=max(reported.output_tokens, self._output_tokens(decoder)))
        elif decoder.usage is decoder.opening_usage and (written := self._output_tokens(decoder)):
            # Its closing count never came. An opening one that fits the output is from a reply that was whole by then.
            usage = replace(usage, output_tokens=written) if written > 2 * reported.output_tokens else usage
        if decoder.started and not usage.total_tokens:  # work that nobody counted must not slip past a budget
            return usage, Usage(self._prompt_tokens(), self._output_tokens(decoder))
        return usage, usage

    def billing_details(self, attempt: Attempt) -> BillingDetails:
        """What the reply says about its bill. One that was cut short may not have named its tier or its full cost."""
        decoder, details = attempt.decoder, attempt.decoder.billing
        if self._prompt_size and not (decoder.usage and decoder.usage.input_tokens):
            details.seen["input_audio"] = self._prompt_size.audio_tokens
        if decoder.stop is None and decoder.output_length > details.stated_at:
            details.stated_cost = None
        # Converse names the tier only with the usage, after the stop reason.
        if decoder.stop is None or not (decoder.usage or decoder.done or attempt.reader.document):
            details.context = read_context(attempt.provider.body) | details.context
            if _carries_tier(self._request.dialect.name, attempt.target.dialect):
                details.context = self._read_asked_context() | details.context
        return details

    def remember(self, attempt: Attempt) -> None:
        """Notes a finished attempt's cache use, once it is in the record, for a later turn that is cut or limited."""
        if attempt.stop and (reported := attempt.decoder.usage) and not _ran_several_times(attempt.decoder):
            self._turns.remember(self._record, attempt.target, reported, self._prompt_size)
            if self._warm_prompts:
                self._warm_prompts.remember(self._record, attempt.target, reported)

    def _with_likely_cache_hit(self, target: Target, usage: Usage, reported: Usage) -> Usage:
        """Adds what the conversation's previous turn left in the cache, where the provider had not yet said.

        Gemini counts the prompt in every chunk, but may tell of its cache only in the last.
        """
        if reported.cache_read_tokens or (reported.input_tokens and target.dialect != "gemini"):
            return usage
        if not (likely := self._turns.estimate(self._record, target, self._measure(), self._tokenizer)):
            return usage
        tokens = reported.input_tokens or likely.input_tokens
        return replace(usage, input_tokens=tokens, cache_read_tokens=min(likely.cache_read_tokens, tokens))

    def _measure(self) -> PromptSize:
        if self._prompt_size is None:
            self._prompt_size = self._request.body.measure()
            self._request.body.release(keep_bytes=True)  # a stream that goes on must not hold what was decoded for it
        return self._prompt_size

    def _read_asked_context(self) -> dict[str, str]:
        if self._asked_context is None:
            self._asked_context = read_context(self._request.body.abridged())
        return self._asked_context

    def _prompt_tokens(self) -> int:
        """A small prompt is counted word for word, and a large one from a sample."""
        data, size = self._request.body.data, self._measure()
        if 0 < len(data) <= KEPT_BYTES and not size.references:
            with suppress(GatewayError):  # it passed through, and has no neutral form
                request = self._request.dialect.parse_request(decode_leniently(data), Degradations())
                return count_request(request, self._tokenizer)
        return size.tokens(self._tokenizer)

    def _output_tokens(self, decoder: Decoder) -> int:
        sample = decoder.output_sample
        return round(self._tokenizer.count(sample) * decoder.output_length / len(sample)) if sample else 0


def _carries_tier(client: str, provider: str) -> bool:
    """Whether a request's service tier reaches the provider. Most conversions drop it."""
    return client == provider or (client in ("chat", "responses") and PROVIDER_DIALECTS[provider].takes_openai_options)


def _ran_several_times(decoder: Decoder) -> bool:
    """Whether the reply's input counts more than its prompt, as it does after each of the provider's own tools."""
    return len(decoder.iterations) > 1 or any(not UNITS[name].part_of for name in decoder.billing.units)

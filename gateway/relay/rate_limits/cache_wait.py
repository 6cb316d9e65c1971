"""Judges whether waiting for the target that has a conversation's prompt cache is much cheaper than going elsewhere."""

import time
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from gateway.relay.context import RelayContext
from gateway.relay.request import RelayRequest
from gateway.routing.candidates import Candidate
from gateway.usage.cache.digests import read_prompt
from gateway.usage.cache.warm import WarmPrompt
from gateway.usage.money import ZERO, from_millionths
from gateway.usage.prices import rates_for
from gateway.usage.rates import Rates

#: Going elsewhere must cost at least so many times as much.
LEAST_RATIO = 2


class Saving(NamedTuple):
    """The US dollars that a wait is expected to save, on so many cached tokens."""

    dollars: Decimal
    tokens: int


class CacheJudge:
    """Prices one request's cached prompt at its candidates. It reads the shared state once, when first asked."""

    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        self._request = request
        self._context = context

    def cached_tokens(self, candidate: Candidate) -> int:
        """How much of the prompt a candidate is known to hold."""
        warm = self._warm.get(candidate.name)
        return warm.tokens if warm else 0

    def saving(self, here: Candidate, there: Candidate, seconds: float) -> Saving | None:
        """What waiting so long for `here` saves over going `there` now. None unless the wait is worth it.

        Another key of the same provider counts as cold: keys that share a cache, being one account's, share its limits.
        """
        server = self._context.settings.server
        if not server.cache_wait or seconds > server.cache_wait:
            return None
        warm = self._warm.get(here.name)
        if not warm or time.time() + seconds >= warm.expires_at or self._has_other_opening(here, warm):
            return None
        rates_here, rates_there = self._rates(here, warm.tokens), self._rates(there, warm.tokens)
        if here.target.model == there.target.model:
            rates_here, rates_there = rates_here or rates_there, rates_there or rates_here
        if rates_there is None or self._is_flat_rate(there):
            return None
        if self._is_flat_rate(here):
            staying = ZERO
        elif rates_here:
            staying = warm.tokens * rates_here.cache_read
        else:
            return None
        is_long_lived = warm.is_long_lived and there.target.traits.cache_needs_marker
        write = max(rates_there.input, rates_there.cache_write_1h if is_long_lived else rates_there.cache_write)
        held = min(self.cached_tokens(there), warm.tokens)
        going = held * rates_there.cache_read + (warm.tokens - held) * write
        dollars = from_millionths(going - staying)
        is_worth_it = dollars > 0 and going >= LEAST_RATIO * staying and float(dollars) >= server.cache_wait_saving
        return Saving(dollars, warm.tokens) if is_worth_it else None

    @cached_property
    def _warm(self) -> dict[str, WarmPrompt]:
        if not self._request.operation.is_conversation:
            return {}
        conversation, ending = self._context.recorder.record.conversation, self._request.body.ending()
        return self._context.services.warm_prompts.find(conversation, ending)

    def _has_other_opening(self, candidate: Candidate, warm: WarmPrompt) -> bool:
        """Whether an attempt there has shown that the tools or the system prompt changed, which empties the cache."""
        record = self._context.recorder.record
        if not record.prompt_digests:
            return False
        prompt = read_prompt(record.prompt_digests)
        return prompt.key == candidate.key_name and (prompt.tools, prompt.system) != warm.opening

    def _rates(self, candidate: Candidate, tokens: int) -> Rates | None:
        target = candidate.target
        return rates_for(target, self._context.settings.providers[target.provider], time.time(), tokens)

    def _is_flat_rate(self, candidate: Candidate) -> bool:
        return self._context.settings.providers[candidate.target.provider].flat_rate

"""Lowers a request's output limit until it fits into the model's window beside the prompt."""

from collections.abc import Callable

from msgspec.structs import replace

from gateway.dialects.converse import thinking as converse_thinking
from gateway.dialects.gemini.field_names import child, spelled
from gateway.dialects.messages.thinking import fit_budget
from gateway.dialects.overflow import Overflow, least_answer, read_output_maximum, read_overflow
from gateway.dialects.responses.build import MIN_OUTPUT_TOKENS
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import CONTEXT_OVERFLOW, GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.relay.learnt_limits import TokenLimits
from gateway.usage.prompt_size import PromptSize, measure_prompt

#: How often a target is asked again with a lower limit.
MAX_RETRIES = 3
#: A prompt is taken to be this much larger than its estimate.
ESTIMATE_MARGIN = 1.1
#: Tokens left free beside a prompt that the provider has counted.
_SPARE = 16


class OutputLimit:
    """Fits the output limit of one request to one target: by estimate, and after a refusal by the provider's numbers.

    An estimate never refuses a request. Only the provider can say that a prompt is too long.
    """

    def __init__(
        self, surely_fits: Callable[[int], bool], learnt: TokenLimits, sample: Callable[[], str] = str
    ) -> None:
        """The prompt is measured only if `surely_fits` can't say that it fits into so many tokens.

        `sample` gives a sample of the whole prompt's text, for a body that may hold only a part of it.
        """
        #: The limits that refusals have named, of earlier requests and of this one.
        self.learnt = learnt
        #: The size of the latest body, if it was measured, and for one that lacks turns, the way to that of them all.
        self.measured: PromptSize | None = None
        self.whole_size: Callable[[PromptSize], PromptSize] | None = None
        self._surely_fits = surely_fits
        self._sample = sample
        self._sent: int | None = None
        self._allowed: int | None = None
        self._retries = 0

    def apply(self, body: Json, target: Target, degradations: Degradations) -> None:
        """Edits a finished body of the target's dialect."""
        holder, field = _place(body, target.dialect)
        self.measured = None
        asked = self._sent = limit if type(limit := holder.get(field)) is int else None
        allowed = self._allowed or (asked and self._room_by_estimate(body, target, asked))
        if not allowed or (asked and asked <= allowed):
            return
        degradations.clamp(field)
        self._sent = holder[field] = allowed
        if target.dialect == "messages":
            fit_budget(body, degradations)
        elif target.dialect == "converse":
            converse_thinking.fit_budget(body, degradations)
        elif target.dialect == "gemini":
            body[spelled(body, "generationConfig")] = holder
        elif field == "max_completion_tokens":
            body.pop("max_tokens", None)

    def learn(self, error: GatewayError, body: Callable[[], Json]) -> bool:
        """Takes a lower limit from a provider's refusal of this body, and says whether that is worth another call."""
        if error.details is None or error.status not in (400, 413, 422):
            return False
        if error.code != CONTEXT_OVERFLOW:
            allowed = read_output_maximum(error.message)
            learnt = self.learnt._replace(output=allowed or 0)
        elif sizes := read_overflow(error.message):
            allowed, learnt = self._room_by_refusal(sizes, body), self.learnt._replace(window=sizes.window)
        else:
            return False
        if not allowed or (self._sent and allowed >= self._sent):
            return False
        self.learnt, self._allowed, self._retries = learnt, allowed, self._retries + 1
        return self._retries <= MAX_RETRIES

    def _room_by_estimate(self, body: Json, target: Target, asked: int) -> int:
        most = min(asked, self.learnt.output or asked)
        window = self.learnt.window or (not target.traits.separate_output and target.traits.context_window)
        if not window or self._surely_fits(window - most):
            return most
        size = self.measured = measure_prompt(body)
        size = replace(self.whole_size(size) if self.whole_size else size, sample=self._sample() or size.sample)
        return min(most, _likely_room(window, size.tokens()) or most)

    def _room_by_refusal(self, sizes: Overflow, body: Callable[[], Json]) -> int | None:
        least, refused = least_answer(sizes.window), sizes.output or self._sent
        if sizes.prompt and sizes.is_exact:
            prompt = sizes.prompt
            if sizes.is_total and refused and measure_prompt(body()).tokens() < prompt - refused // 2:
                prompt -= refused
            room = sizes.window - prompt
            return max(room - _SPARE, least) if room >= least else None
        if not refused or refused <= least:
            return None
        estimate = measure_prompt(body()).tokens()
        likely = _likely_room(sizes.window, estimate) or least
        if self._retries == MAX_RETRIES - 1:
            return least
        return likely if likely < refused else max(refused // 2, least)


def asked_limit(body: Json, dialect: str) -> int | None:
    """The output limit that a request sets, if any. Google's SDKs write some integers with a decimal point."""
    holder, name = _place(body, dialect)
    return int(limit) if isinstance(limit := holder.get(name), (int, float)) and 1 <= limit < 2**63 else None


def lower_limit(body: Json, dialect: str, most: int) -> None:
    """Lowers a finished body's limit. It stays above a thinking budget, since changing that would void the cache."""
    fields = child(body, "additionalModelRequestFields") if dialect == "converse" else body
    budget = child(fields, "thinking").get("budget_tokens") or child(fields, "reasoning").get("max_tokens")
    least = budget + 1 if isinstance(budget, int) else MIN_OUTPUT_TOKENS if dialect == "responses" else 1
    if limit := asked_limit(body, dialect):
        holder, name = _place(body, dialect)
        holder[name] = min(limit, max(most, least))


def _likely_room(window: int, estimate: int) -> int | None:
    """What is left for the answer. Near the window's end, the margin takes no more than half of that."""
    room = max(window - round(estimate * ESTIMATE_MARGIN), (window - estimate) // 2)
    return room if room >= least_answer(window) else None


def _place(body: Json, dialect: str) -> tuple[Json, str]:
    """The object that holds the output limit, and its name there."""
    if dialect == "gemini":
        config = child(body, "generationConfig")
        return config, spelled(config, "maxOutputTokens")
    if dialect == "converse":
        return body["inferenceConfig"], "maxTokens"
    if dialect == "responses":
        return body, "max_output_tokens"
    return body, "max_tokens" if body.get("max_completion_tokens") is None else "max_completion_tokens"

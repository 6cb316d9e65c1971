"""Relays a request for embeddings, with the same failover and the same record as any other."""

import math
import time

from msgspec.structs import replace

from gateway.dialects.embeddings import gemini_calls, gemini_tokens, inputs_of, read_gemini, read_openai
from gateway.dialects.wire import encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, Unconvertible
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.providers.connector import Call
from gateway.relay.failover import Failover
from gateway.relay.incoming import Incoming, Outgoing, target_headers
from gateway.relay.services import Services
from gateway.relay.tally import add_attempt
from gateway.relay.translate import refuse_if_strict
from gateway.routing.lineup import Candidate
from gateway.routing.plan import plan_by_name
from gateway.settings.values import Provider, Settings
from gateway.usage.billing import charge

MAX_REPLY_BYTES = 256 << 20
#: Of a provider's `body`, these tell a reseller who may see the text. The rest is for chat, and would be refused.
_ROUTER_FIELDS = ("provider", "providerOptions")


class Embedding:
    """`patience` shortens the seconds for which a provider may be silent."""

    def __init__(self, incoming: Incoming, settings: Settings, services: Services, patience: float = math.inf) -> None:
        self._patience = patience
        self._incoming = incoming
        self._settings = settings
        self._services = services

    def run(self) -> Outgoing:
        """Fills in the record, and leaves it to the caller to close."""
        incoming, facts = self._incoming, self._incoming.facts()
        planned = plan_by_name(self._settings, facts)
        incoming.record.route = planned.reasons[0]
        try:
            planned = self._services.admission.admit(incoming, facts, planned, self._settings, writes=False)
            return Failover(planned, facts, self._settings, self._services.health, incoming.hangup).run(self._try)[1]
        finally:
            incoming.hangup.stop()

    def _try(self, candidate: Candidate) -> Outgoing:
        incoming, provider = self._incoming, self._settings.providers[candidate.target.provider]
        spoken = [name for name in (candidate.target.dialect, *provider.urls) if name != "messages"]
        if not spoken:
            raise Unconvertible("model", f"{candidate.target.name} speaks only messages, which has no embeddings.")
        target = replace(candidate.target, dialect="gemini" if "gemini" in spoken else spoken[0])
        body, degradations, began = incoming.peek_body(), Degradations(), time.monotonic()
        extra = {name: value for name, value in provider.body.items() if name in _ROUTER_FIELDS}
        path, batches = "/embeddings", [{**body, **extra, "model": target.model}]
        if target.dialect == "gemini":
            path, batches = gemini_calls(body, target.model, degradations)
        refuse_if_strict(provider, degradations)
        line = self._services.line(provider, candidate.key, target, incoming)
        if self._patience < provider.deadlines.idle:
            line.provider = replace(provider, deadlines=replace(provider.deadlines, idle=self._patience))
        replies: list[bytes] = []
        try:
            for batch in batches:
                replies += [line.fetch(Call(target.dialect, path, encode(batch), {}), MAX_REPLY_BYTES)]
            reply, tokens = self._read(target, replies)
        except GatewayError as error:
            tokens = gemini_tokens(replies) if target.dialect == "gemini" else 0
            add_attempt(
                incoming.record, target, began, degradations, line.blame(error), Usage(tokens) if tokens else None
            )
            if tokens or 0 < len(replies) < len(batches):
                done = sum(len(batch["requests"]) for batch in batches[: len(replies)])
                self._book(target, provider, tokens, done)
            raise
        reported = Usage(tokens) if tokens else None
        add_attempt(incoming.record, target, began, degradations, None, reported, reply.get("model"))
        usage = self._book(target, provider, tokens)
        if not reply.get("usage"):
            reply["usage"] = {"prompt_tokens": usage.input_tokens, "total_tokens": usage.input_tokens}
        return Outgoing({"Content-Type": "application/json", **target_headers(target, degradations)}, encode(reply))

    def _read(self, target: Target, replies: list[bytes]) -> tuple[Json, int]:
        body = self._incoming.peek_body()
        if target.dialect == "gemini":
            return read_gemini(replies, body, target.model)
        return read_openai(replies[0], len(inputs_of(body)))

    def _book(self, target: Target, provider: Provider, tokens: int, inputs: int | None = None) -> Usage:
        """Charges the latest attempt for the first so many inputs, or for all. No tokens mean an estimate."""
        usage = Usage(tokens or self._estimate(inputs))
        self._incoming.record.set_usage(usage, estimated=not tokens)
        charge(self._incoming.record, target, provider, usage)
        return usage

    def _estimate(self, count: int | None) -> int:
        inputs = inputs_of(self._incoming.peek_body())[:count]
        texts = "\n".join([text for text in inputs if isinstance(text, str)])
        return self._services.tokenizer.count(texts) + sum(len(one) for one in inputs if isinstance(one, list))

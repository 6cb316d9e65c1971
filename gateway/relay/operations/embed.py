"""The operation that gets embeddings."""

from gateway.catalog.base_models import base_model
from gateway.dialects.bedrock_embeddings import bedrock_calls, bedrock_form, bedrock_tokens, read_bedrock
from gateway.dialects.billing import read_billing
from gateway.dialects.embedding_variants import ORIGINALS, check_plain, original_calls
from gateway.dialects.embeddings import GEMINI_BATCH, gemini_calls, gemini_tokens, inputs_of, read_gemini, read_openai
from gateway.dialects.wire import encode
from gateway.neutral.billing import BillingDetails
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest
from gateway.relay.operations.post import MAX_REPLY_BYTES, PostOperation, json_request
from gateway.relay.recorder import AttemptReport
from gateway.settings.providers import Provider
from gateway.text import msg


class Embed(PostOperation):
    """Embeds texts that come in OpenAI's form, with an OpenAI-style provider, Gemini or Amazon Bedrock.

    A Gemini client's own requests, with their task types and files, go to a Gemini provider as they are.
    """

    subject = "embeddings"
    stopped_message = msg("embedding_stopped")

    def choose_dialect(self, target: Target, provider: Provider) -> str:
        model = base_model(target.model, provider.layers) or target.model
        self._bedrock_form = bedrock_form(model) if "converse" in provider.urls else None
        self._bedrock_tokens = 0
        self._gemini_batch = GEMINI_BATCH
        if self._bedrock_form:
            return "converse"
        return "gemini" if "gemini" in provider.urls else super().choose_dialect(target, provider)

    def build(self, target: Target, provider: Provider, degradations: Degradations) -> list[UpstreamRequest]:
        body = dict(self.request.body.peek())
        originals = body.pop(ORIGINALS, None)
        if self.request.dialect.name != "gemini":  # only that dialect's views have checked them
            originals = None
        if originals and target.dialect != "gemini":
            check_plain(originals, degradations)
        if self._bedrock_form:
            path, batches = bedrock_calls(body, target.model, self._bedrock_form, degradations)
        elif originals and target.dialect == "gemini":
            path, batches = original_calls(originals, target.model)
        elif target.dialect == "gemini":
            path, batches = gemini_calls(body, target.model, degradations)
        else:
            return [json_request(target, provider, "/embeddings", body)]
        if target.dialect == "gemini" and target.traits.embeds_singly:
            self._gemini_batch = 1
            batches = [{"requests": [one]} for batch in batches for one in batch["requests"]]
        return [UpstreamRequest(target.dialect, path, encode(batch), {}) for batch in batches]

    def fetch(self, client: ProviderClient, call: UpstreamRequest) -> bytes:
        reply = client.read_all(response := client.open(call), MAX_REPLY_BYTES)
        self._bedrock_tokens += bedrock_tokens(response.headers, reply) if self._bedrock_form else 0
        return reply

    def read_replies(self, replies: list[bytes], report: AttemptReport) -> bytes:
        reply, tokens = self._read(report.target, replies)
        usage = self._bill(report, tokens)
        report.served_model, report.details = reply.get("model"), BillingDetails()
        if isinstance(reply.get("usage"), dict):
            read_billing(reply["usage"], report.details)
        if not reply.get("usage"):
            reply["usage"] = {"prompt_tokens": usage.input_tokens, "total_tokens": usage.input_tokens}
        return encode(reply)

    def bill_failure(self, replies: list[bytes], report: AttemptReport) -> None:
        if self._bedrock_form:
            tokens, done = self._bedrock_tokens, len(replies) * self._bedrock_form.size
        elif report.target.dialect == "gemini":
            tokens, done = gemini_tokens(replies), len(replies) * self._gemini_batch
        else:
            return
        if tokens or 0 < done < len(inputs_of(self.request.body.peek())):
            self._bill(report, tokens, done)

    def _read(self, target: Target, replies: list[bytes]) -> tuple[Json, int]:
        body = self.request.body.peek()
        if self._bedrock_form:
            return read_bedrock(replies, body, target.model, self._bedrock_form), self._bedrock_tokens
        if target.dialect == "gemini":
            return read_gemini(replies, body, target.model)
        return read_openai(replies[0], len(inputs_of(body)))

    def _bill(self, report: AttemptReport, tokens: int, inputs: int | None = None) -> Usage:
        """Puts the usage of the first so many inputs, or of all, in the report. No tokens mean an estimate."""
        report.reported = Usage(tokens) if tokens else None
        usage = report.billed = report.shown = report.reported or Usage(self._estimate(inputs))
        return usage

    def _estimate(self, count: int | None) -> int:
        inputs = inputs_of(self.request.body.peek())[:count]
        texts = "\n".join([text for text in inputs if isinstance(text, str)])
        return self.context.services.tokenizer.count(texts) + sum(len(one) for one in inputs if isinstance(one, list))

"""Where a request goes, and what is known of the model there."""

from typing import Literal

from msgspec import Struct

from gateway.neutral.params import Params

#: The dialects that providers speak, and those that clients speak.
DIALECT_NAMES = ("messages", "chat", "responses", "gemini", "converse")
CLIENT_DIALECT_NAMES = ("messages", "chat", "responses", "gemini", "ollama")
#: The forms in which a model may write a tool call as text. `gateway.dialects.repair.markup` defines them.
CALL_MARKUP = (
    "deepseek", "dsml", "hermes", "qwen_xml", "glm", "kimi", "kimi_xtml", "minimax", "minimax_m3", "harmony",
)  # fmt: skip
#: The forms in which providers take a prompt to continue, one with a suffix, and documents to rank.
COMPLETION_FORMS = ("openai", "beta", "mistral", "none")
FIM_FORMS = ("openai", "beta", "mistral", "infill", "template", "none")
RERANK_FORMS = ("jina", "cohere", "voyage", "dashscope", "dashscope_flat", "bedrock", "bedrock_cohere")
#: The forms in which image models are asked that take neither OpenAI's nor Gemini's.
IMAGE_FORMS = ("amazon", "stability", "imagen")
#: The ways in which a provider is told that a last message from the assistant is the beginning of its answer.
PREFILL_FORMS = ("plain", "echo", "prefix", "beta", "partial", "continue_final_message", "none")
MAX_MODEL_LENGTH = 256


class Traits(Struct, frozen=True, forbid_unknown_fields=True):
    """Facts about one model at one provider. None means unknown, and unknown never means unable."""

    context_window: int | None = None
    max_output_tokens: int | None = None
    #: Whether the window limits the prompt alone, so that the output limit need not fit into what is left of it.
    separate_output: bool = False
    vision: bool | None = None
    documents: bool | None = None
    audio: bool | None = None
    video: bool | None = None
    speech: bool | None = None
    reasoning: bool | None = None
    tools: bool | None = None
    web_search: bool | None = None
    json_schema: bool | None = None
    #: The reasoning efforts that it accepts.
    efforts: tuple[str, ...] | None = None
    #: Whether it is asked to reason with a token budget or with an effort.
    thinking: Literal["budget", "effort"] | None = None
    #: Who signs its thinking in the messages dialect. Targets that name the same signer take each other's thinking.
    signed_by: str | None = None
    #: Whether it takes a system message after the conversation has begun.
    late_system: bool = False
    #: Whether it compacts a conversation itself. Unknown means yes only in the messages dialect.
    compaction: bool | None = None
    #: Whether it has the messages dialect's context editing and threads. Without them it has no compaction there.
    context_editing: bool | None = None
    #: Whether it takes changes of tools and effort within a history. Unknown means yes only in the messages dialect.
    history_updates: bool | None = None
    #: Whether it gives several answers in one call. Unknown means that it is asked to, and what is missing is supplied.
    choices: bool | None = None
    #: Whether it takes custom and namespaced tools, the older `functions` and Codex's agent messages, as OpenAI does.
    openai_forms: bool | None = None
    #: The `anthropic-beta` flag that gives it a window of a million tokens, if it needs one for that.
    long_context_beta: str | None = None
    #: Whether it takes `cache_control`. Unknown means yes in the messages dialect, and no in the others.
    cache_markers: bool | None = None
    #: Whether it takes `prompt_cache_key`. Unknown means that a client's own key is passed on, and none is added.
    cache_key: bool | None = None
    #: Whether it caches only up to a marker, as Claude does.
    cache_needs_marker: bool = False
    #: The fewest tokens that it caches, and the seconds for which it keeps them unless asked otherwise.
    cache_minimum: int | None = None
    cache_lifetime: float | None = None
    #: Whether it is known to report cached tokens. Otherwise its zeros count only once it has reported some.
    cache_reported: bool = False
    #: The dialects in which it is best addressed, if its provider has others that serve it badly or not at all.
    dialects: tuple[str, ...] | None = None
    #: The forms of `CALL_MARKUP` in which its tool calls may arrive as text.
    call_markup: tuple[str, ...] = ()
    #: The dialects in which its provider is known to search, if that depends on the dialect.
    search_dialects: tuple[str, ...] | None = None
    #: The one of `PREFILL_FORMS` in which it goes on with a begun answer. Unknown means that it is asked to in words.
    prefill: str | None = None
    #: The one of `COMPLETION_FORMS` in which it continues a prompt. Unknown means that OpenAI's is tried, then chat.
    completions: str | None = None
    #: The one of `FIM_FORMS` in which it fills in the middle. Unknown means the same as `completions`.
    fim: str | None = None
    #: Its own tokens around `{prompt}` and `{suffix}`, for the form `template`.
    fim_template: str | None = None
    #: Whether it takes only one text in each call for embeddings in the gemini dialect.
    embeds_singly: bool = False
    #: The one of `RERANK_FORMS` in which it ranks documents. Unknown means Jina's.
    rerank: str | None = None
    #: Whether its reranking is billed by the search, and not by the token.
    billed_by_search: bool = False
    #: The one of `IMAGE_FORMS` in which it makes images. Unknown means that of its provider's dialect.
    images: str | None = None
    quirks: tuple[str, ...] = ()


class Target(Struct, frozen=True):
    """One model at one provider, and the dialect in which it is addressed."""

    provider: str
    model: str
    dialect: str
    traits: Traits = Traits()
    #: An `anthropic-beta` flag to send, which the suffix `[1m]` asked for.
    beta: str | None = None
    #: What the chain that led here sets on a request.
    params: Params | None = None
    #: The ids of the files in the request that its provider holds. It is set only while a body is built.
    held_files: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        return f"{self.provider}:{self.model}"

    @property
    def api(self) -> str:
        """The provider and the dialect in which it is addressed."""
        return f"{self.provider}/{self.dialect}"

    @property
    def issuer(self) -> str:
        """The tag on reasoning state that this target made, and may be given back."""
        signer = self.traits.signed_by
        return f"{signer}/messages" if signer and self.dialect == "messages" else self.api

"""Reads the pages of a provider's model list. The shapes cross dialect lines, so one reader knows them all."""

from typing import Any
from urllib.parse import urlencode

from msgspec import Struct

from gateway.catalog.picks import may_chat
from gateway.dialects.wire import decode_leniently
from gateway.neutral.errors import bad_reply
from gateway.neutral.lookup import value_at
from gateway.neutral.parts import Json
from gateway.neutral.target import MAX_MODEL_LENGTH
from gateway.text import msg

_PAGE_SIZES = {"messages": {"limit": 1000}, "gemini": {"pageSize": 1000}}

#: Where lists put each fact, in order of trust.
_LIMITS = {
    "context_window": "context_length context_window max_context_length max_model_len max_input_tokens inputTokenLimit"
    " meta.n_ctx",
    "max_output_tokens": "max_output_tokens max_completion_tokens top_provider.max_completion_tokens outputTokenLimit",
}
_FLAGS = {
    "vision": "capabilities.vision capabilities.image_input.supported supports_image_input supports_image_in",
    "documents": "capabilities.pdf_input.supported",
    "video": "supports_video_in",
    "tools": "capabilities.function_calling supports_tools",
    "reasoning": "capabilities.reasoning capabilities.thinking.supported supports_reasoning thinking",
    "json_schema": "capabilities.structured_outputs.supported",
}
#: Lists of words, in which a missing word means a missing capability.
_WORDS = {
    "architecture.input_modalities input_modalities": {"vision": "image", "audio": "audio", "video": "video"},
    "architecture.output_modalities output_modalities": {"speech": "audio"},
    "supported_parameters": {"tools": "tools", "reasoning": "reasoning"},
}
_CHAT_FLAGS = "capabilities.completion_chat capabilities.chat_completion supports_chat"
_CHAT_WORDS = {
    "supportedGenerationMethods": "generateContent",
    "architecture.output_modalities output_modalities": "text",
}
_OTHER_TYPES = ("embedding", "embeddings", "rerank", "moderation", "image", "audio", "video", "transcribe", "language")


class ListedModel(Struct, frozen=True):
    """One model of a provider's list. `traits` hold only what the list itself says."""

    name: str
    traits: Json
    chats: bool


class ListedModels(Struct, frozen=True):
    """One page of a provider's model list."""

    models: list[ListedModel]
    #: The query that asks for the next page; empty on the last.
    after: dict[str, str]


def list_path(dialect: str, after: dict[str, str]) -> str:
    query = urlencode({**_PAGE_SIZES.get(dialect, {}), **after}, errors="replace")
    return f"/models?{query}" if query else "/models"


def read_page(data: bytes, dialect: str) -> ListedModels:
    """Raises GatewayError unless it is a model list. An entry with no usable name is left out."""
    try:
        value = decode_leniently(data)
    except (ValueError, RecursionError):
        raise bad_reply(msg("model_list_not_json")) from None
    entries = value if isinstance(value, list) else _first(value, "data models", list)
    if entries is None:
        raise bad_reply(msg("not_a_model_list"))
    models = [model for entry in entries if (model := _model(entry, dialect))]
    if token := _first(value, "nextPageToken", str):
        return ListedModels(models, {"pageToken": token})
    if _first(value, "has_more", bool) and models:
        last = _first(value, "last_id", str) or models[-1].name
        return ListedModels(models, {"after_id" if dialect == "messages" else "after": last})
    return ListedModels(models, {})


def _model(entry: Any, dialect: str) -> ListedModel | None:
    name = (entry if isinstance(entry, str) else _first(entry, "id name", str) or "").strip()
    name = name.removeprefix("models/").strip() if dialect == "gemini" else name
    if not (0 < len(name) <= MAX_MODEL_LENGTH and name.isprintable()) or "*" in name:
        return None
    traits = _traits(entry, dialect)
    base = _first(entry, "object", str) == "deployment" and (_first(entry, "model", str) or "").strip()
    if base and len(base) <= MAX_MODEL_LENGTH and base.isprintable() and "*" not in base:
        traits["base_model"] = base
    return ListedModel(name, traits, may_chat(traits.get("base_model", name)) and _chats(entry))


def _traits(entry: Any, dialect: str) -> Json:
    traits: Json = {}
    for trait, places in _LIMITS.items():
        if trait == "max_output_tokens" and dialect == "messages":
            places += " max_tokens"  # elsewhere this can mean the whole window
        if 0 < (limit := _first(entry, places, int) or 0) <= 10**9:
            traits[trait] = limit
    for places, words in _WORDS.items():
        if given := _first(entry, places, list):
            traits |= {trait: word in given for trait, word in words.items()}
    flags = {trait: _first(entry, places, bool) for trait, places in _FLAGS.items()}
    return traits | {trait: flag for trait, flag in flags.items() if flag is not None}


def _chats(entry: Any) -> bool:
    return (
        _first(entry, _CHAT_FLAGS, bool) is not False
        and _first(entry, "active", bool) is not False
        and _first(entry, "type", str) not in _OTHER_TYPES
        and all(word in (_first(entry, places, list) or [word]) for places, word in _CHAT_WORDS.items())
    )


def _first(entry: Any, places: str, kind: type) -> Any:
    """The first value of this kind, at any of the dotted places."""
    values = (value_at(entry, place.split(".")) for place in places.split())
    return next((value for value in values if type(value) is kind), None)

"""Reads the catalog's facts about Vertex AI."""

from functools import cache

import msgspec

from gateway.catalog import data


class BetaFlags(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What becomes of Anthropic's beta flags. Any other is dropped."""

    known: tuple[str, ...]
    needless: tuple[str, ...]
    renamed: dict[str, str]


class VertexFacts(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How Vertex AI names and addresses models. The file explains each field."""

    predict_embeddings: tuple[str, ...]
    own_endpoints: dict[str, str]
    listed: dict[str, tuple[str, ...]]
    claude_names: dict[str, str]
    beta_flags: BetaFlags


@cache
def vertex_facts() -> VertexFacts:
    """Reads the facts, once."""
    return msgspec.convert(data.read("vertex_ai"), VertexFacts)

"""Searches bases by full text and by vectors and fuses the rankings, for the API and as a tool for models."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from gateway.knowledge.embedding import Embedder, OverLimit
from gateway.knowledge.places import describe, place_of
from gateway.knowledge.service import KnowledgeService
from gateway.knowledge.terms import query_words
from gateway.knowledge.values import EmbeddingModel, Hit, KnowledgeBase, Mode, Vector
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json, Media, Text
from gateway.neutral.request import Tool
from gateway.providers.cancellation import Cancelled
from gateway.text import join, msg
from gateway.tools.toolbox import OfferedTool, ToolOutput

MAX_QUERY_LENGTH = 1000
#: How many chunks each ranking offers.
CANDIDATES = 50
#: What a chunk with all of a query's words gets, where the chunk that is nearest in meaning gets 1.
WORDS_WEIGHT = 4
#: These end the whole search. Any other failure only makes it poorer.
_FINAL = (OverLimit, Cancelled)


class FoundChunk(Struct, frozen=True):
    """A chunk that a search found, with its base and its fused score."""

    base: KnowledgeBase
    hit: Hit
    score: float


class SearchResults(Struct, frozen=True):
    """A search's results, the bases that it covered, and its warnings."""

    results: list[FoundChunk]
    searched: list[KnowledgeBase]
    warnings: list[str]


class Search:
    """Runs one query over several bases. The query is embedded once for each model among them."""

    def __init__(self, knowledge: KnowledgeService, embedder: Embedder, query: str, mode: Mode = "hybrid") -> None:
        self._knowledge, self._embedder, self._query, self._mode = knowledge, embedder, query, mode
        self._vectors: dict[EmbeddingModel, Vector | GatewayError] = {}
        self._warnings: list[str] = []

    def run(self, bases: Sequence[KnowledgeBase], count: int) -> SearchResults:
        """Returns the best results. A base that fails is a warning, unless all do."""
        found: dict[KnowledgeBase, dict[EmbeddingModel | None, list[Hit]]] = {}
        for base in bases:
            try:
                found[base] = self._rankings(base)
            except _FINAL:
                raise
            except GatewayError as error:
                self._warnings.append(msg("search_failed", name=base.name) + " " + error.message)
        if bases and not found:
            raise GatewayError(503, join(" ", self._warnings), code="search_failed")
        return SearchResults(_fused(found)[:count], list(found), self._warnings)

    def _rankings(self, base: KnowledgeBase) -> dict[EmbeddingModel | None, list[Hit]]:
        """Ranks a base's chunks by its model, and under None by full text, which runs while the query is embedded."""
        run, index = self._knowledge.run, self._knowledge.index
        rankings: dict[EmbeddingModel | None, list[Hit]] = {}
        words = [] if self._mode == "vector" else query_words(self._query)
        by_text = self._knowledge.worker_pool.start(index.match, base, words, CANDIDATES)
        if self._mode != "bm25":
            try:
                rankings[base.model] = run(index.nearest, base, self._vector(base), CANDIDATES)
            except GatewayError as error:
                if self._mode == "vector" or isinstance(error, _FINAL):
                    raise
                self._warnings.append(msg("searched_text_only", name=base.name) + " " + error.message)
            if rankings and (pending := run(index.counts, base)[2]):
                self._warnings.append(msg("chunks_not_embedded", name=base.name, pending=f"{pending:,}"))
        return rankings | {None: by_text()}

    def _vector(self, base: KnowledgeBase) -> Vector:
        if (model := base.model) is None:
            raise GatewayError(409, msg("has_no_embedding_model"))
        if model not in self._vectors:
            try:
                self._vectors[model] = self._embedder.embed(model, [self._query], query=True)[0]
            except GatewayError as error:
                self._vectors[model] = error
        if isinstance(vector := self._vectors[model], GatewayError):
            raise vector
        return vector


def _fused(found: dict[KnowledgeBase, dict[EmbeddingModel | None, list[Hit]]]) -> list[FoundChunk]:
    """Adds scores and not ranks: by rank, a stray word in common with a paraphrase would count like an exact match.

    Rankings of one kind are merged across bases first, or each base's best would count alike, however poor.
    """
    merged: defaultdict[EmbeddingModel | None, list[tuple[KnowledgeBase, Hit]]] = defaultdict(list)
    for base, rankings in found.items():
        for model, hits in rankings.items():
            merged[model] += [(base, hit) for hit in hits]
    points: defaultdict[tuple[KnowledgeBase, int], float] = defaultdict(float)
    for model, ranking in merged.items():
        scores = [hit.score for _, hit in ranking]
        worth = _nearness(scores) if model else [WORDS_WEIGHT * share**3 for share in scores]
        for (base, hit), amount in zip(ranking, worth, strict=True):
            points[base, hit.id] += amount
    every = {(base, hit.id): hit for ranking in merged.values() for base, hit in ranking}
    results = [FoundChunk(key[0], every[key], amount / (1 + amount)) for key, amount in points.items()]
    return sorted(results, key=lambda result: -result.score)


def _nearness(similarities: list[float]) -> list[float]:
    """Scales similarities so that the best is 1 and the last candidate 0, as each model has its own range."""
    ranked = sorted(similarities, reverse=True)
    floor = ranked[CANDIDATES - 1] if len(ranked) >= CANDIDATES else min([0, *ranked])
    return [max(one - floor, 0) / (ranked[0] - floor or 1) for one in similarities]


RESULTS = 5

_QUERY = {"type": "string", "description": "A question, or the words to look for."}
_SCHEMA = {"type": "object", "properties": {"query": _QUERY}, "required": ["query"]}


class KnowledgeTools:
    """The tool with which a model searches bases. It only reads what the key is granted, so needs no approval."""

    name = "knowledge"

    def __init__(self, knowledge: KnowledgeService, embedder: Embedder, bases: Sequence[KnowledgeBase]) -> None:
        self._knowledge, self._embedder, self._bases = knowledge, embedder, bases

    def offers(self) -> list[OfferedTool]:
        names = ", ".join(base.name for base in self._bases)
        about = f"Search the user's documents ({names}). Gives the passages that fit best, each with its source."
        return [OfferedTool(Tool("search", about, _SCHEMA), needs_approval=False)]

    def call(self, tool: str, arguments: Json) -> ToolOutput:
        query = arguments.get("query")
        if not isinstance(query, str) or not query.strip() or len(query) > MAX_QUERY_LENGTH:
            raise bad_field("query", f"must be a text of 1 to {MAX_QUERY_LENGTH:,} characters.")
        found = Search(self._knowledge, self._embedder, query).run(self._bases, RESULTS)
        passages = [_passage(number, result) for number, result in enumerate(found.results, 1)]
        parts: list[Text | Media] = [Text("\n\n".join([*(passages or ["Nothing matches."]), *found.warnings]))]
        return ToolOutput(parts, citations=[_citation(result) for result in found.results])

    def close(self) -> None:
        """Does nothing, as there is nothing to release."""


def _citation(result: FoundChunk) -> Json:
    hit = result.hit
    place = {"knowledge_base": result.base.name, "section": hit.chunk.section, **place_of(hit)}
    return {"url": "", "title": hit.source, "quote": hit.chunk.text, **place}


def _passage(number: int, result: FoundChunk) -> str:
    chunk = result.hit.chunk
    place = f", {where}" if (where := describe(result.hit)) else ""
    return f"[{number}] {result.hit.source}{place} ({chunk.section})\n{chunk.text}"

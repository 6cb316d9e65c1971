"""Bases, documents and results as JSON, with the fields that Cherry Studio's clients read."""

from datetime import UTC, datetime

from gateway.knowledge.places import place_of
from gateway.knowledge.search import FoundChunk, SearchResults
from gateway.knowledge.service import KnowledgeService
from gateway.knowledge.values import KnowledgeBase, KnowledgeDocument, restored_message
from gateway.neutral.parts import Json


def base_view(knowledge: KnowledgeService, base: KnowledgeBase) -> Json:
    documents, chunks, pending = knowledge.run(knowledge.index.counts, base)
    error = restored_message(base.error) if pending else None
    return {
        "id": base.id,
        "name": base.name,
        "embeddingModelId": base.model.name if base.model else None,
        "dimensions": base.model.dimensions if base.model else None,
        "searchMode": "hybrid" if base.model else "bm25",
        "status": "failed" if error else "completed",
        "error": error,
        "chunkSize": base.chunk_size,
        "chunkOverlap": 0,
        "documentCount": documents,
        "chunkCount": chunks,
        "pendingChunkCount": pending,
        "createdAt": _moment(base.created_at),
        "updatedAt": _moment(base.updated_at),
    }


def document_view(document: KnowledgeDocument) -> Json:
    return {
        "id": document.id,
        "source": document.source,
        "type": document.kind,
        "groupId": document.group,
        "status": "pending" if document.pending else "completed",
        "bytes": document.size,
        "chunkCount": document.chunks,
        "pendingChunkCount": document.pending,
        "note": restored_message(document.note),
        "updatedAt": _moment(document.updated_at),
    }


def search_results_view(query: str, findings: SearchResults) -> Json:
    return {
        "query": query,
        "results": [_result_view(result, rank) for rank, result in enumerate(findings.results, 1)],
        "total": len(findings.results),
        "searched_bases": [{"id": base.id, "name": base.name} for base in findings.searched],
        **({"warnings": findings.warnings} if findings.warnings else {}),
    }


def _result_view(result: FoundChunk, rank: int) -> Json:
    hit, chunk = result.hit, result.hit.chunk
    return {
        "pageContent": chunk.text,
        "score": round(result.score, 6),
        "scoreKind": "ranking",
        "rank": rank,
        "chunkId": str(hit.id),
        "itemId": hit.document_id,
        "metadata": {
            "itemId": hit.document_id,
            "itemType": hit.kind,
            "source": hit.source,
            "chunkIndex": hit.position,
            "tokenCount": len(chunk.text.encode()) // 4 + 1,
            "section": chunk.section,
            **place_of(hit),
        },
        "knowledge_base_id": result.base.id,
        "knowledge_base_name": result.base.name,
    }


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")

"""Adding, listing and removing the documents of a knowledge base. Errors are GatewayErrors, as in `knowledge.py`."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import gevent

from gateway.installation import Installation
from gateway.knowledge import indexing
from gateway.knowledge.folders import files_under
from gateway.knowledge.jobs import ReadJob
from gateway.knowledge.service import KnowledgeService
from gateway.knowledge.values import KnowledgeBase, KnowledgeDocument, Unreadable
from gateway.knowledge.views import base_view, document_view
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.settings.review import Change
from gateway.text import msg
from gateway.usage.record import storable

#: Is told a step's name, how much of it is done, and its total.
Progress = Callable[[str, int, int], None]

log = logging.getLogger(__name__)


def add_files(
    installation: Installation,
    knowledge: KnowledgeService,
    name: str,
    paths: Sequence[Path],
    encoding: str | None = None,
    prune: bool = False,
    progress: Progress = lambda step, done, total: None,
) -> Json:
    """Adds files and embeds them. If embedding fails, the result has an `error`, and the next run resumes it."""
    if installation.edit_policy:
        raise GatewayError(403, msg("only_uploads_over_http"), code="host_only")
    _check_encoding(encoding)
    paths = [Path(os.path.realpath(path)) for path in paths]
    base = _changing(installation, knowledge, name, "kb.add", list(map(source_of, paths)))
    report: Json = {"documents": [], "skipped": [], "removed": [], "embedded": 0, "error": None}
    skip = partial(note_skipped, report)
    files = list(dict.fromkeys(files_under(paths, installation.home.path.resolve(), skip)))
    for done, path in enumerate(files, 1):
        try:
            job = ReadJob(
                source_of(Path(path.name)), base.chunk_size, data=_content(knowledge, path), encoding=encoding
            )
            report["documents"].append(_added_view(indexing.add(knowledge, base, source_of(path), "file", job)))
        except Unreadable as error:
            skip(path, error.message)
        progress(msg("reading_files"), done, len(files))
    if prune:
        report["removed"] = _prune(knowledge, base, paths)
    pending = knowledge.index.counts(base)[2]

    def embedded(done: int) -> None:
        report["embedded"] = done
        progress(msg("embedding_chunks"), done, max(done, pending))

    try:
        indexing.embed_pending(knowledge, base, knowledge.embedder(installation.actor), embedded)
    except GatewayError as error:
        report["error"] = error.message
    for entry in report["documents"]:
        if entry["pendingChunkCount"] and (document := knowledge.index.document(base, entry["id"])):
            entry |= document_view(document)
    return report


def add_uploads(installation: Installation, knowledge: KnowledgeService, name: str, uploads: Sequence[Json]) -> Json:
    """Adds uploaded documents.

    Each has a `title`, and its text as `content` or its file in base64 as `data`. Vectors follow later. Replacing a
    document that has the same title and other content needs a confirmation.
    """
    titles = [upload["title"] for upload in uploads]
    if twice := next((title for title in titles if titles.count(title) > 1), None):
        raise bad_field("documents", msg("duplicate_title", title=twice))
    installation.actor.require("administer")
    base = knowledge.find(installation.actor, name)
    for upload in uploads:
        _check_encoding(upload.get("encoding"))
    jobs = [
        ReadJob(
            title.rpartition("/")[2] or title,
            base.chunk_size,
            upload.get("content"),
            base64=upload.get("data"),
            encoding=upload.get("encoding") or None,
        )
        for title, upload in zip(titles, uploads, strict=True)
    ]
    changes = (_upload_change(knowledge, base, title, job) for title, job in zip(titles, jobs, strict=True))
    installation.settings.review.check([change for change in changes if change])
    _changing(installation, knowledge, base.id, "kb.add", titles)
    added, skipped = [], []
    for title, upload, job in zip(titles, uploads, jobs, strict=True):
        try:
            one = indexing.add(knowledge, base, title, "file" if job.base64 else "note", job, upload.get("group_id"))
            added.append(_added_view(one))
        except Unreadable as error:
            skipped.append({"source": title, "reason": error.message})
    _embed_later(installation, knowledge, base)
    return {"documents": added, "total": len(added), "skipped": skipped}


def retry_embedding(installation: Installation, knowledge: KnowledgeService, name: str) -> Json:
    """Embeds in the background what a failure or a restart left without vectors, and returns the base."""
    installation.actor.require("administer")
    _embed_later(installation, knowledge, knowledge.find(installation.actor, name))
    return base_view(knowledge, knowledge.find(installation.actor, name))


def resume_embedding(installation: Installation, knowledge: KnowledgeService, name: str, document: str) -> Json:
    """Does what `retry_embedding` does, and returns one of the base's documents."""
    found = _find(knowledge, knowledge.find(installation.actor, name), document)
    retry_embedding(installation, knowledge, name)
    return document_view(found)


def list_documents(
    installation: Installation, knowledge: KnowledgeService, name: str, offset: int = 0, limit: int | None = None
) -> Json:
    base = knowledge.find(installation.actor, name)
    documents = knowledge.run(knowledge.index.documents, base, offset, limit)
    return {"documents": list(map(document_view, documents)), "total": knowledge.run(knowledge.index.counts, base)[0]}


def remove_documents(installation: Installation, knowledge: KnowledgeService, name: str, given: Sequence[str]) -> Json:
    """Removes documents by id or source, and on the host also by path or folder. None goes if one is unknown."""
    installation.actor.require("administer")
    base, found = knowledge.find(installation.actor, name), dict[str, str]()
    for one in given:
        at_host = one.strip() and not installation.edit_policy
        under = _under(knowledge, base, Path(os.path.realpath(one))) if at_host else []
        found |= {document.id: document.source for document in under or [_find(knowledge, base, one)]}
    installation.settings.review.check([Change("removed", "document", source) for source in found.values()])
    _changing(installation, knowledge, base.id, "kb.remove", list(found.values()))
    for document_id in found:
        knowledge.run(knowledge.index.remove, base, document_id)
    return {"deleted": True, "removed": list(found.values())}


def _upload_change(knowledge: KnowledgeService, base: KnowledgeBase, title: str, job: ReadJob) -> Change | None:
    earlier = knowledge.run(knowledge.index.document, base, title)
    if earlier is None or earlier.source != title:
        return Change("added", "document", title)
    if indexing.has_content(earlier, job):
        return None
    note = msg("document_replaces_another")
    return Change("changed", "document", title, note=note, loss=True)


def _changing(
    installation: Installation, knowledge: KnowledgeService, name: str, action: str, sources: Sequence[str]
) -> KnowledgeBase:
    """Writes a change's entry in the audit log, and returns the base."""
    installation.actor.require("administer")
    base = knowledge.find(installation.actor, name)

    def audit() -> None:
        with installation.audited(action, base.name, sources[:100]):
            pass

    knowledge.run(audit)
    return base


def _embed_later(installation: Installation, knowledge: KnowledgeService, base: KnowledgeBase) -> None:
    def embed() -> None:
        try:
            indexing.embed_pending(knowledge, base, knowledge.embedder(installation.actor))
        except GatewayError as error:
            log.warning('Embedding stopped in the knowledge base "%s": %s', base.name, error)

    if base.error:  # at once, so that nobody takes it for the outcome of this run
        knowledge.run(knowledge.index.set_error, base, None)
    if base.model and base.id not in knowledge.waiting:
        knowledge.waiting.add(base.id)
        gevent.spawn(embed)


def _content(knowledge: KnowledgeService, path: Path) -> bytes:
    try:
        knowledge.check_size(path.stat().st_size)
        if not path.is_file():
            raise Unreadable(msg("not_ordinary_file"))
        return path.read_bytes()
    except OSError as error:
        raise Unreadable(msg("document_unreadable", cause=error.strerror)) from None


def _prune(knowledge: KnowledgeService, base: KnowledgeBase, paths: Sequence[Path]) -> list[str]:
    """Removes the documents whose files are gone. A missing folder may be an unmounted disk, so its documents stay."""
    under = {one.id: one.source for path in paths if path.is_dir() for one in _under(knowledge, base, path)}
    gone = {document_id: source for document_id, source in under.items() if is_gone(source)}
    for document_id in gone:
        knowledge.index.remove(base, document_id)
    return list(gone.values())


def is_gone(source: str) -> bool:
    """Says whether the file that a document was read from no longer exists on this machine."""
    try:
        Path(source).lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError) and "\\x" not in source
    return False


def _under(knowledge: KnowledgeService, base: KnowledgeBase, path: Path) -> list[KnowledgeDocument]:
    return [one for one in knowledge.index.documents(base) if Path(one.source).is_relative_to(source_of(path))]


def _find(knowledge: KnowledgeService, base: KnowledgeBase, id_or_source: str) -> KnowledgeDocument:
    if document := knowledge.run(
        knowledge.index.document, base, id_or_source.strip().encode(errors="replace").decode()
    ):
        return document
    why = msg("no_such_document", name=base.name, source=storable(id_or_source))
    raise GatewayError(404, why, code="document_not_found")


def _check_encoding(encoding: str | None) -> None:
    try:
        b"text".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise bad_field("encoding", msg("bad_encoding_name")) from None


def note_skipped(report: Json, path: Path, why: str) -> None:
    """Lists a file in the report of an addition as one that was left out."""
    report["skipped"].append({"source": source_of(path), "reason": why})


def source_of(path: Path) -> str:
    """Returns a path as text, although its name need not be UTF-8."""
    return os.fsencode(path).decode(errors="backslashreplace")


def _added_view(added: indexing.AddedDocument) -> Json:
    return document_view(added.document) | {"outcome": added.outcome}

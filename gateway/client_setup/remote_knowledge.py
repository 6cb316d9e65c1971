"""The operations on a team's knowledge bases that take several calls. Each gives what its namesake in `admin` gives.

A document that is uploaded from here is named by its file's full path, as one that is added on the host is.
"""

import base64
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from gateway.admin.knowledge_documents import Progress, is_gone, note_skipped, source_of
from gateway.client_setup.api_call import Api, ApiCall, TooLarge
from gateway.knowledge.folders import files_under
from gateway.neutral.parts import Json
from gateway.settings.home import Home
from gateway.text import msg

#: What one upload of several files holds at most.
_UPLOAD_FILES, _UPLOAD_BYTES = 100, 512 << 10
_LONGEST_TITLE, _LARGEST_FILE = 500, 1 << 30
#: Seconds: between two looks, and without progress, with an error (which may be an older one) and with none.
_POLL, _ERROR_AFTER, _STALLED_AFTER = 0.2, 3, 300


def list_bases(api: Api) -> list[Json]:
    return _listed(api, "knowledge_bases", 100, "GET /v1/knowledge-bases")


def list_documents(api: Api, name: str) -> list[Json]:
    return _listed(api, "documents", 1000, "GET /v1/knowledge-bases/<base>/documents", name)


def remove_documents(api: Api, name: str, given: Sequence[str]) -> Json:
    """Removes documents by id or source, or by a path or folder of this machine."""
    documents, chosen = list_documents(api, name), list[str]()
    for one in given:
        under = _under(documents, Path(os.path.realpath(one))) if one.strip() else []
        chosen += [document["id"] for document in under] or [one]
    return _remove(api, name, chosen)


def add_files(
    api: Api, name: str, paths: Sequence[Path], encoding: str | None, prune: bool, progress: Progress
) -> Json:
    """Uploads files, and waits until the gateway has embedded them."""
    paths, pending = [Path(os.path.realpath(path)) for path in paths], _base(api, name)["pendingChunkCount"]
    report: Json = {"documents": [], "skipped": [], "removed": [], "embedded": 0, "error": None}
    skip = partial(note_skipped, report)

    def read(files: Sequence[Path]) -> Iterator[Json]:
        for done, path in enumerate(files, 1):
            if isinstance(content := _content(path), bytes):
                yield {"title": source_of(path), "data": base64.b64encode(content).decode(), "encoding": encoding}
            else:
                skip(path, content)
            progress(msg("reading_files"), done, len(files))

    files = list(dict.fromkeys(files_under(paths, Home.from_environment().path.resolve(), skip)))
    for uploads in _batches(read(files)):
        _upload(api, name, uploads, report)
    documents, folders = list_documents(api, name), [path for path in paths if prune and path.is_dir()]
    if gone := [one["id"] for path in folders for one in _under(documents, path) if is_gone(one["source"])]:
        report["removed"] = _remove(api, name, gone)["removed"]
    if waiting := next((one for one in documents if one["pendingChunkCount"] and one["id"] not in gone), None):
        api.data(ApiCall("POST /v1/knowledge-bases/<base>/documents/<document>/reindex", name, waiting["id"]))
    pending += sum(one["pendingChunkCount"] for one in report["documents"] if one["outcome"] != "unchanged")
    report["embedded"], report["error"] = _wait_for_vectors(api, name, pending, progress)
    latest = {one["id"]: one for one in list_documents(api, name)}
    return report | {"documents": [one | latest.get(one["id"], {}) for one in report["documents"]]}


def _content(path: Path) -> bytes | str:
    """Returns a file's bytes, or why it can't be uploaded."""
    try:
        if len(source := source_of(path)) > _LONGEST_TITLE or not source.isprintable():
            return f"has a path of over {_LONGEST_TITLE} characters, or with one that can't be printed."
        if (size := path.stat().st_size) > _LARGEST_FILE:
            return msg("document_too_large", size=f"{size:,}", limit=f"{_LARGEST_FILE:,}")
        return path.read_bytes() if path.is_file() else msg("not_ordinary_file")
    except OSError as error:
        return msg("document_unreadable", cause=error.strerror)


def _batches(uploads: Iterable[Json]) -> Iterator[list[Json]]:
    """Groups small files. A large one goes alone, so that it alone is refused."""
    batch: list[Json] = []
    for upload in uploads:
        if batch and (len(batch) == _UPLOAD_FILES or sum(len(one["data"]) for one in (*batch, upload)) > _UPLOAD_BYTES):
            yield batch
            batch = []
        batch.append(upload)
    if batch:
        yield batch


def _upload(api: Api, name: str, uploads: list[Json], report: Json) -> None:
    query, body = {"confirm": "true"}, {"documents": uploads}  # a changed file replaces its document, as on the host
    try:
        added = api.data(ApiCall("POST /v1/knowledge-bases/<base>/documents", name, query=query, body=body))
    except TooLarge:
        why = "is more than the gateway, or a proxy before it, takes in one request."
        added = {"documents": [], "skipped": [{"source": one["title"], "reason": why} for one in uploads]}
    report["documents"] += added["documents"]
    report["skipped"] += added["skipped"]


def _wait_for_vectors(api: Api, name: str, total: int, progress: Progress) -> tuple[int, str | None]:
    """Returns how many chunks were embedded, and why the others were not."""
    done, moved_at = 0, time.monotonic()
    while left := (base := _base(api, name))["pendingChunkCount"]:
        if total - left > done:
            done, moved_at = total - left, time.monotonic()
        progress(msg("embedding_chunks"), done, total)
        if (still := time.monotonic() - moved_at) > (_ERROR_AFTER if base["error"] else _STALLED_AFTER):
            return done, base["error"] or f"The gateway has embedded nothing for {still:.0f} seconds."
        time.sleep(_POLL)
    return total, None


def _base(api: Api, name: str) -> Json:
    return dict(api.data(ApiCall("GET /v1/knowledge-bases/<base>", name)))


def _remove(api: Api, name: str, documents: list[str]) -> Json:
    return dict(
        api.data(ApiCall("POST /v1/knowledge-bases/<base>/documents/remove", name, body={"documents": documents}))
    )


def _under(documents: Iterable[Json], path: Path) -> list[Json]:
    return [one for one in documents if Path(one["source"]).is_relative_to(source_of(path))]


def _listed(api: Api, field: str, limit: int, route: str, *names: str) -> list[Json]:
    found: list[Json] = []
    while True:
        page = api.data(ApiCall(route, *names, query={"offset": len(found), "limit": limit}))
        found += page[field]
        if not page[field] or len(found) >= page["total"]:
            return found

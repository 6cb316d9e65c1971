"""The knowledge pages: creating a base, adding documents and trying a search.

The views import their operations late, because most workers never need the knowledge package.
"""

import time
from base64 import b64encode
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.admin.errors import AdminError
from gateway.admin.remote_edit_policy import RemoteEditPolicy
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.settings.review import Unconfirmed
from gateway.web.api.operation import as_gateway_error, caller
from gateway.web.console import form_values
from gateway.web.console.base import ask_to_confirm, done, posted_review, refuse, render, takes_files
from gateway.web.console.language import gettext
from gateway.web.console.messages import worded
from gateway.web.context import app_services, http_context
from gateway.web.views import json_response, requires

if TYPE_CHECKING:
    from gateway.knowledge.service import KnowledgeService

PAGE, MAX_FILES = 50, 100
#: After this many seconds with no progress, the page offers to start embedding again.
_STALLED_AFTER = 60

blueprint = Blueprint("knowledge", __name__, url_prefix="/knowledge")


@blueprint.get("")
@requires("read")
def bases() -> Response:
    from gateway.admin.knowledge import list_bases

    return render("knowledge", bases=list_bases(*_acting())["knowledge_bases"])


@blueprint.post("")
@requires("administer")
def create() -> Response:
    from gateway.admin.knowledge import create_base

    base = _submit(lambda: create_base(*_acting(), request.form["name"], request.form["model"].strip() or None))
    return done(".base", gettext("knowledge.created", name=base["name"]), base=base["id"]) if base else bases()


@blueprint.get("/<base>", endpoint="base")
@requires("read")
def show_base(base: str) -> Response:
    from gateway.admin.knowledge import get_base, search_bases
    from gateway.admin.knowledge_documents import list_documents
    from gateway.knowledge.places import describe_place, heading_of

    offset, query = min(max(request.args.get("offset", 0, int), 0), 10**9), request.args.get("query", "").strip()
    shown = get_base(*_acting(), base)
    return render(
        "knowledge_base",
        base=shown,
        listed=list_documents(*_acting(), base, offset, PAGE),
        offset=offset,
        size=PAGE,
        found=search_bases(*_acting(), query, [base]) if query else None,
        is_stalled=time.time() - datetime.fromisoformat(shown["updatedAt"]).timestamp() > _STALLED_AFTER,
        file_limit=http_context().settings.knowledge.max_file_bytes,
        describe_place=describe_place,
        heading_of=heading_of,
    )


@blueprint.post("/<base>/documents")
@requires("administer")
@takes_files
def upload(base: str) -> Response:
    from gateway.admin.knowledge_documents import add_uploads

    files = [file for file in request.files.getlist("documents") if file.filename]
    posted = [(str(file.filename), b64encode(file.read()).decode()) for file in files]
    confirmed = zip(request.form.getlist("title"), request.form.getlist("data"), strict=False)
    uploads = [{"title": title[:500], "data": data} for title, data in posted or confirmed]
    if not 0 < len(uploads) <= MAX_FILES:
        refuse("documents", "knowledge.file_count")
        return show_base(base)
    encoding = {"encoding": form_values.text("encoding")}
    add = partial(add_uploads, *_with_review(), base, [one | encoding for one in uploads])
    if request.accept_mimetypes.best == "application/json":
        return json_response(_file_outcome(add))
    try:
        added = _submit(add)
    except Unconfirmed as question:  # a page can't fill in a file field, so the files travel in the form
        return ask_to_confirm(question, [field for one in uploads for field in one.items()] if posted else [])
    if not added:
        g.outcome = []
        return show_base(base)
    skipped = {file["source"]: file["reason"] for file in added["skipped"]}
    g.outcome = [change for change in g.outcome if change.name not in skipped]
    warnings = [file["source"] + " " + file["note"] for file in added["documents"] if file["note"]]
    warnings += [gettext("knowledge.skipped") + f" {source} " + reason for source, reason in skipped.items()]
    sentence = gettext("knowledge.files_stored", stored=added["total"], count=len(uploads))
    return done(".base", sentence, tone="good" if added["total"] else "bad", warnings=warnings, base=base)


def _file_outcome(add: Callable[[], Json]) -> Json:
    """Adds the one file that the page's script has sent, and returns what its row is to show."""
    try:
        added = add()
    except Unconfirmed as question:
        return {"state": "question", "said": gettext("knowledge.would_replace"), "confirm": question.token}
    except GatewayError as refusal:
        if refusal.field != "encoding":
            raise
        return {"state": "skipped", "said": gettext("knowledge.unknown_encoding")}
    if added["skipped"]:
        return {"state": "skipped", "said": worded(added["skipped"][0]["reason"])}
    document = added["documents"][0]
    return {"state": "warning" if document["note"] else document["outcome"], "said": worded(document["note"])}


@blueprint.post("/<base>/retry")
@requires("administer")
def retry(base: str) -> Response:
    from gateway.admin.knowledge_documents import retry_embedding

    if retry_embedding(*_acting(), base)["pendingChunkCount"]:
        return done(".base", gettext("knowledge.retry_started"), tone="plain", base=base)
    return done(".base", gettext("knowledge.all_embedded"), base=base)


@blueprint.post("/<base>/documents/<document>/remove")
@requires("administer")
def remove_document(base: str, document: str) -> Response:
    from gateway.admin.knowledge_documents import remove_documents

    (source,) = remove_documents(*_with_review(), base, [document])["removed"]
    return done(".base", gettext("knowledge.document_removed", name=source), base=base)


@blueprint.post("/<base>/remove")
@requires("administer")
def remove(base: str) -> Response:
    from gateway.admin.knowledge import delete_base

    return done(".bases", gettext("knowledge.deleted", name=delete_base(*_with_review(), base)["name"]))


def _acting() -> tuple[Installation, "KnowledgeService"]:
    return Installation(app_services().home, caller(), RemoteEditPolicy()), app_services().knowledge()


def _with_review() -> tuple[Installation, "KnowledgeService"]:
    """Returns what `_acting` does, set up so that the operation's changes are reviewed and then listed."""
    installation, knowledge = _acting()
    installation.settings.review = posted_review()
    g.outcome = installation.settings.review.changes
    return installation, knowledge


def _submit(operation: Callable[[], Json]) -> Json | None:
    """Runs a form's operation as `submit_form` does, for one that leaves the event loop by itself."""
    try:
        return operation()
    except (GatewayError, AdminError) as refusal:
        g.refusal = refusal if isinstance(refusal, GatewayError) else as_gateway_error(refusal)
        return None

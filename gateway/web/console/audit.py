"""The page of the audit log: who changed what, newest first."""

import re

from flask import Blueprint, Response, request

from gateway.access.audit import read_audit
from gateway.web.console.base import render, run_query
from gateway.web.console.language import gettext, language
from gateway.web.console.messages import setting_label
from gateway.web.views import requires
from gateway.web.wording import setting_names

blueprint = Blueprint("audit", __name__, url_prefix="/audit")

PAGE = 50


@blueprint.get("")
@requires("read")
def index() -> Response:
    """Shows one page of the entries."""
    before = min(max(request.args.get("before", 0, int), 0), 2**53) or None
    entries = run_query(lambda here: read_audit(here.open_store(), PAGE + 1, before))
    older = entries[PAGE - 1]["id"] if len(entries) > PAGE else None
    return render("audit", entries=entries[:PAGE], before=before, older=older, in_words=_in_words)


def _in_words(action: str, change: str) -> str:
    """Returns one of an entry's changes with labels for its settings and terms. Any other stays as it was written."""
    if more := re.fullmatch(r"and (\d+) more", change):
        return gettext("audit.and_more", count=more[1])
    if action == "settings.edit":
        path, _, verb = change.rpartition(" ")
        verbs = {
            "added": gettext("common.added"),
            "changed": gettext("changes.changed"),
            "removed": gettext("changes.removed"),
        }
        if verb in verbs:
            return gettext("audit.labelled", label=verbs[verb], value=setting_label(path, with_kinds=True))
    term, equals, value = change.partition(" = ")
    if equals and term in setting_names():
        return gettext("audit.labelled", label=setting_names()[term][language()], value=value)
    return change

"""The page of what a key keeps: its files, cached contents and conversations."""

from collections import defaultdict

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.admin import resources
from gateway.admin.errors import AdminError
from gateway.neutral.parts import Json
from gateway.store.errors import StoreError
from gateway.text import join
from gateway.web.api.operation import as_gateway_error
from gateway.web.api.resources import delete_resources
from gateway.web.console.base import done, render, run_query
from gateway.web.console.language import gettext
from gateway.web.views import requires

blueprint = Blueprint("resources", __name__, url_prefix="/keys/<name>/resources")

_PAGE = 100


@blueprint.get("")
@requires("own")
def show(name: str) -> Response:
    """Lists a page of the key's resources."""
    entries = run_query(lambda here: resources.list_resources(here, name))
    offset = max(min(request.args.get("offset", 0, int), len(entries) - 1), 0)
    shown = entries[offset : offset + _PAGE]
    return render("resources", name=name, entries=shown, total=len(entries), offset=offset, size=_PAGE)


@blueprint.post("")
@requires("own")
def delete(name: str) -> Response:
    """Deletes or forgets the resource in the query's `id`, or with `all` every one."""
    ids = None if "all" in request.args else [request.args.get("id", "")]
    try:
        result = delete_resources(name, ids, "forget" in request.args)
    except (AdminError, StoreError) as refusal:
        g.refusal = as_gateway_error(refusal)
        return show(name)
    deleted, failed = len(result["deleted"]), result["failed"]
    if failed:
        sentence = gettext("resources.some_failed", failed=len(failed), deleted=deleted)
    else:
        sentence = (
            gettext("resources.forgotten") if "forget" in request.args else gettext("resources.deleted", count=deleted)
        )
    reasons = _reasons(name, failed) if failed else []
    return done(".show", sentence, tone="bad" if failed else "good", changed=bool(deleted), warnings=reasons, name=name)


def _reasons(key: str, failed: list[Json]) -> list[str]:
    """Returns each cause of failure once, after the names of what it kept from being deleted."""
    names = {entry["id"]: entry["name"] for entry in run_query(lambda here: resources.list_resources(here, key))}
    by_cause: defaultdict[str, list[str]] = defaultdict(list)
    for one in failed:
        by_cause[one["error"]].append(f"“{names.get(one['id']) or one['id']}”")
    return [
        join(" — ", [", ".join(kept[:_PAGE]) + (", …" if len(kept) > _PAGE else ""), cause])
        for cause, kept in by_cause.items()
    ]

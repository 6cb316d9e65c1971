"""The native API's replies: `{data, meta}` for a result, and `{error}` for a failure."""

from collections.abc import Sequence
from datetime import UTC, datetime

from flask import Response

from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.web.api.reviewing import ConfirmationRequired, reviewed_changes
from gateway.web.api.wording import encode_worded
from gateway.web.context import http_context

PREFIX = "/api/v1"
DEFAULT_PAGE, MAX_PAGE = 100, 1000
STREAM_HEADERS = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}

_CODES = {
    400: "invalid_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    412: "stale_version",
    413: "request_too_large",
    415: "unsupported_encoding",
    429: "too_many_requests",
    503: "unavailable",
}


def reply(data: object, status: int = 200, **meta: object) -> Response:
    """Wraps a result in the envelope."""
    body = {
        "data": data,
        "meta": {"request_id": http_context().id, "timestamp": datetime.now(UTC), **meta, **reviewed_changes()},
    }
    return Response(encode_worded(body), status, {"Cache-Control": "no-store"}, content_type="application/json")


def page(items: Sequence[object], offset: int = 0, limit: int = DEFAULT_PAGE) -> Response:
    """One page of a list that is small enough to hold whole."""
    return fetched_page(items[offset : offset + limit], len(items), offset, limit)


def fetched_page(items: Sequence[object], total: int, offset: int, limit: int) -> Response:
    """One page of a longer list, of which only these items were read."""
    return reply(items, total=total, offset=offset, limit=limit, has_more=offset + limit < total)


def cursor_page(items: Sequence[object], limit: int, following: str | int | None) -> Response:
    """One page of a list that grows at its head. `following` is the next page's `before`, or None on the last."""
    return reply(items, limit=limit, has_more=following is not None, next=following)


def error_body(error: GatewayError) -> Json:
    """Returns an error in the native API's form."""
    code = error.code or _CODES.get(error.status, "internal_error")
    details: Json = {"request_id": http_context().id, **({"field": error.field} if error.field else {})}
    if isinstance(error, ConfirmationRequired):
        details |= {"changes": error.question.changes, "confirm": error.question.token}
    return {"error": {"code": code, "message": error.message, "details": details}}

"""Turns whatever a view raised into the error form that its caller expects."""

import logging
from contextlib import suppress
from functools import partial

from flask import Response, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed, NotFound

from gateway.neutral.errors import GatewayError
from gateway.usage.record import storable
from gateway.web.api import envelope
from gateway.web.api.wording import worded_for_api, worded_for_caller
from gateway.web.body import discard_body
from gateway.web.console.language import gettext
from gateway.web.context import HttpContext, http_context
from gateway.web.paths import dialect_of, is_native
from gateway.web.unserved import unserved_error
from gateway.web.views import json_response

log = logging.getLogger(__name__)


def render_error(fault: Exception) -> Response:
    """Flask's error handler: answers in the form of the path's dialect, or of the native API."""
    current = http_context()
    error, path = _as_error(fault, current), request.path
    error.drop_traceback()
    if error.status != 408:
        current.connection.after_close = partial(discard_body, current, request.input_stream)
    if path == "/ui" or path.startswith("/ui/"):
        with suppress(Exception):  # what broke the view may break the page's frame too
            from gateway.web.console.base import show_error  # a worker that only relays does without the console

            return show_error(error if fault is error else _for_console(error, current))
    native = is_native(path)
    if native and "X-Form-Token" in request.headers:  # the console's scripts show the message as it comes
        from gateway.web.console.messages import worded

        error.message = worded(error.message)
    elif native:
        error.message = worded_for_api(error.message)
    else:
        error.message = worded_for_caller(error.message)
    form = envelope.error_body if native else dialect_of(current.endpoint, path, request.environ).error_body
    return json_response(form(error), error.status, error.headers)


def _for_console(error: GatewayError, current: HttpContext) -> GatewayError:
    """Words an error of HTTP, or a fault in the gateway, in the reader's language."""
    if error.status == 413:
        message = gettext("frame.too_large", mib=f"{(request.max_content_length or 0) / 2**20:.3g}")
    elif error.status == 500:
        message = gettext("frame.gateway_failed", id=current.id)
    elif error.status in (404, 405):
        message = gettext("frame.no_such_page")
    else:
        message = gettext("frame.bad_request", status=error.status)
    return GatewayError(error.status, message)


def _as_error(fault: Exception, current: HttpContext) -> GatewayError:
    if isinstance(fault, GatewayError):
        return fault
    if isinstance(fault, NotFound | MethodNotAllowed) and (error := unserved_error(request.method, request.path)):
        return error
    if isinstance(fault, NotFound):
        return GatewayError(404, f"There is nothing at {storable(current.path)}. /openapi lists the paths.")
    if isinstance(fault, MethodNotAllowed):
        allowed = ", ".join(sorted(fault.valid_methods or ()))
        return GatewayError(405, f"{storable(current.path)} takes only {allowed}.", headers={"Allow": allowed})
    if isinstance(fault, HTTPException):
        return GatewayError(fault.code or 400, fault.description or fault.name)
    log.error("Request %s met a fault in the gateway.", current.id, exc_info=fault)
    return GatewayError(500, "The gateway failed. Its log has the details.")

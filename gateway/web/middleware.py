"""What runs around every view: the WSGI middleware, and Flask's hooks for admission, CORS, headers and the log."""

import time
from collections.abc import Iterable, Sequence
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Response, request

from gateway.dialects.identifiers import new_id
from gateway.relay import passed_over
from gateway.web import path_key
from gateway.web.auth import authenticate
from gateway.web.context import CONTEXT_KEY, AppServices, HttpContext, http_context
from gateway.web.errors import render_error
from gateway.web.log import log_request
from gateway.web.paths import check_endpoint, split_path
from gateway.web.proxies import Proxies

#: These paths answer however full the worker is.
_PROBES = frozenset(("/health", "/ready", "/metrics"))
_EXPOSED_HEADERS = (
    "X-Request-ID, X-Gateway-Target, X-Gateway-Degraded, X-Gateway-Passed-Over, X-Gateway-Cache, Age, Retry-After, ETag"
)


def install_hooks(app: Flask, proxies: Proxies) -> None:
    """Puts the hooks and the error handler on the application."""
    app.before_request(lambda: _admit(proxies))
    app.after_request(_finish_response)
    app.register_error_handler(Exception, render_error)


class GatewayMiddleware:
    """Does what no hook of Flask's can: it rewrites the path before routing, and tracks the connection to the end.

    Flask's request context ends when the view returns. A stream outlives it, and holds only the `HttpContext`.
    """

    def __init__(self, app: WSGIApplication, gateway: AppServices, proxies: Proxies) -> None:
        self._app = app
        self._gateway = gateway
        self._proxies = proxies

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        gateway, path = self._gateway, environ.get("PATH_INFO") or "/"
        if path_key.MARK in path:
            path = path_key.take_path_key(environ, path)
        if gateway.cluster.has_servers:
            gateway.cluster.follow()
        settings = gateway.settings.current()
        query = environ.get("QUERY_STRING", "")
        endpoint, environ["PATH_INFO"], deployment = split_path(path, query, settings.endpoints)
        self._proxies.apply_prefix(environ, settings.server)
        path = path.encode("latin-1").decode(errors="replace")  # WSGI gives a path's bytes as Latin-1
        connection = gateway.lifecycle.open(environ, settings.server)
        environ[CONTEXT_KEY] = HttpContext(
            gateway, connection, new_id("req_"), time.time(), settings, path, endpoint, deployment
        )
        try:
            connection.body = self._app(environ, start_response)
        except BaseException:
            connection.close()
            raise
        return connection


def _admit(proxies: Proxies) -> None:
    """Raises GatewayError unless the worker has room, the key may call the view, and the endpoint serves the path."""
    current, path = http_context(), request.path
    if path not in _PROBES:
        current.gateway.lifecycle.admit(current.settings.server)
    authenticate(current, proxies)
    if current.endpoint:
        check_endpoint(current.settings.endpoints[current.endpoint], path)


def _finish_response(response: Response) -> Response:
    """Adds the headers that every response has, and logs a request that leaves no record."""
    current, headers = http_context(), response.headers
    headers.add("X-Request-ID", current.id)
    headers.add("Request-Id", current.id)  # Anthropic's name for it
    if (recorder := current.recorder) and recorder.record.passed_over:
        headers.add(passed_over.HEADER, passed_over.header_value(recorder.record.passed_over))
    if origins := current.settings.server.cors_origins:
        headers.extend(_cors_headers(origins))
    if not (recorder and recorder.is_kept):
        log_request(current, request.method, response.status_code)
    return response


def allows_origin(allowed: Sequence[str], origin: str) -> bool:
    """Says whether the entries of `server.cors_origins` admit a web page's origin."""
    return any(entry == "*" or entry.rstrip("/").lower() == origin.lower() for entry in allowed)


def _cors_headers(allowed: Sequence[str]) -> dict[str, str]:
    """Returns the headers that let web pages of the allowed origins call the gateway."""
    origin, headers = request.origin, {"Vary": "Origin"}
    if origin and allows_origin(allowed, origin):
        headers |= {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED_HEADERS}
        if request.method == "OPTIONS":
            headers["Access-Control-Allow-Methods"] = "GET, POST, PUT, PATCH, DELETE"
            headers["Access-Control-Allow-Headers"] = request.headers.get("Access-Control-Request-Headers", "*")
            headers["Access-Control-Max-Age"] = "600"
    return headers

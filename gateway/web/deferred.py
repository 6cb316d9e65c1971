"""Puts off loading the console, the native API and the paths of stored resources until a request needs them."""

import logging
import pkgutil
from collections.abc import Callable, Iterable
from importlib import import_module
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Response
from gevent.lock import Semaphore

from gateway.relay.yielding import give_way

#: How the paths begin that only the full application serves, once `split_path` has rewritten them.
DEFERRED_PATHS = (
    "/ui",
    "/api/v1",
    "/openapi",
    "/upload/",
    "/v1/batches",
    "/v1/cachedContents",
    "/v1/conversations",
    "/v1/files",
    "/v1/knowledge-bases",
    "/v1/messages/batches",
    "/v1beta/cachedContents",
    "/v1beta/files",
)
_NOT_LOADED = "This part of the gateway could not be loaded. If gatewayctl was upgraded, restart it."

log = logging.getLogger(__name__)


def import_views() -> None:
    """Imports the native API and the console a module at a time, so that streams go on meanwhile.

    A thread can't do it: it would share the locks of the import system with requests that load other modules.
    """
    for package in map(import_module, ("gateway.web.api", "gateway.web.console")):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            import_module(module.name)
            give_way()


class DeferringDispatcher:
    """A WSGI application that sends `DEFERRED_PATHS` to the full application, and all others to the relay's.

    The full application is built at the first such request.
    """

    def __init__(self, relay_app: WSGIApplication, build_full_app: Callable[[], Flask]) -> None:
        self._relay_app = relay_app
        self._build_full_app = build_full_app
        self._full_app: Flask | None = None
        self._building = Semaphore()

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if not environ["PATH_INFO"].startswith(DEFERRED_PATHS):
            return self._relay_app(environ, start_response)
        return (self._full_app or self._load())(environ, start_response)

    def _load(self) -> WSGIApplication:
        with self._building:
            try:
                self._full_app = self._full_app or self._build_full_app()
            except Exception:  # the next request tries again
                log.exception(_NOT_LOADED)
                return Response(_NOT_LOADED, 503, {"Retry-After": "5"}, mimetype="text/plain")
        return self._full_app

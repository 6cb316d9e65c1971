"""Finds the key that a request carries, and checks that it may call the view."""

from collections.abc import Iterable
from wsgiref.types import WSGIEnvironment

from flask import current_app, request

from gateway.neutral.errors import GatewayError
from gateway.neutral.tags import HEADER, BadTag, read_header
from gateway.web import cookie
from gateway.web.context import HttpContext
from gateway.web.paths import is_native
from gateway.web.proxies import Proxies
from gateway.web.views import authorize, is_public

#: The headers in which a client can send its own credentials for a provider.
_CREDENTIAL_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key", "chatgpt-account-id")


def authenticate(current: HttpContext, proxies: Proxies) -> None:
    """Sets the request's caller, with its tags. Raises GatewayError unless the view is public or open to it.

    The console's pages check their own sign-in, whose cookie also stands in for a key on the native API.
    """
    name, environ = request.endpoint, request.environ
    if not name or name.startswith("console.") or request.method == "OPTIONS":
        return
    view = current_app.view_functions[name]
    if is_public(view):
        return
    key = presented_key()
    if not key and is_native(request.path) and (signed_in := cookie.signed_in_caller()):
        current.caller = signed_in
    else:
        current.caller = current.gateway.authenticator.identify(
            key,
            lambda: proxies.address(environ, current.settings.server),
            is_direct="HTTP_X_FORWARDED_FOR" not in environ,
        )
    authorize(current.caller, view)
    if tags := environ.get("HTTP_X_GATEWAY_TAGS"):
        try:
            current.caller = current.caller.tagged(read_header(header_text(tags)))
        except BadTag as fault:
            raise GatewayError(400, f"{HEADER}: {fault}", code="invalid_tags") from None


def header_text(value: str) -> str:
    """Returns a header's value, which WSGI gives as Latin-1, read as UTF-8 if its bytes are that."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeError:
        return value


def headers_named(environ: WSGIEnvironment, names: Iterable[str]) -> dict[str, str]:
    """Returns those of these headers that the request has. `request.headers` would raise for each that is absent."""
    return {name: value for name in names if (value := environ.get("HTTP_" + name.upper().replace("-", "_")))}


def client_credentials() -> dict[str, str]:
    """Returns the credentials that the client sent beside `X-Gateway-Key`, but for any that hold that key again."""
    environ = request.environ
    if (key := environ.get("HTTP_X_GATEWAY_KEY")) is None:
        return {}
    sent = headers_named(environ, _CREDENTIAL_HEADERS)
    return {name: value for name, value in sent.items() if key.strip() not in value}


def presented_key() -> str | None:
    """Returns the gateway's key as the request gives it, unchecked."""
    environ = request.environ  # `request.headers` takes several times as long for each header that is absent
    scheme, _, token = environ.get("HTTP_AUTHORIZATION", "").strip().partition(" ")
    key = (
        environ.get("HTTP_X_GATEWAY_KEY")
        or environ.get("HTTP_X_API_KEY")
        or (scheme.lower() == "bearer" and token)
        or environ.get("HTTP_API_KEY")
        or environ.get("HTTP_X_GOOG_API_KEY")
        or request.args.get("key")
        or (scheme.lower() == "basic" and _basic_key())
    )
    return key.strip() if key else None


def _basic_key() -> str | None:
    """The key in a URL such as `http://user:KEY@host`, on Ollama's paths. Elsewhere Basic may be meant for a proxy."""
    given = request.authorization
    if given is None or is_native(request.path) or not request.path.startswith("/api/"):
        return None
    return given.password or given.username

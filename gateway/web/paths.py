"""Maps the many paths under which clients call onto the few that blueprints serve."""

import re
from collections.abc import Mapping

from gateway.dialects.dialect import ClientDialect
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.neutral.errors import GatewayError
from gateway.settings.routing import BUILT_IN_ENDPOINTS, Endpoint
from gateway.web.azure_paths import from_azure_form
from gateway.web.unserved import OLLAMA_MODEL_CHANGES

_VERSIONS = re.compile(r"(?:/v1(?=/))*(/v1(?:beta|alpha)?)(?=/|$)")
_METHODS: tuple[str, ...] = ("/messages", "/chat/completions", "/responses", "/embeddings", "/models")
_METHODS += ("/completions", "/fim/completions", "/moderations", "/rerank", "/images/", "/audio/", "/batches")
_METHODS += ("/files", "/conversations")
_DIALECT_OF_PATH = {"/v1/messages": "messages", "/v1/chat": "chat", "/v1/responses": "responses", "/v1beta": "gemini"}
_DIALECT_OF_PATH |= {"/v1/conversations": "responses", "/v1/cachedContents": "gemini", "/upload/v1": "gemini"}
#: An endpoint serves these if it serves either of OpenAI's dialects.
_OPENAI_CALLS = ("/v1/completions", "/v1/fim/", "/v1/moderations", "/v1/images/", "/v1/audio/", "/v1/rerank", "/v2/")
_OLLAMA_PATH = re.compile(rf"/api/(chat|generate|embed(dings)?|tags|show|ps|version|{OLLAMA_MODEL_CHANGES})\b")


def split_path(path: str, query: str, endpoints: Mapping[str, Endpoint]) -> tuple[str, str, str | None]:
    """Returns the endpoint, the path within it, and the deployment that a path in Azure's form names.

    The path has one version in front, whether the client gave none or two.
    """
    if "//" in path:
        path = re.sub("//+", "/", path)
    endpoint, deployment = "", None
    if not path.startswith(("/v1/", "/v1beta/")):
        endpoint, path = _strip_endpoint(path, endpoints)
        if endpoint:
            path, deployment = from_azure_form(path, query)
    if versions := _VERSIONS.match(path):
        path = versions[1].replace("alpha", "beta") + path[versions.end() :]
    elif path.startswith(_METHODS):
        path = f"/v1{path}"
    return endpoint, path.rstrip("/") or "/", deployment


def dialect_of(endpoint: str, path: str, environ: dict[str, str]) -> ClientDialect:
    """Returns the dialect that a caller expects: by its path, else by its endpoint, else by its headers."""
    name = _dialect_of_path(path) or BUILT_IN_ENDPOINTS.get(endpoint)
    if name is None and "HTTP_ANTHROPIC_VERSION" in environ:
        name = "messages"
    if name is None and ("HTTP_X_GOOG_API_KEY" in environ or "HTTP_X_GOOG_API_CLIENT" in environ):
        name = "gemini"
    return CLIENT_DIALECTS.get(name or "chat", CLIENT_DIALECTS["chat"])


def is_native(path: str) -> bool:
    """Whether a path belongs to the native API, which shares /api with Ollama's."""
    return f"{path}/".startswith("/api/") and not _OLLAMA_PATH.match(path)


def check_endpoint(endpoint: Endpoint, path: str) -> None:
    """Raises a 404 if the endpoint is turned off, or does not serve the path's dialect."""
    if not endpoint.enabled:
        raise GatewayError(404, f'The endpoint "{endpoint.name}" is turned off (endpoints.{endpoint.name}.enabled).')
    name = _dialect_of_path(path)
    needed = {"chat", "responses"} if path.startswith(_OPENAI_CALLS) else {name} if name else set()
    if needed and needed.isdisjoint(endpoint.dialects):
        served, setting = ", ".join(endpoint.dialects), f"endpoints.{endpoint.name}.dialects"
        raise GatewayError(404, f'The endpoint "{endpoint.name}" serves only {served} ({setting}).')


def _dialect_of_path(path: str) -> str | None:
    if path.endswith(("enerateContent", ":countTokens", ":embedContent", ":batchEmbedContents")):
        return "gemini"
    if _OLLAMA_PATH.match(path):
        return "ollama"
    return next((name for start, name in _DIALECT_OF_PATH.items() if path.startswith(start)), None)


def _strip_endpoint(path: str, endpoints: Mapping[str, Endpoint]) -> tuple[str, str]:
    folded = f"{path.lower()}/"
    for endpoint in endpoints.values():
        for prefix in endpoint.paths:
            if folded.startswith(f"{prefix}/"):
                return endpoint.name, path[len(prefix) :] or "/"
    return "", path

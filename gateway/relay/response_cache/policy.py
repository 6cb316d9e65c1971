"""Says which requests the response cache may answer, and how old an answer a client takes."""

from gateway.dialects.references import Need
from gateway.neutral.parts import Json
from gateway.relay.admission import declared_tools
from gateway.relay.context import RelayContext
from gateway.relay.operations.complete import Complete
from gateway.relay.operations.embed import Embed
from gateway.relay.operations.generate import Generate
from gateway.relay.operations.moderate import Moderate
from gateway.relay.operations.rerank import Rerank
from gateway.relay.request import RelayRequest

#: The reply's header that says `hit`, `miss` or `bypass`.
CACHE_HEADER = "X-Gateway-Cache"

_OPERATIONS = (Generate, Complete, Embed, Moderate, Rerank)
#: With these, a provider searches, runs tools, or keeps the turn for a later request.
_ACTING_FIELDS = (
    *("mcp_servers", "web_search_options", "search_parameters", "enable_search", "plugins"),
    *("thread", "diagnostics"),
)
#: How the types of the tools begin that the client runs. Any other is taken to be run by the provider.
_CLIENT_TOOLS = (
    *("function", "custom", "namespace", "local_shell", "apply_patch"),
    *("computer", "bash_", "text_editor_", "memory_"),
)
_GEMINI_CLIENT_TOOLS = {"functionDeclarations", "function_declarations"}


def oldest_accepted(cache_control: str, lifetime: float) -> float | None:
    """The age in seconds below which an answer will do. None means that the request must stay out of the cache."""
    oldest = lifetime
    for directive in cache_control.lower().replace(";", ",").split(","):  # people also write semicolons
        name, _, value = (part.strip(' \t"') for part in directive.partition("="))
        if name == "no-store":
            return None
        if name in ("no-cache", "max-age"):  # an age that can't be read asks for a fresh answer
            oldest = min(oldest, float(value) if name == "max-age" and value.isascii() and value.isdigit() else 0)
    return oldest


def is_cacheable(request: RelayRequest, context: RelayContext) -> bool:
    """Whether a request only asks for an answer. One that makes a provider act, or remember, has to reach it."""
    body, settings, targets = request.body.abridged(), context.settings, (*context.plan.targets, *context.plan.larger)
    if request.operation not in _OPERATIONS or request.path:
        return False
    if any(settings.providers[target.provider].agent for target in targets):
        return False
    if request.operation is not Generate:
        return True
    if any(body.get(name) not in (None, False, []) for name in _ACTING_FIELDS):
        return False
    if not all(
        _is_run_by_client(tool, request.dialect.name) for tool in declared_tools(body) if isinstance(tool, dict)
    ):
        return False
    only_provider_stores = not settings.server.store_responses and body.get("store") is not False
    if only_provider_stores and any(request.dialect.name == target.dialect == "responses" for target in targets):
        return False
    return not any(reference.need is Need.ESSENTIAL for reference in request.body.find(request.dialect.references))


def _is_run_by_client(tool: Json, dialect: str) -> bool:
    if dialect == "gemini":
        return {name for name, value in tool.items() if value is not None} <= _GEMINI_CLIENT_TOOLS
    return str(tool.get("type") or "function").startswith(_CLIENT_TOOLS)

"""What the views of files and cached contents need of the current request."""

from collections.abc import Mapping
from typing import Any

from flask import Response, request

from gateway.access.caller import Caller
from gateway.dialects.dialect import ClientDialect
from gateway.neutral.errors import GatewayError, bad_field
from gateway.relay.resources import Form, Page, ResourceSelection
from gateway.resources.forms import DIALECTS, form_of
from gateway.resources.placement import MODEL_HEADER, PROVIDER_HEADER, UploadPreference
from gateway.resources.provider_calls import UNAVAILABLE, ProviderCalls
from gateway.store.errors import StoreError
from gateway.web.auth import client_credentials
from gateway.web.context import endpoint_caller, http_context
from gateway.web.errors import render_error
from gateway.web.forwarded_headers import forwardable_headers
from gateway.web.paths import dialect_of


def request_dialect() -> ClientDialect:
    """The caller's dialect. On a path that several APIs share, its endpoint or its headers tell."""
    return dialect_of(http_context().endpoint, request.path, request.environ)


def resource_request() -> tuple[Caller, Form, ProviderCalls]:
    """The caller, its API's form and its way to providers. Raises GatewayError if its key or endpoint forbids that."""
    current, caller, dialect = http_context(), endpoint_caller(), request_dialect()
    form = form_of(dialect.name)
    if current.endpoint and set(DIALECTS[form]).isdisjoint(
        served := current.settings.endpoints[current.endpoint].dialects
    ):
        raise GatewayError(404, f'The endpoint "{current.endpoint}" serves only {", ".join(served)}.')
    return caller, form, provider_calls(dialect)


def provider_calls(dialect: ClientDialect) -> ProviderCalls:
    """The current request's way to providers."""
    current = http_context()
    headers = {name: value for name in dialect.request_headers if (value := request.headers.get(name))}
    scope = current.connection.cancel_scope
    forwardable = forwardable_headers(current.settings)
    return ProviderCalls(current.settings, current.gateway.services, scope, headers, client_credentials(), forwardable)


def chosen_provider() -> str | None:
    """The provider that the request names for its upload, if any."""
    return request.headers.get(PROVIDER_HEADER, "").strip() or None


def upload_preference() -> UploadPreference:
    """What the request says of where its upload should go."""
    return UploadPreference(
        http_context().endpoint, chosen_provider(), request.headers.get(MODEL_HEADER, "").strip() or None
    )


def read_page(
    calls: ProviderCalls,
    selection: ResourceSelection,
    limit: int,
    cursor: tuple[str, str | None],
    ascending: bool = False,
) -> Page:
    """A page of the caller's resources. `cursor` is the name of the query's field for it, and the id in that."""
    try:
        return calls.registry.page(selection, limit, cursor[1] or None, ascending)
    except LookupError:
        raise bad_field(cursor[0], "marks no place in this key's list.") from None


def gemini_page(calls: ProviderCalls, selection: ResourceSelection, query: Mapping[str, Any], most: int) -> Page:
    """A page by Gemini's rules, under which too large a size means the largest."""
    size = min(query.get("pageSize") or query.get("page_size") or 10, most)
    return read_page(calls, selection, size, ("pageToken", query.get("pageToken") or query.get("page_token")))


def store_unavailable(_: StoreError) -> Response:
    """The error handler of the blueprints whose views use the registry."""
    return render_error(GatewayError(503, UNAVAILABLE, headers={"retry-after": "5"}))

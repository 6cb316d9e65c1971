"""The messages dialect: Anthropic's Messages API."""

import re

from gateway.dialects.dialect import ClientCounting, ClientDialect, ProviderCounting, ProviderDialect
from gateway.dialects.identifiers import IdentifierRules
from gateway.dialects.messages.build import build_request, conform_request, remove_state
from gateway.dialects.messages.decode import MessagesDecoder
from gateway.dialects.messages.parse import CountTokensRequest, MessagesRequest, parse_request
from gateway.dialects.messages.references import change_ids, created_ids, find_references
from gateway.dialects.messages.search import MessagesSearch
from gateway.dialects.messages.thinking import loop_conflicts
from gateway.dialects.messages.write import MessagesWriter, error_body, model_entry, model_list

_NOT_COUNTED = ("max_tokens", "stream", "metadata", "temperature", "top_p", "top_k", "stop_sequences")

_IDENTIFIERS = IdentifierRules(re.compile(r"[A-Za-z0-9_-]{1,256}"), re.compile(r"[A-Za-z0-9_-]{1,128}"))

CLIENT_DIALECT = ClientDialect(
    name="messages",
    envelope=MessagesRequest(),
    parse_request=parse_request,
    writer=MessagesWriter,
    error_body=error_body,
    model_entry=model_entry,
    model_list=model_list,
    call_id=_IDENTIFIERS.call_id,
    references=find_references,
    search=MessagesSearch(),
    request_headers=("anthropic-version", "anthropic-beta"),
    query_fields=("beta",),
    counting=ClientCounting(
        envelope=CountTokensRequest(),
        to_request=lambda body: body,
        reply=lambda tokens: {"input_tokens": tokens},
    ),
)

PROVIDER_DIALECT = ProviderDialect(
    name="messages",
    identifiers=_IDENTIFIERS,
    build_request=build_request,
    conform_request=conform_request,
    remove_state=remove_state,
    created_ids=created_ids,
    change_ids=change_ids,
    decoder=MessagesDecoder,
    path=lambda model, stream: "/messages",
    key_headers=("x-api-key", "authorization"),  # providers other than Anthropic differ in which they read
    headers={"anthropic-version": "2023-06-01"},
    reply_headers=("anthropic-ratelimit-",),
    takes_blank_stops=False,
    loop_conflicts=loop_conflicts,
    counting=ProviderCounting(
        path=lambda model: "/messages/count_tokens",
        from_request=lambda body, model: {name: value for name, value in body.items() if name not in _NOT_COUNTED},
        field="input_tokens",
    ),
)

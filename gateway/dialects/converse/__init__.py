"""The converse dialect: Amazon Bedrock's Converse API, which only providers speak."""

import re
from urllib.parse import quote

from gateway.catalog.bedrock_ids import foundation_id
from gateway.dialects.converse.build import build_request, conform_request
from gateway.dialects.converse.decode import ConverseDecoder
from gateway.dialects.converse.quirks import Quirk
from gateway.dialects.converse.thinking import loop_conflicts
from gateway.dialects.dialect import ProviderCounting, ProviderDialect
from gateway.dialects.event_stream import EventStreamReader
from gateway.dialects.identifiers import IdentifierRules

_COUNTED = ("messages", "system", "toolConfig", "additionalModelRequestFields")


def _path(model: str, method: str) -> str:
    """A model's id is one segment of the path, even an ARN with its slash."""
    return f"/model/{quote(model, safe='')}/{method}"


PROVIDER_DIALECT = ProviderDialect(
    name="converse",
    # The API also allows dots and colons in an id, but Claude refuses them.
    identifiers=IdentifierRules(re.compile(r"[A-Za-z0-9_-]{1,64}"), re.compile(r"[A-Za-z0-9_-]{1,64}")),
    build_request=build_request,
    conform_request=conform_request,
    decoder=ConverseDecoder,
    framing=EventStreamReader,
    path=lambda model, stream: _path(model, "converse-stream" if stream else "converse"),
    can_stream=lambda body, target: "toolConfig" not in body or Quirk.NO_STREAMED_TOOLS not in target.traits.quirks,
    max_stops=2500,
    takes_blank_stops=False,
    loop_conflicts=loop_conflicts,
    takes_openai_options=True,
    counting=ProviderCounting(
        path=lambda model: _path(foundation_id(model), "count-tokens"),  # it takes no inference profile
        from_request=lambda body, model: {"input": {"converse": {n: body[n] for n in _COUNTED if n in body}}},
        field="inputTokens",
    ),
)

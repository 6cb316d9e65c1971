"""Every field of the official SDKs' request types, sent to any other dialect, is carried, named or refused.

A field is carried if a change of its value changes what the provider gets, and named if it adds a degradation.
"""

import json
import re
from copy import deepcopy
from itertools import cycle
from typing import NamedTuple

import pytest

from gateway.access.caller import OWNER
from gateway.catalog.traits import resolve_traits
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.dialects.stop_sequences import StopSequences
from gateway.neutral.errors import GatewayError, Unconvertible
from gateway.neutral.target import Target, Traits
from gateway.relay.body import Body
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from tests.support.answers import DIALECTS, Say
from tests.support.gateway import hello
from tests.support.prompts import ALL_CONVERSIONS, HISTORY
from tests.support.sdk_types import PNG, REQUEST_TYPES, in_camel_case, kinds_of, smallest
from tests.support.sending import speaking, translator
from tests.support.streams import every_client

USER = {name: {"role": "user", "content": "Hello"} for name in ("messages", "chat", "responses")}
USER["gemini"] = {"role": "user", "parts": [{"text": "Hello"}]}
_FUNCTION = {"name": "one", "arguments": "{}"}
CALL = {
    "messages": {"role": "assistant", "content": [{"type": "tool_use", "id": "one", "name": "one", "input": {}}]},
    "chat": {"role": "assistant", "tool_calls": [{"type": "function", "id": "one", "function": _FUNCTION}]},
    "responses": {"type": "function_call", "call_id": "one", **_FUNCTION},
    "gemini": {"role": "model", "parts": [{"functionCall": {"name": "one"}}]},
}
#: Each request has two tools, so that a choice among them has an effect.
PLAIN = {
    "messages": {"tools": [{"name": name, "input_schema": {"type": "object"}} for name in ("one", "two")]},
    "chat": {"tools": [{"type": "function", "function": {"name": name}} for name in ("one", "two")]},
    "responses": {"tools": [{"type": "function", "name": name} for name in ("one", "two")], "input": "Hello"},
    "gemini": {"tools": [{"function_declarations": [{"name": "one"}, {"name": "two"}]}]},
}
#: The fields that lose nothing by not being sent on, by a pattern for the end of their path.
NEED_NO_CARRYING = {
    "the gateway acts on it itself": r"^\w+\.model|^responses\.(metadata|store)|stream_options\.\w+",
    "it spells out the default": r"caller<direct>|format<text>|response_format\[]\.text\.mime_type",
    "it is the first provider's note on a past item": r"input\[]<\w+>\.(id|status)|(_result|_code)\.id",
    "it only ties a result to its call": r"_output>\.(call_id|name|namespace)|function_response\.id",
    "it labels a file or a schema": r"display_name|json_schema>?\.name",
    "the schema is enforced anyway": r"json_schema>?\.strict",
    "its URL says the same": r"<input_audio>\.format<audio/\w+>(\.type)?",
    "a chat provider shows its reasoning unasked": r"reasoning\.(generate_)?summary|include_thoughts",
    "it is a version of the same tool": r"<web_search(_preview)?>\.type",
    "it acts only on a longer history, as its own tests show": r"edits\[]<clear_.*|clear_at|tools\.remove\[].*",
    "it has no meaning there": r"<tool_addition>.*defer_loading|system_instruction\.(role|parts\[]\.thought\w*)",
}
#: The only errors for a body that has the SDK's types: those for fields that contradict each other.
CONTRADICTIONS = re.compile("names a tool that is neither|must have an enum")


class Outcome(NamedTuple):
    sent: str | None
    degraded: frozenset

    def names_more_than(self, other, action=""):
        return self.sent is None or any(name.startswith(action) for name in self.degraded - other.degraded)


def completed(dialect, body):
    """The body with what its one field needs around it: a tool to choose, and the call that a result answers."""
    text = json.dumps({**PLAIN[dialect], **body})
    body = json.loads(text.replace(PNG[:16], "JVBERi0xLjQKJSAg") if '"application/pdf"' in text else text)
    if dialect == "gemini":
        body = in_camel_case(body)
    else:
        body["model"] = "m"
    turns = body[HISTORY[dialect]]
    if isinstance(turns, list):
        text, last = json.dumps(turns), turns[-1]
        if dialect == "messages" and re.search(r'"type": "(\w*tool_use|\w*thinking|\w+_tool_result)"', text):
            last["role"] = "assistant"
        if dialect == "gemini" and re.search('"thought|"functionCall"', text):
            last.setdefault("role", "model")
        answers = re.search(r'"tool_result"|"tool_call_id"|_call_output"|"functionResponse"', text)
        turns[:0] = deepcopy([USER[dialect], *([CALL[dialect]] if answers else ())])
    return body


def silent_fields(outcome, annotation, field, path, put, without, reference, inside=()):
    """The paths at or below a field whose values are lost in silence. `put` makes the body with a value there.

    `without` is the outcome if the field is left out, where it may be. `reference` is that, or else the outcome
    without the nearest object around it that may be left out.
    """
    for kind in kinds_of(annotation, field):
        if kind.values:
            found = [outcome(put(value)) for value in kind.values]
            unnamed = [one for one in found if not one.names_more_than(reference)]
            # One of a few choices can be the default, and neighbouring levels can come to the same.
            may_merge = kind.is_choice and without is not None
            if unnamed.count(without) > kind.is_choice or (len(set(unnamed)) < len(unnamed) and not may_merge):
                yield path
        elif kind.item:
            yield from silent_fields(
                outcome, kind.item, field, f"{path}[]", lambda value: put([value]), without, reference, inside
            )
        elif kind.name not in inside:
            least = smallest(kind)
            own, at = outcome(put(least)), f"{path}<{least['type']}>" if type(least.get("type")) is str else path
            lost = [at] if own == without and kind.required == ("type",) and len(kind.fields) == 1 else []
            for name, inner in kind.fields.items():
                is_required = name in least
                lost += silent_fields(
                    outcome,
                    inner,
                    name,
                    f"{at}.{name}",
                    lambda value, name=name, least=least: put({**least, name: value}),
                    None if is_required else own,
                    reference if is_required else own,
                    (*inside, kind.name),
                )
            if not (inside and own.names_more_than(reference, "dropped:")):  # else it is named as a whole
                yield from lost


@pytest.mark.parametrize(("client", "provider"), ALL_CONVERSIONS)
def test_each_field_is_carried_named_or_refused(client, provider):
    dialect, settings, convert = CLIENT_DIALECTS[client], speaking(provider), translator().translate
    traits = Traits(web_search=True)
    if provider == "converse":
        traits = resolve_traits("anthropic.claude-sonnet-4-6", (), provider)
    target = Target("p", "m", provider, traits)
    misread = set()

    def outcome(given):
        body = completed(client, given)
        try:
            dialect.envelope.check(body)
            list(dialect.references(body))
            request = RelayRequest(Generate, dialect, Body.of(body), "m", False, OWNER)
            translation = convert(request, target, settings)
        except Unconvertible:
            return Outcome(None, frozenset())
        except GatewayError as error:
            misread.update([] if CONTRADICTIONS.search(error.message) else [error.message])
            return Outcome(None, frozenset())
        stops = [vars(one).values() for one in translation.filters if isinstance(one, StopSequences)]
        own_stops = [value for values in stops for value in values if not callable(value)]
        return Outcome(json.dumps([translation.body, own_stops]), frozenset(translation.degradations))

    plain = Outcome("", frozenset())
    lost = silent_fields(outcome, REQUEST_TYPES[client], "", client, lambda body: body, None, plain)
    lost = [
        path
        for path in dict.fromkeys(lost)
        if not any(re.search(f"({end})$", path) for end in NEED_NO_CARRYING.values())
    ]
    assert not (lost or misread), "\n".join([*lost, *misread])


def fullest_bodies(annotation, field, put, seen):
    """For each type of object, a body that holds one with all of its fields."""
    for kind in kinds_of(annotation, field):
        if kind.item:
            yield from fullest_bodies(kind.item, field, lambda value: put([value]), seen)
        elif kind.fields and kind.name not in seen:
            seen.add(kind.name)
            least = smallest(kind)
            every = {n: smallest(one, n) for n, inner in kind.fields.items() for one in kinds_of(inner, n)[:1]}
            # A request with all of its own fields would be refused for the first of them.
            is_request = len(seen) == 1
            yield from (put({**least, name: every[name]}) for name in every) if is_request else [put(every)]
            for name, inner in kind.fields.items():
                yield from fullest_bodies(inner, name, lambda one, n=name, k=least: put({**k, n: one}), seen)


@every_client
def test_no_field_is_a_fault_of_the_gateway(gateway, upstream, client):
    upstream.default = Say()
    providers = cycle(DIALECTS)
    for given in fullest_bodies(REQUEST_TYPES[client], "", lambda body: body, set()):
        path, plain = hello(client, f"{next(providers)}:m")
        body = completed(client, given) | ({} if client == "gemini" else {"model": plain["model"]})
        response = gateway.post(path, body)
        assert response.status_code < 500, (body, response.text)

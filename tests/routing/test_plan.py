"""Routing is a pure function of the settings and a request."""

import pytest

from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.neutral.errors import GatewayError
from gateway.relay.body import Body
from gateway.routing.plan import plan
from gateway.routing.route_input import RouteInput
from gateway.settings.document import parse_settings
from gateway.settings.errors import SettingsError

PROVIDERS = """
[providers.a]
urls = { chat = "http://a.test/v1", messages = "http://a.test/v1" }
default_model = "usual"
listed_models = ["listed", "shared", "default", "dated-2026-01-31", "dated-20250601"]
[providers.b]
urls = { chat = "http://b.test/v1" }
listed_models = ["shared"]
"""
ROUTING = """
[routes]
"exact" = "a:exact"
"exact-latest-model" = "a:odd"
"ex*" = "a:short"
"exa*" = ["a:long", "b:*"]
"versioned-latest" = "a:aliased"
"twice-20240101" = "a:old"
"twice-20250101" = "a:new"
"qwen3:8b" = "b:*"
[defaults]
completion = "a:completion"
reasoning = "a:reasoning"
background = "a:background"
long_context = "a:long-context"
long_context_tokens = 1000
"""
IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "A" * 40_000}}
TOOL = {"name": "read", "input_schema": {"type": "object"}}


def says(*content):
    return {"messages": [{"role": "user", "content": list(content)}]}


def route(routing, model, fields=None, providers=PROVIDERS, **route_input):
    body = {"max_tokens": 9, **says({"type": "text", "text": "Hello"}), **(fields or {})}
    request = RouteInput(model, CLIENT_DIALECTS["messages"], Body.of(body), **route_input)
    return [target.name for target in plan(parse_settings(providers + routing, ()), request).targets]


@pytest.mark.parametrize(
    ("model", "targets"),
    [
        ("b:qwen3:8b", ["b:qwen3:8b"]),
        ("qwen3:8b", ["b:qwen3:8b"]),
        ("exact", ["a:exact"]),
        (" EXACT ", ["a:exact"]),
        ("example", ["a:long", "b:example"]),
        ("extra", ["a:short"]),
        ("versioned", ["a:aliased"]),
        ("versioned-20260131", ["a:aliased"]),
        ("listed", ["a:listed"]),
        ("shared", ["a:shared", "b:shared"]),
        ("dated-latest", ["a:dated-2026-01-31"]),
        ("dated", ["a:dated-2026-01-31"]),
        ("dated-2025-06-01", ["a:dated-20250601"]),
        ("twice-latest", ["a:new"]),
        ("a", ["a:usual"]),
        ("unheard-of", ["a:completion"]),
        ("claude-haiku-4-5", ["a:background"]),
        ("gpt-5-mini", ["a:background"]),
        ("gemini-3.5-flash-lite", ["a:background"]),
        ("gemini-3-flash", ["a:completion"]),
        ("minimax-m3", ["a:completion"]),
        ("claude-opus-5", ["a:reasoning"]),
        *((virtual, ["a:completion"]) for virtual in ("default", "agentgate", "openai/agentgate", "")),
    ],
)
def test_a_name_goes_to_its_most_specific_route(model, targets):
    assert route(ROUTING, model) == targets


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"thinking": {"type": "adaptive"}, "output_config": {"effort": "medium"}}, "completion"),
        ({"thinking": {"type": "enabled", "budget_tokens": 31999}}, "completion"),
        ({"output_config": {"effort": "high"}}, "reasoning"),
        ({"system": "You are a title generator."}, "background"),
        ({"system": "Generate a concise, sentence-case title (3-7 words)."}, "background"),
        ({"system": "Draft the contract, and generate a title for each clause."}, "completion"),
        ({"system": "You are a title generator.", "tools": [TOOL]}, "completion"),
        (says({"type": "text", "text": "word " * 2000}), "long-context"),
    ],
)
def test_the_kind_of_work_picks_the_default(fields, kind):
    assert route(ROUTING, "claude-sonnet-5", fields) == [f"a:{kind}"]


def test_an_image_counts_as_an_image_and_not_as_its_base64():
    assert route(ROUTING.replace("= 1000", "= 5000"), "any", says(IMAGE)) == ["a:completion"]


@pytest.mark.parametrize(
    ("condition", "fields", "route_input"),
    [
        ('scene = "images"', says({"type": "tool_result", "tool_use_id": "1", "content": [IMAGE]}), {}),
        ('scene = "reasoning"', {"output_config": {"effort": "max"}}, {}),
        ('scene = "background"', {"system": "Generate a title for this conversation."}, {}),
        ('scene = "long_text"', says({"type": "text", "text": "word " * 30_000}), {}),
        ('scene = "tool_heavy"', {"tools": [TOOL] * 10}, {}),
        ("tools = true", {"tools": [TOOL]}, {}),
        ("min_tokens = 100\nmax_tokens = 500", {"system": "word " * 200}, {}),
        ('system_keywords = ["nothing", "REVIEW"]', {"system": "Review this."}, {}),
        ('keys = "ci"', {}, {"key": "ci"}),
        ('endpoints = "/anthropic"', {}, {"endpoint": "anthropic"}),
    ],
)
def test_a_rule_comes_first_and_only_where_its_conditions_hold(condition, fields, route_input):
    routing = f'{ROUTING}[[rules]]\n{condition}\nto = "b:ruled"\n'

    assert route(routing, "exact", fields, **route_input) == ["b:ruled"]
    assert route(routing, "exact") == ["a:exact"]


def test_the_fallback_is_opt_in_and_ends_every_routed_chain():
    routes = '[routes]\nx = "a:x"\n'
    with pytest.raises(GatewayError, match="gatewayctl routes set 'y' a:usual"):
        route(routes, "y")

    routes += '[defaults]\nfallback = "b:last"\n'
    assert [route(routes, model) for model in ("x", "y", "a:x")] == [["a:x", "b:last"], ["b:last"], ["a:x"]]


def test_a_virtual_name_is_never_sent_to_a_provider():
    assert route('[routes]\n"*" = "b:*"\n[defaults]\ncompletion = ["b:*", "a:*"]\n', "default") == ["a:usual"]


def test_an_endpoint_is_asked_before_the_gateway():
    routing = f'{ROUTING}[endpoints.team.routes]\n"ex*" = "b:team"\n[endpoints.openai.defaults]\ncompletion = "b:own"\n'

    assert route(routing, "exact", endpoint="team") == ["b:team"]
    assert route(routing, "versioned", endpoint="team") == ["a:aliased"]
    assert route(routing, "exact", endpoint="openai") == ["b:own"]


SIBLINGS = """
[providers.a]
urls = { chat = "http://a.test/v1" }
[providers.a.models]
"text" = { vision = false, tools = true, reasoning = true }
"text-embedding-3" = { vision = true, tools = true, reasoning = true }
"omni" = { vision = true, tools = true, reasoning = false }
"full" = { vision = true, tools = true, reasoning = true }
"maker/text" = { vision = false }
"unsure" = {}
"""


@pytest.mark.parametrize(
    ("model", "target"), [("text", "full"), ("unsure", "unsure"), ("omni", "omni"), ("maker/text", "maker/text")]
)
def test_an_image_moves_to_the_sibling_that_keeps_most_and_unknown_is_not_unable(model, target):
    assert route("", f"a:{model}", says(IMAGE), SIBLINGS) == [f"a:{target}"]
    assert route("", f"a:{model}", None, SIBLINGS) == [f"a:{model}"]


def test_a_plain_request_is_routed_without_reading_its_body():
    body = Body(b"not JSON, so reading it would raise")
    settings = parse_settings(PROVIDERS + ROUTING, ())
    assert plan(settings, RouteInput("exact", CLIENT_DIALECTS["chat"], body)).targets[0].dialect == "chat"


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        ('[routes]\nx = "aa:m"', 'goes to "aa", which is no provider. Did you mean "a"?'),
        ('[routes]\n"^claude-.*$" = "a:m"', 'the only wildcard is *. Did you mean "claude-*"?'),
        ('[routes]\n"a:gpt*" = "a:m"', 'goes straight to "a". Did you mean "gpt*"?'),
        ('[routes]\nx = { targets = ["a:m"], pin = "a:n" }', "not one of its targets"),
        ('[routes]\nx = { targets = ["a:m", "b:m"], weights = [1] }', "one weight for each target"),
        ('[routes]\nx = { targets = ["a:m"], order = "cheap" }', 'Did you mean "cheapest"?'),
        ('[endpoints.team]\npaths = "/v1/team"', "would shadow the gateway's /v1"),
        ("[endpoints.health]", "would shadow the gateway's /health"),
        ('[endpoints.team]\npaths = "/openai/team"', 'overlaps /openai of "openai"'),
        ('[[rules]]\nscene = "image"\nto = "a:m"', 'Did you mean "images"?'),
        ('[[rules]]\nendpoints = "antropic"\nto = "a:m"', 'Did you mean "anthropic"?'),
        ("[[rules]]\nimages = true", "needs to say where"),
        ('[profiles.old.routes]\nx = "gone:m"', "which is no provider"),
    ],
)
def test_routing_that_could_never_work_is_refused_with_the_nearest_valid_name(routing, message):
    with pytest.raises(SettingsError) as caught:
        parse_settings(PROVIDERS + routing, ())
    assert message in str(caught.value)
    assert caught.value.line > PROVIDERS.count("\n")

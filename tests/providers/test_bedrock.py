"""What is sent to Amazon Bedrock, and where; and the settings that it takes."""

from decimal import Decimal
from types import SimpleNamespace

import pytest
import tomlkit

from gateway.neutral.errors import Unconvertible
from gateway.neutral.events import ReasoningEnd, TextDelta, ToolCallStart
from gateway.neutral.target import Target
from gateway.providers.quirks import QUIRK_NAMES
from gateway.providers.quirks.think_tags import ReasoningTags
from gateway.redaction import issuing_format, mask_keys
from gateway.routing.targets import allows_target, target_at
from gateway.settings.document import parse_settings
from gateway.settings.errors import SettingsError
from gateway.usage.prices import rates_for, tariff_for
from tests.support.gateway import hello
from tests.support.sending import KEY, provider_of, send
from tests.support.strict.bedrock import API_KEY, HAIKU, SONNET

RUNTIME, MANTLE = "https://bedrock-runtime.us-east-1.amazonaws.com", "https://bedrock-mantle.us-east-1.api.aws"


def bedrock(region="us-east-1", **settings):
    return provider_of(preset="bedrock", region=region, **settings)


def to_claude(model="claude-sonnet-5-5", headers=None, **fields):
    return send(bedrock(), model, "messages", hello("messages", model)[1] | fields, headers)


@pytest.mark.parametrize(
    ("region", "settings", "name", "expected"),
    [
        ("eu-central-1", {}, "claude-sonnet-5-5", f"eu.{SONNET}"),
        ("us-west-2", {}, "claude-haiku-4-5-20251001", f"us.{HAIKU}"),
        ("us-gov-west-1", {}, "claude-haiku-4-5", f"us-gov.{HAIKU}"),
        ("us-west-2", {}, "claude-opus-4-6[1m]", "us.anthropic.claude-opus-4-6-v1"),
        ("ap-northeast-1", {}, "claude-haiku-4-5", f"jp.{HAIKU}"),
        ("ap-northeast-1", {"listed_models": [f"apac.{HAIKU}"]}, "claude-haiku-4-5", f"apac.{HAIKU}"),
        ("eu-west-1", {"listed_models": [f"global.{SONNET}"]}, "claude-sonnet-5-5", f"eu.{SONNET}"),
        ("sa-east-1", {}, "claude-sonnet-5-5", f"global.{SONNET}"),
        ("eu-west-1", {"inference_profile": "global"}, "claude-sonnet-5-5", f"global.{SONNET}"),
        ("eu-west-1", {"inference_profile": "none"}, "claude-sonnet-5-5", SONNET),
        ("eu-west-1", {}, f"us.{SONNET}", f"us.{SONNET}"),
        ("us-east-2", {}, "gpt-5.5", "openai.gpt-5.5"),
    ],
)
def test_a_makers_name_becomes_the_regions_profile(region, settings, name, expected):
    assert target_at(bedrock(region, **settings), name, "messages").model == expected


@pytest.mark.parametrize(
    ("model", "url", "header"),
    [
        (f"us.{SONNET}", f"{RUNTIME}/anthropic/v1/messages", "x-api-key"),
        (SONNET, f"{MANTLE}/anthropic/v1/messages", "authorization"),
        ("claude-sonnet-4-6", f"{RUNTIME}/model/us.anthropic.claude-sonnet-4-6/invoke", "authorization"),
        ("us.openai.gpt-6-sol", f"{RUNTIME}/openai/v1/responses", "authorization"),
        ("openai.gpt-5.5", f"{MANTLE}/openai/v1/responses", "authorization"),
        ("openai.gpt-oss-20b-1:0", f"{RUNTIME}/openai/v1/chat/completions", "authorization"),
        ("openai.gpt-oss-20b", f"{MANTLE}/v1/chat/completions", "authorization"),
        ("zai.glm-5", f"{RUNTIME}/model/zai.glm-5/converse", "authorization"),
    ],
)
def test_a_model_goes_to_the_host_and_path_that_serve_it(model, url, header):
    sent = to_claude(model)
    assert (sent.url, [name for name, value in sent.headers.items() if KEY in value]) == (url, [header])


def test_a_keys_list_and_the_users_traits_and_prices_go_by_the_makers_name_too():
    own = {"claude-haiku-4-5": {"context_window": 1234, "price": {"input": 7, "output": 9}}}
    settings = settings_with(models=own)
    provider = settings.providers["bedrock"]
    target = target_at(provider, "claude-haiku-4-5", "messages")
    assert (target.traits.context_window, rates_for(target, provider, 0, 0).input) == (1234, 7)
    lists = ("bedrock:claude-haiku-4-5", "claude-*", "bedrock:eu.*", "claude-opus-*", "bedrock:claude-haiku-4")
    allowed = [allows_target(settings, SimpleNamespace(allowed=[pattern]), target) for pattern in lists]
    assert allowed == [True, True, True, False, False]


def test_no_call_goes_past_a_private_endpoint():
    provider = bedrock(urls={"messages": "https://private.example/anthropic/v1"})
    urls = [send(provider, model, "chat", hello("chat", model)[1]).url for model in (SONNET, HAIKU)]
    assert urls == ["https://private.example/anthropic/v1/messages", f"https://private.example/model/{HAIKU}/invoke"]


def test_only_the_flags_that_bedrock_knows_are_sent():
    flags = {"anthropic-beta": "advanced-tool-use-2025-11-20, prompt-caching-scope-2026-01-05,effort-2025-11-24"}
    kept = ["tool-search-tool-2025-10-19", "effort-2025-11-24"]
    newer, older = to_claude(headers=flags), to_claude("claude-sonnet-4-5[1m]", flags)
    assert (newer.headers["anthropic-beta"], newer.degraded) == (",".join(kept), ["dropped:anthropic-beta"])
    assert (older.body["anthropic_beta"], list(older.headers)) == ([*kept, "context-1m-2025-08-07"], ["authorization"])


def test_a_schema_goes_into_the_prompt_of_a_model_that_takes_none():
    config = {"format": {"type": "json_schema", "schema": {"type": "object", "additionalProperties": False}}}
    sent = to_claude(output_config=config, system="Be brief.")
    assert ("output_config" in sent.body, sent.degraded) == (False, ["repaired:output_format_as_instruction"])
    assert ["JSON Schema" in block["text"] for block in sent.body["system"]] == [False, True]
    assert to_claude("claude-haiku-4-5", output_config=config).body["output_config"] == config


def test_an_image_by_url_is_left_to_another_target():
    image = {"type": "image", "source": {"type": "url", "url": "https://example.com/a.png"}}
    with pytest.raises(Unconvertible, match="not as URLs"):
        to_claude(messages=[{"role": "user", "content": [image]}])


@pytest.mark.parametrize("size", [1, 5, 100])
@pytest.mark.parametrize(
    ("given", "thought", "text"),
    [
        ("<reasoning>a <b</reasoning><reasoning> c</reasoning>Hi <reasoning>", "a <b c", "Hi <reasoning>"),
        ("<reasoning>cut</rea", "cut</rea", ""),
        ("<reas", "", "<reas"),
    ],
)
def test_leading_reasoning_tags_become_reasoning(given, thought, text, size):
    read = ReasoningTags(Target("p", "m", "chat"))
    pieces = [TextDelta(given[at : at + size]) for at in range(0, len(given), size)]
    events = [event for piece in (*pieces, ToolCallStart("id", "name")) for event in read([piece])]
    assert "".join(event.reasoning.text for event in events if isinstance(event, ReasoningEnd)) == thought
    assert "".join(event.text for event in events if isinstance(event, TextDelta)) == text


def settings_with(**table):
    return parse_settings(tomlkit.dumps({"providers": {"bedrock": {"region": "eu-west-1", **table}}}), QUIRK_NAMES)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"aws_role": "admin"}, "role's ARN"),
        ({"aws_external_id": "x"}, "needs aws_role"),
        ({"aws_access_key_id": "AKIA"}, "needs aws_secret_access_key"),
        ({"aws_access_key_id": "AKIA", "aws_secret_access_key": "hunter2"}, "env:NAME"),
        ({"aws_profile": "a", "aws_access_key_id": "AKIA", "aws_secret_access_key": "env:A"}, "combined"),
        ({"aws_profile": "a", "keys": ["k"]}, "no keys"),
        ({"inference_profile": "eu/x"}, "geography"),
    ],
)
def test_settings_that_cannot_work_are_refused(table, words):
    with pytest.raises(SettingsError, match=words) as caught:
        settings_with(**table)
    assert "hunter2" not in str(caught.value)


def test_a_stored_access_key_counts_as_in_use():
    assert "secret:s" in settings_with(aws_access_key_id="AKIA", aws_secret_access_key="secret:s").key_references


@pytest.mark.parametrize("key", [API_KEY + "==", "bedrock-api-key-" + "YmVk+/cm9jay5hbWF6" * 40])
def test_an_api_key_is_known_by_its_look(key):
    assert (mask_keys(f"a {key} b", "[key]"), issuing_format(key).issuer) == ("a [key] b", "bedrock")


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        ("apac.anthropic.claude-opus-5-5", "4.4"),
        ("us-gov.anthropic.claude-opus-5-5", "4.8"),
        ("us-gov.anthropic.claude-sonnet-4-5-20250929-v1:0", "3.6"),
    ],
)
def test_claude_has_a_price_in_every_geography(model, rate):
    provider = provider_of(preset="bedrock", region="us-east-1")
    assert tariff_for(provider, model).rates(1_798_700_000, 10).input == Decimal(rate)

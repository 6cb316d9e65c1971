"""With the memo and without it, a request has the same facts and goes out as the same bytes."""

import random

import pytest

from gateway.catalog.presets import load_preset, preset_names
from gateway.providers.quirks import QUIRK_NAMES
from gateway.routing.targets import target_at
from tests.support.answers import DIALECTS
from tests.support.cases import cases
from tests.support.growing import ODDITIES, Worker, requests_of, settings_of

PAIRS = [(client, provider) for client in DIALECTS for provider in (*DIALECTS, "converse")]
MODELS = (
    "m",
    "claude-sonnet-4-5",
    "claude-opus-4-6",
    "gpt-5",
    "deepseek-reasoner",
    "gemini-2.5-pro",
    "kimi-k2-thinking",
)
TRAITS = (
    {},
    {"vision": False},
    {"cache_markers": True},
    {"context_window": 14_000},
    {"openai_forms": False},
    {"late_system": True, "history_updates": True},
)
URL = "http://127.0.0.1/v1"


def follow(client, settings, model, chance, oddities, steps=14):
    """Sends each turn through both kinds of worker, and counts those for which the old turns were not decoded."""
    remembering, plain, spared = Worker(), Worker(0), 0
    issuer = target_at(next(iter(settings.declared.values())), model, client).issuer
    withheld = "rs_" if "withheld_ids" in oddities else ""
    for number, data in enumerate(requests_of(client, chance, steps, oddities, issuer)):
        expected = plain.send(client, data, settings, model, withheld=withheld)
        assert remembering.send(client, data, settings, model, withheld=withheld) == expected, (number, oddities)
        spared += "error" not in expected and remembering.decoded < len(data)
    return spared


@pytest.mark.parametrize(("client", "provider"), PAIRS)
@pytest.mark.parametrize("oddities", [(), ("answers", "images", "spaces", "markers", "odd_names", "system")])
def test_an_ordinary_conversation_is_decoded_whole_only_until_it_has_old_turns(client, provider, oddities):
    spared = follow(client, settings_of(urls={provider: URL}), "m", random.Random(3), oddities)
    assert spared >= 9


@pytest.mark.parametrize(("client", "provider"), PAIRS)
def test_any_conversation_goes_to_a_provider_with_any_quirks_as_it_would_without_the_memo(client, provider):
    spared = 0
    for seed in range(cases(24)):
        chance = random.Random(f"{client} {provider} {seed}")
        traits = chance.choice(TRAITS)
        quirks = chance.sample(sorted(QUIRK_NAMES), chance.choice([0, 4, 20]))
        settings = settings_of(urls={provider: URL}, quirks=quirks, **traits)
        oddities = chance.sample(ODDITIES, chance.randint(1, 5)) + chance.choice(
            [[], ["thinking", "thoughts", "seals", "answers"]]
        )
        spared += follow(client, settings, chance.choice(MODELS), chance, oddities)
    assert spared > cases(24) // 2


@pytest.mark.parametrize("client", DIALECTS)
def test_a_conversation_goes_to_each_preset_as_it_would_without_the_memo(client):
    spared = 0
    for name in preset_names():
        if (preset := load_preset(name)).urls and preset.chats and not preset.requires:
            chance = random.Random(f"{client} {name}")
            oddities = ("thinking", "thoughts", "answers", *chance.sample(ODDITIES, 2))
            spared += follow(client, settings_of(name), chance.choice(MODELS), chance, oddities, steps=9)
    assert spared > len(preset_names())

"""`gatewayctl prices`."""

import pytest

from tests.support.ctl import Ctl
from tests.support.stores import give_store

URL = '{ chat = "http://127.0.0.1:9/v1" }'
FILES = {
    "plain": f"[providers.shop]  # mine\nurls = {URL}\n\n[server]\nport = 1\n",
    "list": f'[providers.shop]  # mine\nurls = {URL}\nmodels = ["small", "big-1.5"]\n',
    "deep": f'[providers.Shop]  # mine\nurls = {URL}\n[providers.Shop.Models."BIG-1.5".price]\ninput = 9\noutput = 9\n',
    "others": f"[providers.shop]  # mine\nurls = {URL}\n[providers.shop.models.small]\nvision = true\n",
    "inline": f"providers = {{ shop = {{ urls = {URL} }} }}  # mine\n",
    "dotted": f"[providers]  # mine\nshop.urls = {URL}\nshop.models.small.vision = true\nother.urls = {URL}\n",
}


@pytest.fixture
def ctl(tmp_path):
    ctl = Ctl(tmp_path)
    give_store(ctl.here.home)
    ctl.here.home.settings.write_text(FILES["plain"])
    return ctl


@pytest.mark.parametrize("target", ["shop:big-1.5", "SHOP", "shop:big-*"])
@pytest.mark.parametrize("file", FILES)
def test_a_price_is_set_and_removed_however_the_file_is_written(ctl, file, target):
    ctl.here.home.settings.write_text(FILES[file])

    ctl("prices", "set", target, "--input", "1", "--output", "1", "--json")
    ctl("prices", "set", target, "--input", "6", "--output", "22.5", "--above", "1000", "--json")
    price = ctl("prices", "set", target, "--input", "$3", "--output", "15", "--cache-read", "0.3", "--json")

    assert price["tiers"] == [
        {"above": 0, "input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3, "cache_write_1h": 6},
        {"above": 1000, "input": 6, "output": 22.5, "cache_read": 6, "cache_write": 6, "cache_write_1h": 12},
    ]
    assert price["tiers"] in [one["tiers"] for one in ctl("prices", "list", "--json")]
    assert ctl("prices", "remove", target, "--json")["source"] is None
    assert "# mine" in ctl.here.home.settings.read_text()


def test_an_unknown_price_is_listed_as_unknown(ctl):
    (row,) = ctl.table("prices", "list", "shop:anything")

    assert (row["Input"], row["Source"]) == ("-", "unknown")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *((f"set shop:m --input={bad} --output 1", "input can't be") for bad in ("-1", "nan", "inf", "3,5", "", "1e9")),
        ("set shop:m --input 1 --output 1 --cache-read free", "per million tokens"),
        ("set shop:m --input 1", "--output"),
        ("set shop:m --input 1 --output 1 --above 9", "First set"),
        ("set shop:m --input 1 --output 1 --above 0", "such as 200000"),
        ("set shopp:m --input 1 --output 1", 'Did you mean "shop"?'),
        ("set shop:a\x1b --input 1 --output 1", "one line"),
        ("list gpt-5", "PROVIDER:MODEL"),
        ("remove shop:m", "prices list"),
    ],
)
def test_a_bad_price_names_the_field_and_changes_nothing(ctl, arguments, words):
    assert words in ctl.refusal("prices", *arguments.split())
    assert ctl.here.home.settings.read_text() == FILES["plain"]


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("model", ["new", "small"])
def test_a_price_does_not_change_which_models_a_provider_offers(ctl, file, model):
    ctl.here.home.settings.write_text(FILES[file])
    before = ctl.here.settings.load().providers["shop"].models

    for command in (("set", f"shop:{model}", "--input", "1", "--output", "1"), ("remove", f"shop:{model}")):
        ctl("prices", *command, "--json")
        assert ctl.here.settings.load().providers["shop"].models == before
    assert "offered" not in ctl.here.home.settings.read_text()


def test_an_edit_shows_the_rate_that_it_drops_before_and_after(ctl):
    ctl("prices", "set", "shop:m", "--input", "1", "--output", "2", "--cache-read", "0.1")
    before, edit = ctl.here.home.settings.read_text(), ("prices", "set", "shop:m", "--input", "1", "--output", "2")

    preview = ctl(*edit, "--dry-run", "--json")

    assert ctl.here.home.settings.read_text() == before
    shown = [(change["before"], change["after"]) for change in preview["changes"]]
    assert ("input = 1, output = 2, cache_read = 0.1", "input = 1, output = 2") in shown
    assert ctl(*edit, "--json")["changes"] == preview["changes"]


@pytest.mark.parametrize("target", ["openai:gpt-5.5", "anthropic:claude-opus-5-5"])
def test_a_discount_on_input_keeps_the_published_proportions_of_the_cache(ctl, target):
    ctl.here.home.settings.write_text('[providers.openai]\nkeys = ["a"]\n[providers.anthropic]\nkeys = ["b"]\n')
    published = ctl("prices", "list", target, "--json")[0]["tiers"][0]
    edit = "prices", "set", target, "--input", str(published["input"] / 2), "--output", "1", "--json"

    first, again, plain = (ctl(*edit, *more)["tiers"][0] for more in ((), (), ("--cache-read", "")))

    assert published["cache_read"] < published["input"]
    for kind in ("cache_read", "cache_write", "cache_write_1h"):
        assert first[kind] == again[kind] == pytest.approx(published[kind] / 2)
    assert plain["cache_read"] == plain["input"]


def test_a_tiny_price_is_listed_among_the_changes_as_it_was_typed(ctl):
    assert "input = 0.00005" in ctl("prices", "set", "shop:m", "--input", "0.00005", "--output", "1", "--dry-run")

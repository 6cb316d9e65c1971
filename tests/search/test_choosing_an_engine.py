"""The command, the native API and the console set, test and remove what serves searches, and keep its key secret."""

import pytest

from gateway.diagnostics.redaction import redact_settings
from gateway.diagnostics.search import check_search
from gateway.settings.secrets import KeyGone, Secrets
from tests.console.forms import Console
from tests.support.answers import Say, chat_chunk, sse
from tests.support.ctl import Ctl
from tests.support.gateway import providers_at, wait_for
from tests.support.keys import Key
from tests.support.native import Api
from tests.support.upstream import Reply, json_reply

KEY = "planted-engine-key"
FOUND = json_reply({"results": [{"url": "https://a.org/", "title": "<b>Tides</b>", "content": "High at 6."}]})


@pytest.fixture
def ctl(tmp_path):
    return Ctl(tmp_path)


@pytest.fixture
def api(gateway):
    return Api(gateway)


def test_a_typed_key_is_stored_encrypted_and_never_passes_to_another_engine(ctl):
    stored = ctl("search", "set", "brave", "--key", KEY, "--json")["key"].removeprefix("secret:")
    assert Secrets(ctl.here.home).get(stored) == KEY
    assert KEY not in ctl.here.settings.text() + ctl("search", "show")
    changed = ctl("search", "set", "--max-results", "3", "--json")
    assert (changed["key"], changed["max_results"], changed["price"]) == (f"secret:{stored}", 3, 5)

    assert "must be given for Tavily" in ctl.refusal("search", "set", "tavily")
    ctl("search", "set", "searxng", "--url", "http://127.0.0.1:8888/search")

    assert ctl("search", "show", "--json").items() >= {"url": "http://127.0.0.1:8888", "key": None, "price": 0}.items()
    with pytest.raises(KeyGone):
        Secrets(ctl.here.home).get(stored)
    ctl("search", "off")
    assert ctl("search", "show").startswith("Web search is off.")


def test_the_usual_variable_is_used_and_the_doctor_misses_it(ctl, monkeypatch):
    monkeypatch.setenv("EXA_API_KEY", KEY)
    assert ctl("search", "set", "exa", "--json")["key"] == "env:EXA_API_KEY"
    assert [one.result for one in check_search(ctl.here.home, ctl.here.settings.load())] == ["ok"]
    monkeypatch.delenv("EXA_API_KEY")
    assert [one.result for one in check_search(ctl.here.home, ctl.here.settings.load())] == ["problem"]


@pytest.mark.parametrize(("traits", "result"), [("", "problem"), ("models.m.web_search = true", "ok")])
def test_the_doctor_reports_a_chat_only_search_model_with_no_known_search(ctl, traits, result):
    provider = f'[providers.a]\nurls.chat = "http://127.0.0.1:1"\n{traits}\n'
    ctl.here.settings.replace(f'{provider}[search]\ntarget = "a:m"\n'.encode())

    [finding] = check_search(ctl.here.home, ctl.here.settings.load())

    assert finding.result == result
    if result == "problem":
        assert (finding.detail, finding.fix) == (
            "a:m is to serve web searches, but it can't search.",
            "gatewayctl search set",
        )


def test_a_key_in_the_file_is_not_exported_or_bundled(ctl):
    ctl.here.settings.replace(f'[search]\nengine = "exa"\nkey = "{KEY}"'.encode())
    assert "in the clear, for search.key" in ctl.refusal("settings", "export")
    assert redact_settings(ctl.here.settings.document()) == {"search": {"engine": "exa", "key": "(left out)"}}


def test_removing_the_provider_that_searches_needs_a_confirmation(ctl):
    ctl.here.settings.replace(b'[providers.a]\nurls.chat = "http://127.0.0.1:1"\n[search]\ntarget = "a:m"\n')
    assert "search.target" in ctl.refusal("providers", "remove", "a")
    assert ctl("providers", "remove", "a", "--yes", "--json")["taken_out_of"] == ["the web search"]


@pytest.mark.parametrize("held", [KEY, "env:HOME", "secret:search-1"])
def test_over_http_a_key_is_not_read_redirected_or_taken_from_the_host(api, gateway, upstream, held):
    gateway.configure(search={"engine": "tavily", "url": upstream.url, "key": held})
    moves = [{"url": f"{upstream.url}/other"}, {"engine": "exa"}, {"url": None}]
    sources = [{"key": key} for key in ("env:GATEWAY_API_KEY", " FILE:/key", "cmd:true", "secret:chat-1")]
    for change in moves + sources:
        assert api.refused("PATCH", "/settings", {"Search": change}) == (403, "host_only"), change

    assert api("PATCH", "/settings", {"search": api("GET", "/settings")["search"] | {"timeout": 5}})
    assert api("PATCH", "/search", moves[0] | {"key": KEY})["key"].startswith("secret:")
    assert api("DELETE", "/search")["enabled"] is False
    assert not [reply for reply in api.replies if KEY in reply.text]


def test_a_search_is_charged_once_and_a_budget_binds_it(api, gateway, upstream):
    api("PATCH", "/search", {"engine": "tavily", "url": upstream.url, "key": KEY, "price": 600})
    upstream.reply(json_reply({}, 500), FOUND, FOUND)
    admin = Api(gateway, (key := Key(gateway, role="admin", budget="0.5")).secret)

    failed, found, refused = (admin("POST", "/search/test", {"query": "tides"}) for _ in range(3))

    assert (failed["ok"], found["results"][0]["snippet"], "budget" in refused["error"]) == (False, "High at 6.", True)
    assert [one.headers["authorization"] for one in upstream.requests] == [f"Bearer {KEY}"] * 2
    assert key.budget["spent"] == 0.6

    def rows():
        found = api("GET", "/usage", by="provider", key=key.name)
        return found["total"]["requests"] == 3 and found["rows"]

    counts = {row["provider"]: (row["requests"], row["errors"], row["attempts"], row["cost"]) for row in wait_for(rows)}
    assert counts.pop("tavily") == (2, 1, 2, 0.6)
    assert list(counts.values()) == [(1, 1, 0, 0)]


def test_a_model_that_can_search_stands_in_for_an_engine(api, gateway, upstream):
    gateway.configure(providers=providers_at(upstream, web_search=True), search={"target": "chat:finder"})
    cited = {"url": "https://a.org/", "title": "Tides", "start_index": 5, "end_index": 10}
    delta = {"content": "High at 6.", "annotations": [{"type": "url_citation", "url_citation": cited}]}
    upstream.reply(Reply([chat_chunk(delta), chat_chunk({}, "stop"), sse("[DONE]")]))

    (result,) = api("POST", "/search/test", {"query": "tides"})["results"]

    assert result == {"url": "https://a.org/", "title": "Tides", "snippet": "High at 6.", "published": ""}
    assert (upstream.last.body["model"], upstream.last.body["web_search_options"]) == ("finder", {})
    assert (gateway.record()["provider"], gateway.record()["model"]) == ("chat", "finder")


def test_the_gateway_never_searches_for_the_model_that_it_asked_to_search(api, gateway, upstream):
    gateway.configure(providers=providers_at(upstream, web_search=False), search={"target": "chat:m"})
    upstream.default = Say(calls=[("call_1", "web_search", {"query": "again"})])
    assert (api("POST", "/search/test", {})["ok"], upstream.requests) == (False, [])


@pytest.mark.parametrize(
    ("target", "traits", "warns"),
    [("chat:m", {}, True), ("chat:m", {"web_search": True}, False), ("messages:m", {}, False)],
)
def test_choosing_a_model_that_cannot_search_warns(api, gateway, upstream, target, traits, warns):
    gateway.configure(providers=providers_at(upstream, **traits))
    warnings = api("PATCH", "/search", {"target": target})["warnings"]
    assert ["can't search" in warning for warning in warnings] == [True] * warns


def test_the_console_sets_tries_and_removes_an_engine(gateway, upstream):
    console = Console(gateway)
    saved = console.saves("search", form="engine", engine="searxng", url=upstream.url, key="me:word", timeout="5")
    assert (saved["search"]["timeout"], saved["search"]["key"][:7]) == (5, "secret:")
    upstream.reply(FOUND)
    assert "&lt;b&gt;Tides" in console.post("search/test", query="tides").text
    assert upstream.last.headers["authorization"] == "Basic bWU6d29yZA=="

    shown = {"url": upstream.url, "timeout": "5", "max_results": "8", "price": "0"}
    assert console.saves("search", form="engine", engine="exa", key=KEY, **shown)["search"].keys() == {"engine", "key"}
    assert console.saves("search", form="model", target="chat:m")["search"] == {"target": "chat:m"}
    assert "search" not in console.saves("search/off")

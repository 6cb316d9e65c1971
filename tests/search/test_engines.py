"""Each search engine is asked in its own API, and what it answers is filtered and bounded."""

import base64
import gzip
from urllib.parse import parse_qsl, urlsplit

import pytest

from gateway.neutral.events import Citation, Finish, Reply
from gateway.neutral.parts import Text
from gateway.neutral.usage import Usage
from gateway.providers.credentials import Credentials
from gateway.search.citations import cited_results
from gateway.search.domains import DomainFilter
from gateway.search.engines import open_engine
from gateway.search.values import Location, SearchError, SearchQuery, SearchResult
from gateway.settings.document import parse_settings
from gateway.settings.errors import SettingsError
from gateway.settings.search import SearchSettings
from tests.support import upstream as scripted
from tests.support.gateway import wait_for
from tests.support.upstream import CUT, STALL, json_reply

KEY = "planted-engine-key"
ENGINES = ("searxng", "brave", "tavily", "exa")


def answer(engine, *urls, text="Some text"):
    """A reply in the engine's documented form."""
    fields = {
        "searxng": {"content": text, "publishedDate": "2026-01-02"},
        "brave": {"description": text, "age": "2026-01-02"},
        "tavily": {"content": text, "published_date": "2026-01-02", "raw_content": None},
        "exa": {"highlights": [text], "publishedDate": "2026-01-02", "author": None},
    }[engine]
    results = {"results": [{"url": url, "title": "Title", **fields} for url in urls]}
    return json_reply({"type": "search", "web": results} if engine == "brave" else results)


def search(upstream, engine, text="tides", key=KEY, timeout=15, **query):
    settings = SearchSettings(engine, upstream.url, key, timeout=timeout, max_results=3)
    return open_engine(settings, Credentials(str)).search(SearchQuery(text, **query))


def asked(received):
    return received.body if received.data else dict(parse_qsl(urlsplit(received.path).query))


@pytest.mark.parametrize(
    ("engine", "headers", "fields"),
    [
        ("searxng", {"authorization": f"Bearer {KEY}"}, {"q": "tides site:a.org OR site:b.org", "format": "json"}),
        (
            "brave",
            {"x-subscription-token": KEY, "x-loc-country": "DE", "x-loc-timezone": "Europe/Berlin", "x-loc-city": None},
            {"q": "tides site:a.org OR site:b.org", "country": "DE", "text_decorations": "false"},
        ),
        (
            "tavily",
            {"authorization": f"Bearer {KEY}"},
            {"query": "tides", "include_domains": ["a.org", "b.org"], "country": "germany", "search_depth": "basic"},
        ),
        (
            "exa",
            {"x-api-key": KEY},
            {"query": "tides", "includeDomains": ["a.org", "b.org"], "userLocation": "DE", "numResults": 3},
        ),
    ],
)
def test_an_engine_is_asked_in_its_own_api(upstream, engine, headers, fields):
    upstream.reply(answer(engine, "https://a.org/x"))
    location = Location("de", city="Köln\r\n", timezone="Europe/Berlin")

    found = search(upstream, engine, allowed_domains=["a.org", "b.org/docs"], location=location)

    assert found == [SearchResult("https://a.org/x", "Title", "Some text", "2026-01-02")]
    assert urlsplit(upstream.last.path).path == "/search"
    assert {name: upstream.last.headers.get(name) for name in headers} == headers
    assert fields.items() <= asked(upstream.last).items()


@pytest.mark.parametrize("engine", ENGINES)
def test_results_are_filtered_and_bounded_whatever_the_engine_returns(upstream, engine):
    kept = [f"https://ok.org/{number}" for number in range(5)]
    urls = ["https://www.spam.org/", "javascript:alert(1)", None, kept[0], *kept]
    upstream.reply(answer(engine, *urls, text="a\x00\ud83d\n" * 5000))

    found = search(upstream, engine, blocked_domains=["spam.org"])

    assert [one.url for one in found] == kept[:3]
    assert found[0].snippet == "a " * 999 + "a…"


@pytest.mark.parametrize(
    ("domain", "url", "is_within"),
    [
        ("example.com", "https://docs.EXAMPLE.com.:8443/a", True),
        ("https://example.com/", "http://example.com", True),
        ("*.example.com", "https://a.example.com/", True),
        ("bücher.de", "https://xn--bcher-kva.de/", True),
        ("example.com/blog", "https://example.com/%62log/post?x=1", True),
        ("example.com/*/news", "https://example.com/en/news/1", True),
        ("example.com/blog", "https://example.com/blogger", False),
        ("example.com/blog", "https://example.com/blog/../shop", False),
        ("docs.example.com", "https://example.com/", False),
        ("example.com", "https://notexample.com/", False),
        ("example.com", "https://example.com.other.org/example.com", False),
    ],
)
def test_a_domain_covers_its_subdomains_and_what_is_below_its_path(domain, url, is_within):
    assert DomainFilter(SearchQuery("q", allowed_domains=[domain])).admits(url) == is_within
    assert DomainFilter(SearchQuery("q", blocked_domains=[domain])).admits(url) != is_within


@pytest.mark.parametrize(
    ("reply", "code", "words"),
    [
        (json_reply({"detail": {"error": f"No such key: {KEY}"}}, 401), "unavailable", "refused the gateway's key"),
        (json_reply({"detail": {"error": f"Bad {KEY}"}}, 400), "unavailable", "HTTP 400. Bad [key]"),
        (json_reply({}, 432), "too_many_requests", "quota"),
        (json_reply({}, 302, Location="/elsewhere"), "unavailable", "HTTP 302"),
        (json_reply({"results": 1}), "unavailable", "other than search results"),
        (scripted.Reply([b"[" * 100_000]), "unavailable", "other than search results"),
        (scripted.Reply([b'{"results": [', CUT]), "unavailable", "broke off"),
        (scripted.Reply([gzip.compress(b" " * 2**22)], headers={"Content-Encoding": "gzip"}), "unavailable", "2 MiB"),
    ],
)
def test_a_failure_names_its_cause_and_no_secret(upstream, reply, code, words):
    upstream.reply(reply)
    with pytest.raises(SearchError) as failure:
        search(upstream, "tavily")
    assert (failure.value.code, len(upstream.requests)) == (code, 1)
    assert words in failure.value.message
    assert KEY not in failure.value.message


@pytest.mark.parametrize("steps", [[STALL], [b" ", 0.05] * 200], ids=["silent", "trickling"])
def test_the_timeout_bounds_the_whole_search(gateway, upstream, steps):
    gateway.configure(search={"engine": "searxng", "url": upstream.url, "timeout": 0.2})
    upstream.reply(scripted.Reply(steps))
    outcome = gateway.post("/api/v1/search/test", {}).json()["data"]
    assert outcome["error"] == "SearXNG did not answer within 0.2 seconds."
    assert wait_for(lambda: upstream.requests)[0].hung_up.wait(15)


@pytest.mark.parametrize(
    ("query", "code"),
    [
        ({"text": " \n"}, "invalid_tool_input"),
        ({"text": "a" * 401}, "query_too_long"),
        ({"text": "a " * 51}, "query_too_long"),
        ({"allowed_domains": ["not a domain"]}, "invalid_tool_input"),
    ],
)
def test_a_query_that_cannot_be_run_is_not_sent(upstream, query, code):
    with pytest.raises(SearchError) as failure:
        search(upstream, "brave", **query)
    assert (failure.value.code, upstream.requests) == (code, [])


def test_searxng_takes_no_commands_from_a_query_and_signs_in_with_a_password(upstream):
    upstream.reply(answer("searxng"))
    assert search(upstream, "searxng", "css !important :fr a!b", key="me:word") == []
    assert asked(upstream.last)["q"] == 'css "!important" ":fr" a!b'
    assert upstream.last.headers["authorization"] == f"Basic {base64.b64encode(b'me:word').decode()}"


def test_searxng_whose_sources_failed_is_not_taken_for_an_empty_web(upstream):
    upstream.reply(json_reply({"results": [], "unresponsive_engines": [["google", "CAPTCHA"]]}))
    with pytest.raises(SearchError, match="CAPTCHA"):
        search(upstream, "searxng")


def test_a_models_citations_become_results_without_what_it_says_of_a_blocked_page():
    redirect = "https://vertexaisearch.cloud.google.com/grounding-api-redirect/"
    citations = [Citation(redirect + "1", "a.org", start=5, end=10), Citation(redirect + "2", "b.org", "", 11, 20)]
    citations.append(Citation("https://c.org/", "C", quote="Its words."))
    reply = Reply([Text("High at 6.\nLow at 9."), *citations], Finish("end", Usage()))

    assert cited_results(reply, SearchQuery("q", blocked_domains=["b.org/x"]), 8) == [
        SearchResult(redirect + "1", "a.org", "High at 6."),
        SearchResult("https://c.org/", "C", "Its words."),
    ]


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ('url = "http://127.0.0.1"', "needs either an engine"),
        ('engine = "searxng"', "search.url must be given for SearXNG"),
        ('engine = "exa"', "such as env:EXA_API_KEY"),
        ('engine = "searxng"\nurl = "http://me:word@127.0.0.1"', "search.url must be"),
        ('target = "nobody:m"', "nobody"),
        ('target = "echo:*"', "one model"),
        ('target = "echo"\nkey = "k"', "search.key applies only to an engine"),
    ],
)
def test_settings_that_cannot_work_are_refused(table, fault):
    with pytest.raises(SettingsError, match=fault):
        parse_settings(f"[search]\n{table}", ())


@pytest.mark.parametrize(("more", "fee"), [("", "0.007"), ("max_results = 15", "0.012"), ("price = 0", "0")])
def test_a_search_costs_the_list_price_unless_another_is_set(more, fee):
    assert float(parse_settings(f'[search]\nengine = "exa"\nkey = "k"\n{more}', ()).search.fee) == float(fee)

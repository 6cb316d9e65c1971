"""What would fail now, as the overview, the API and the doctor name it."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.answers import Say
from tests.support.browser import visiting
from tests.support.gateway import KEY, PROVIDER_KEY, hello, wait_for
from tests.support.signed_in import sign_in_page
from tests.support.upstream import json_reply

PRICE = {"price": {"input": 1000, "output": 1000}}
TINY = {"amount": 0.0001, "period": "monthly", "action": "block"}
LARGE = TINY | {"amount": 1000}


@pytest.fixture(scope="module")
def running(running):
    running.member = running.post("/api/v1/keys", {"name": "plain"}).json()["data"]["key"]
    return running


@pytest.fixture
def configure(running, upstream):
    def configure(provider=(), **tables):
        own = {"urls": {"chat": upstream.base_url("chat")}, "keys": [PROVIDER_KEY], "listed_models": ["m"]}
        sound = {"providers": {"p": own | dict(provider)}, "defaults": {"completion": "p:m"}}
        running.configure(**sound | tables).clear_state()

    return configure


def problems(gateway, key=KEY):
    return gateway.request("GET", "/api/v1/problems", key=key).json()["data"]


def codes(gateway, key=KEY):
    return [one["code"] for one in problems(gateway, key)]


def error(status):
    return json_reply({"error": {"message": "Planted words."}}, status)


#: The settings, the provider's answer to one request, the admin's and a client's problems, and the fix's link.
CASES = {
    "sound": ({}, Say(), [], [], None),
    "no default": ({"defaults": {}}, None, ["no_default"], ["unavailable"], "/ui/routes/default?name=completion"),
    "typo": ({"routes": {"fast": "p:n"}}, None, ["unknown_model"], [], "/ui/routes/route?name=fast"),
    "no list": ({"routes": {"fast": "p:n"}, "provider": {"listed_models": [], "models": ["m"]}}, None, [], [], None),
    "unreadable": ({"provider": {"keys": ["env:UNSET"]}}, None, ["key_unreadable"], ["unavailable"], "/ui/providers/p"),
    "spare key": ({"provider": {"keys": ["env:UNSET", "k"]}}, None, ["key_unreadable"], [], "/ui/providers/p"),
    "refused": ({}, error(401), ["key_refused"], ["unavailable"], "/ui/providers/p"),
    "cooling": ({}, error(503), ["cooling_down"], ["unavailable"], "/ui/providers/p"),
    "unpriced": ({"budgets": {"gateway": LARGE}}, None, ["unpriced"], ["unavailable"], "/ui/providers/p/price?model=m"),
    "only warns": ({"budgets": {"gateway": TINY | {"action": "warn"}}, "provider": PRICE}, Say(), [], [], None),
    "spent": (
        {"budgets": {"gateway": TINY}, "provider": PRICE},
        Say(),
        ["budget_spent"],
        ["budget_spent"],
        "/ui/budgets",
    ),
    "provider spent": (
        {"provider": PRICE | {"budget": TINY}},
        Say(),
        ["budget_spent"],
        ["unavailable"],
        "/ui/providers/p#limits",
    ),
}


def test_each_problem_is_named_with_a_link_to_its_fix_and_no_provider_is_called(browser, running, configure, upstream):
    with visiting(browser, running) as page:
        for case, (tables, answer, for_admin, for_client, link) in CASES.items():
            configure(**tables)
            if answer:
                upstream.default = answer
                running.record(running.post(*hello("chat", "default")))
            called = len(upstream.requests)
            wait_for(lambda: codes(running) == for_admin)  # noqa: B023
            own = problems(running, running.member)
            assert ([one["code"] for one in own], "Planted" in str(own), "UNSET" in str(own)) == (for_client, 0, 0), (
                case
            )
            page.goto("/ui")
            links = [one.get_attribute("href") for one in page.locator("#problems a").all()]
            assert (links, len(upstream.requests)) == ([link] if link else [], called), case
            assert not link or page.request.get(link).ok, case


def test_a_refused_key_is_named_until_it_works_again(running, configure, upstream):
    configure()
    upstream.default = json_reply({"error": {"message": "No."}}, 401, headers={"Retry-After": "0"})
    running.post(*hello("chat", "default"))
    wait_for(lambda: codes(running) == ["key_refused"])
    upstream.default = Say()
    running.post(*hello("chat", "default"))
    wait_for(lambda: not codes(running))


def test_a_default_to_a_missing_provider_is_a_fault_of_the_file(browser, running, configure):
    configure()
    assert codes(running) == []
    configure(defaults={"completion": "gone:m"})
    with visiting(browser, running) as page:
        page.goto("/ui")
        expect(page.locator(".notice.bad")).to_contain_text('"gone"')
    assert (codes(running), codes(running, running.member)) == (["settings_fault"], [])


def test_a_key_sees_its_own_spent_budget_and_no_other(running, configure, upstream):
    configure(PRICE)
    upstream.default = Say()
    key = running.post("/api/v1/keys", {"name": "thrifty", "budget": 0.0001}).json()["data"]["key"]
    running.record(running.post(*hello("chat", "default"), key=key))
    wait_for(lambda: codes(running, key) == ["budget_spent"])
    assert codes(running, running.member) == []
    running.request("DELETE", "/api/v1/keys/thrifty").raise_for_status()


def test_a_member_is_told_what_fails_for_them_but_not_why(browser, running, configure):
    configure({"keys": ["env:UNSET"]}, routes={"fast": "p:n"})
    running.post("/api/v1/users", {"name": "ana", "role": "member"}).raise_for_status()
    with visiting(browser, running, signed_in=False) as page:
        sign_in_page(page, running, "ana").goto("/ui")
        expect(page.locator("#problems .notice")).to_contain_text("would fail now: default, fast.")
        assert (page.locator("#problems a").count(), "UNSET" in page.content()) == (0, False)


def test_the_doctor_names_the_same_problems_with_a_command_that_fixes_them(running, configure):
    configure(defaults={}, routes={"fast": "p:n"})
    findings = json.loads(running.command("doctor", "--offline", "--json", check=False).stdout)["findings"]
    found = [one for one in findings if one["check"] == "requests"]
    assert [one["detail"] for one in found] == [one["detail"] for one in problems(running)] != []
    for one in found:
        running.command(*one["fix"].partition("gatewayctl ")[2].replace("PROVIDER:MODEL", "p:m").split())
    assert codes(running) == []

"""What the pages of keys, people and budgets say of limits that come from elsewhere, and of what is locked."""

import html
import re

import pytest
from playwright.sync_api import expect

from gateway.admin import budgets, keys, users
from gateway.installation import Installation
from gateway.settings.home import Home
from tests.console.forms import Console
from tests.support.browser import press, submit, visiting
from tests.support.gateway import Gateway, providers_at
from tests.support.signed_in import person_session, sign_in_page
from tests.support.upstream import Upstream

PEOPLE = {
    "lead": {"role": "team-admin", "teams": ["red"], "budget": 200, "requests_per_minute": 600},
    "dev": {"teams": ["red"], "budget": 20, "models": ["fast"]},
    "shared": {"teams": ["red", "blue"], "budget": 500},
    "teamless": {"role": "team-admin"},
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway, routes = Gateway(tmp_path_factory.mktemp("limits")), {"fast": "chat:a", "smart": "chat:b"}
    with Upstream() as upstream, gateway.configure(providers=providers_at(upstream), routes=routes):
        for name, terms in PEOPLE.items():
            users.create_user(Installation(Home(gateway.home)), name, terms)
        budgets.set_team(Installation(Home(gateway.home)), "red", {"budget": 300})
        yield gateway


@pytest.fixture
def here(gateway):
    return Installation(Home(gateway.home))


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def seen_by(gateway, name, path):
    return text_of(person_session(gateway, name).get(f"{gateway.url}/ui/{path}").text)


def test_a_new_keys_empty_fields_show_what_will_hold_for_the_chosen_person(browser, gateway, here):
    with visiting(browser, gateway, signed_in=False) as page:
        sign_in_page(page, gateway, "lead").goto("/ui/keys")
        budget, person = page.locator("#create-budget"), page.get_by_label("Person", exact=True)
        assert person.locator("option").all_text_contents() == ["Nobody", "dev", "lead"]
        expect(budget).to_have_attribute("placeholder", re.compile(r"^Person.s: \$200.00 · Monthly"))
        person.select_option("dev")
        expect(page.locator("#create-models")).to_have_attribute("placeholder", re.compile("^Person.s: fast"))
        person.select_option("none")
        expect(budget).to_have_attribute("placeholder", "$200.00 · Monthly")
        expect(page.locator("#create-requests_per_minute")).to_have_attribute("placeholder", "600")
        page.get_by_label("Name", exact=True).fill("ci")
        submit(page, "Create key")
        key = keys.get_key(here, "ci")
        assert (key["budget"]["amount"], key["requests_per_minute"]) == (200, 600)

        page.goto("/ui/keys/ci")
        page.get_by_label("Budget in US dollars").fill("5")
        submit(page, "Save changes")
        assert keys.get_key(here, "ci")["budget"]["amount"] == 5
        page.goto("/ui/keys/ci")
        keys.revoke_key(here, "ci")
        press(page, "Save changes")
        expect(page.get_by_role("alert")).to_contain_text("revoked")


def test_a_key_that_may_not_be_edited_says_why(gateway, here):
    keys.create_key(here, "unlimited", {"team": "red"})
    assert '"unlimited" has more than you have' in seen_by(gateway, "lead", "keys/unlimited")


def test_a_model_that_only_the_reader_lacks_is_not_called_unknown(gateway, here):
    users.create_user(here, "narrow", {"role": "team-admin", "teams": ["red"], "models": ["chat:z"], "budget": 9})
    keys.create_key(here, "wider", {"team": "red", "models": ["fast"]})
    page = seen_by(gateway, "narrow", "keys/wider")
    assert ("has more than you have" in page, "matches no known model" in page) == (True, False)


def test_a_budget_that_is_hidden_or_shared_is_not_called_none(gateway, here):
    keys.create_key(here, "laptop", {"user": "dev"})
    people, own = seen_by(gateway, "lead", "people"), seen_by(gateway, "dev", "keys")
    assert ("Only an admin sees their budget" in people, "Shared budget" in own) == (True, True)
    assert "No budget" not in people + own


def test_a_team_admin_without_a_team_is_not_offered_what_would_be_refused(gateway):
    page = seen_by(gateway, "teamless", "people")
    assert ("You are in no team" in page, "Add person" in page) == (True, False)
    assert "Nobody" not in seen_by(gateway, "teamless", "keys")


def test_the_budget_of_a_misspelt_team_is_remarked(gateway, here):
    for team in ("blue", "marketing"):
        assert "warnings" not in budgets.set_team(here, team, {"budget": 900})
    console = Console(gateway)
    saved = console.post("budgets", kind="team", holder="bleu", budget=5, budget_period="daily", budget_action="block")
    page = text_of(console.get(saved.headers["Location"].removeprefix("/ui/")))
    assert 'No person or key is in the team "bleu" yet, so its budget limits nothing. Did you mean "blue"?' in page


def test_removing_a_route_names_who_lists_it_and_the_keys_page_then_warns(gateway, here):
    keys.create_key(here, "picky", {"models": ["smart"]})
    users.create_user(here, "fussy", {"models": ["Smart", "fast"]})
    console = Console(gateway)
    asked = text_of(console.post("routes/remove?ask=1", route="smart").text)
    assert ("picky" in asked, "user:fussy" in asked, "user:dev" in asked) == (True, True, False)
    assert "matches no known model" not in console.get("keys/picky")
    console.saves("routes/remove", route="smart")
    assert "matches no known model" in console.get("keys/picky")

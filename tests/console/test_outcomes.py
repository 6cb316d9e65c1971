"""Every action reports its outcome, and messages are worded for the console."""

import inspect
import re

import pytest
from flask import Flask

from gateway.admin import budget_holders
from gateway.app import create_app
from gateway.routing.route_input import CAPABILITIES
from gateway.settings.home import Home
from gateway.text import ENGLISH, msg
from gateway.web.console import pages, settings
from gateway.web.console.messages import page_labels, worded
from gateway.web.wording import rewordings, setting_names
from tests.console.test_language import PACKAGE, ids_by_file, placeholders
from tests.support.gateway import KEY

#: Their answer is the outcome: a sign-in, a preference, a download, a page's own verdict, or JSON for a script.
SPEAK_FOR_THEMSELVES = re.compile(
    r"console\.(sign_in\.|sso_sign_in\.|set_preferences|passwords\.accept|settings\.bundle|login\.decide|chat\.check_"
    r"|setup\.send_requests)"
)
_WHY_NO_PAGE_CAN = {
    "The process must be started, stopped or given other options": (
        "already_running choose_other_address restart_serve wait_or_force_stop"
    ),
    "A file, the store or the page's own check is broken": (
        "chown_home layout_blocks_change self_check_unfinished "
        "settings_fault settings_fault_on_line store_has_no_settings"
    ),
    "It installs or runs something on the host, which nobody may do over HTTP": (
        "aws_fix_profile do_it_on_host install_agent local_model_over_http provider_is_agent"
    ),
    "It signs a terminal in, or starts an agent in one": (
        "ask_owner_for_key key_has_lapsed login_code_expired login_code_unknown login_code_used or_run_gemini "
        "remove_or_run_claude remove_or_run_opencode run_login"
    ),
    "Only a command's options cause it": "team_key_needs_url team_lists_no_model",
}
NEED_A_TERMINAL = set(" ".join(_WHY_NO_PAGE_CAN.values()).split())
TERMINAL = re.compile(
    r"gatewayctl [a-z]|(?<![\w-])--[a-z{]|gateway\.toml"
    r"|\b(server|knowledge|topics|agents)\.[a-z{]|\[server|= (true|false)"
)


@pytest.fixture(scope="module")
def app():
    app = Flask(__name__)
    pages.install(app)
    return app


def reports(function, seen=()):
    """Whether it calls `done` or `report`, itself or through a function of the pages."""
    names = set(re.findall(r"(\w+)\(", inspect.getsource(function)))
    modules = [vars(one) for one in function.__globals__.values() if inspect.ismodule(one)]
    own = [scope.get(name) for name in names - set(seen) for scope in (function.__globals__, *modules)]
    own = [one for one in own if inspect.isfunction(one) and re.search(r"console\.(?!base|outcome)", one.__module__)]
    return bool(names & {"done", "report", "report_test"}) or any(reports(one, {*seen, *names}) for one in own)


def test_every_view_that_takes_a_post_reports_an_outcome(app):
    posted = {rule.endpoint for rule in app.url_map.iter_rules() if "POST" in rule.methods}
    silent = [one for one in posted if not (SPEAK_FOR_THEMSELVES.match(one) or reports(app.view_functions[one]))]
    assert silent == []


def test_no_message_sends_the_reader_to_a_terminal_for_what_a_page_can_do():
    shown = set().union(*(ids for file, ids in ids_by_file().items() if PACKAGE / "commands" not in file.parents))
    texts = {one: rewordings().get(one, {}).get("en", ENGLISH[one]) for one in shown & ENGLISH.keys()}
    assert {one for one, text in texts.items() if TERMINAL.search(text)} == NEED_A_TERMINAL


def test_the_self_check_links_the_page_that_mends_a_finding(console, gateway, upstream):
    gateway.configure(search={"engine": "searxng", "url": upstream.base_url("chat"), "key": "env:NOT_SET"})
    page = console.post("settings/check").text
    assert 'Enter the key of searxng again. <a class="next" href="/ui/search">' in page


def test_a_fault_in_the_gateway_gets_a_page_that_claims_nothing_and_shows_no_details(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("an inner detail")

    monkeypatch.setenv("GATEWAY_API_KEY", KEY)
    monkeypatch.setattr(budget_holders, "set_budget", fail)
    client = create_app(Home(tmp_path)).test_client()
    client.post("/ui/sign-in", data={"secret": KEY}, buffered=True)
    token = re.search('name="form-token" content="(.*?)"', client.get("/ui/budgets", buffered=True).text)[1]

    reply = client.post("/ui/budgets", data={"form_token": token}, buffered=True)

    assert reply.status_code == 500
    assert re.search(r'id="refusal" role="alert">The gateway failed, so this may be unfinished.* req_\w+', reply.text)
    assert "inner detail" not in reply.text


def test_a_rewording_has_both_languages_its_messages_arguments_and_a_page_that_exists(app):
    with app.test_request_context():
        known = {*page_labels(), "providers.show", "keys.show", "people.show", None}
    for message_id, ways in rewordings().items():
        assert ways.get("page") in known, message_id
        assert placeholders(ways["en"]) == placeholders(ways["zh"]), message_id
        assert placeholders(ways["en"] + ways.get("api", "")) <= placeholders(ENGLISH[message_id]), message_id
        assert placeholders(ways.get("member", "")) <= placeholders(ENGLISH[message_id]), message_id


def test_a_settings_path_is_put_in_words(app):
    with app.test_request_context():
        assert worded("routes.t7.weights is wrong.") == "“t7” · Weights is wrong."
        assert worded("mcp.notes.url is wrong.") == "“notes” · Address is wrong."


def test_every_setting_of_the_settings_page_has_a_name_in_both_languages():
    assert {name for form in settings._FORMS.values() for name in form} <= setting_names().keys()


@pytest.mark.parametrize(("locale", "label"), [("en", "(Requests per minute)"), ("zh", "每分钟请求数")])
def test_a_field_within_a_message_is_called_by_its_label(app, locale, label):
    with app.test_request_context(headers={"Accept-Language": locale}):
        assert label in worded(msg("has_more_than_you", name="mei", field="requests_per_minute"))


@pytest.mark.parametrize(("locale", "start"), [("en", "There is no"), ("zh", "没有")])
def test_a_sentence_about_a_name_does_not_begin_with_the_field(app, locale, start):
    with app.test_request_context(headers={"Accept-Language": locale}):
        assert worded(msg("no_such_client_key", field="name", name="gone")).startswith(start)


def test_capabilities_are_named_in_chinese(app):
    with app.test_request_context(headers={"Accept-Language": "zh"}):
        assert not re.search("[a-z]", worded(msg("passed_lacks", names=" and ".join(CAPABILITIES))))

"""Single sign-on against a scripted provider: who is admitted, what is refused, and how admission is renewed."""

import base64
import html
import json
import re
import time

import pytest

from gateway.settings.backends import open_state
from gateway.settings.home import Home
from gateway.web.console.sso_sign_in import STEPS_IN_ALL
from tests.sign_in.steps import accept, api, invite, key_of, refusal, who, with_password
from tests.support.gateway import KEY, Gateway, wait_for
from tests.support.oidc import CLIENT_ID, CLIENT_SECRET, browser_session, scripted_provider, with_query

RULES = (
    {"group": "staff", "teams": ["search"]},
    {"group": "leads", "role": "team-admin", "teams": ["Ads"]},
    {"domain": "@Partner.example"},
)
UNSIGNED = ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in (b'{"alg":"none"}', b"{}", b""))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with scripted_provider() as provider, Gateway(tmp_path_factory.mktemp("sso")) as gateway:
        yield provider, gateway


@pytest.fixture
def provider(running):
    running[0].reset()
    running[0].put("ana", groups=["staff"])
    return running[0]


@pytest.fixture
def gateway(running, provider):
    return running[1].configure(sso=provider.settings(*RULES))


def standing(gateway, name):
    user = api(gateway, "GET", f"users/{name}")
    return user["status"], user["role"], user["teams"]


@pytest.mark.parametrize(("then", "place"), [("/ui/login?code=A-B", "/ui/login?code=A-B"), ("//example.com", "/ui")])
def test_a_rule_admits_a_person_and_they_return_to_their_page(gateway, provider, then, place):
    session, response = provider.sign_in(gateway, "ana", then)
    assert (response.headers["Location"], who(gateway, session)) == (place, "ana@example.com")
    assert standing(gateway, "ana@example.com") == ("active", "member", ["search"])
    kept = b"".join(file.read_bytes() for file in (gateway.log, *gateway.home.glob("gateway.db*")))
    assert (b"refresh-ana" in kept, b"access-ana" in kept) == (False, False)


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"groups": ["Staff"]}, "No rule"),
        ({"email": "x@partner.example", "email_verified": False}, "not verified"),
        ({"email": "x@sub.partner.example"}, "No rule"),
        ({"_claim_names": {"groups": "src1"}}, "so many groups"),
    ],
)
def test_nobody_is_admitted_without_a_rule(gateway, provider, claims, cause):
    provider.put("x", **claims)
    before = api(gateway, "GET", "users")
    assert cause in refusal(provider.sign_in(gateway, "x")[1])[1]
    assert api(gateway, "GET", "users") == before


def test_role_and_teams_follow_the_groups_and_access_ends_with_the_last_rule(gateway, provider):
    def after(*groups):
        provider.put("bo", groups=groups)
        return provider.sign_in(gateway, "bo")[0], standing(gateway, "bo@example.com")

    session, _ = after("staff")
    status = key_of(gateway, "bo@example.com")
    assert after("staff", "leads")[1] == ("active", "team-admin", ["ads"])
    assert (after()[1][0], status(), who(gateway, session)) == ("lapsed", 401, None)
    assert (after("staff")[1], status(), who(gateway, session)) == (("active", "member", ["search"]), 200, None)
    api(gateway, "POST", "users/bo@example.com/disable")
    assert "disabled" in refusal(provider.sign_in(gateway, "bo")[1])[1]


def test_groups_come_from_userinfo_but_only_for_the_same_subject(gateway, provider):
    provider.put("cy")
    provider.userinfo = {"groups": "staff", "sub": "another"}
    assert "sub does not match" in refusal(provider.sign_in(gateway, "cy")[1])[1]
    provider.userinfo = {"groups": "staff"}
    assert who(gateway, provider.sign_in(gateway, "cy")[0]) == "cy@example.com"


def test_a_whole_id_token_of_entra_needs_no_userinfo(gateway, provider):
    provider.put("hal", "hal@partner.example", email_verified=None, xms_edov=True, groups=[])
    provider.down = ("/userinfo",)
    assert who(gateway, provider.sign_in(gateway, "hal")[0]) == "hal@partner.example"


def test_an_address_links_only_when_verified_set_by_an_admin_and_never_used(gateway, provider):
    api(gateway, "POST", "users", {"name": "di@example.com", "role": "admin"})
    provider.put("unverified", "di@example.com", email_verified=False, groups=["staff"])
    provider.put("di", "DI@example.com")
    provider.put("successor", "di@example.com", groups=["staff"])

    assert who(gateway, provider.sign_in(gateway, "unverified")[0]) == "di"
    assert who(gateway, provider.sign_in(gateway, "di")[0]) == "di@example.com"
    assert standing(gateway, "di@example.com") == ("active", "admin", [])
    assert "another account" in refusal(provider.sign_in(gateway, "successor")[1])[1]

    key = api(gateway, "POST", "keys", {"name": "lead", "role": "team-admin", "team": "ads"})["key"]
    api(gateway, "POST", "users", {"name": "ed@example.com"}, key=key)
    provider.put("ed", groups=["staff"])
    assert who(gateway, provider.sign_in(gateway, "ed")[0]) == "ed@example.com-2"


def test_an_invitation_moves_a_person_to_the_provider_and_not_back_to_a_password(gateway, provider):
    def through_provider(link, subject):
        session, page = accept(gateway, link, sso="")
        url = html.unescape(re.search(r'url=(.*?)"', page.text)[1])
        return session, session.get(provider.authorize(url, subject), allow_redirects=False)

    earlier, _ = accept(gateway, invite(gateway, "flo"))
    link = api(gateway, "POST", "users/flo/invitation", {})["url"]
    provider.put("flo-there")
    provider.sign_in(gateway, "ana")

    assert "already belongs" in refusal(through_provider(link, "ana")[1])[1]
    assert who(gateway, through_provider(link, "flo-there")[0]) == "flo"
    assert "used already" in refusal(accept(gateway, link)[1])[1]
    assert (who(gateway, earlier), with_password(gateway, "flo")[1].status_code) == (None, 401)
    assert accept(gateway, api(gateway, "POST", "users/flo/invitation", {})["url"])[1].status_code == 409


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [
        ("spoil", {"iss": "https://elsewhere.example"}, "iss"),
        ("spoil", {"aud": "another-client"}, "aud"),
        ("spoil", {"aud": [CLIENT_ID, "another"], "azp": "another"}, "azp"),
        ("spoil", {"exp": 1000}, "expired"),
        ("spoil", {"nonce": "of-another-sign-in"}, "nonce"),
        ("spoil", {"nonce": None}, "nonce"),
        ("spoil", {"sub": ""}, "sub"),
        ("spoil", {"at_hash": "AAAA"}, "at_hash"),
        ("answer", {"id_token": UNSIGNED}, "not valid"),
        ("answer", {"id_token": "no token"}, "not valid"),
        ("answer", {"id_token": None}, "no ID token"),
        ("answer", {"access_token": None}, "not OpenID Connect"),
        ("down", ("/token",), "can't be reached (HTTP 503)"),
    ],
)
def test_a_bad_token_is_refused_with_its_cause(gateway, provider, part, value, cause):
    setattr(provider, part, value)
    session, response = provider.sign_in(gateway, "ana")
    assert cause in refusal(response)[1]
    assert who(gateway, session) is None


def test_a_rotated_key_counts_at_once_and_a_foreign_one_never(gateway, provider):
    assert provider.sign_in(gateway, "ana")[1].status_code == 303
    provider.key = provider.signer = provider.new_key()
    assert provider.sign_in(gateway, "ana")[1].status_code == 303
    provider.signer = provider.new_key(provider.key.kid)
    assert "bad_signature" in refusal(provider.sign_in(gateway, "ana")[1])[1]


def test_a_bad_return_is_refused_with_its_cause(gateway, provider):
    def returning(**changes):
        session = browser_session()
        response = session.get(with_query(provider.way_back(gateway, "ana", session), **changes))
        assert who(gateway, session) is None
        return refusal(response)[1]

    session = browser_session()
    back = provider.way_back(gateway, "ana", session)
    other_tab, cookies = provider.way_back(gateway, "ana", session), session.cookies.copy()
    assert "not begun in this browser" in refusal(browser_session().get(back))[1]
    assert "refused the code" in returning(code=re.search("code=(\\w+)", provider.way_back(gateway, "ana", session))[1])
    assert "refused the code" in returning(code="wrong")
    assert "not begun in this browser" in returning(state="é\0")
    assert "has expired" in returning(state=f"{int(time.time()) - 901}.abc")
    assert "another identity provider" in returning(iss="https://elsewhere.example")
    assert "(access_denied: <b>No)" in returning(code=None, error="access_denied", error_description="<b>No")
    assert [session.get(url, allow_redirects=False).status_code for url in (back, other_tab)] == [303, 303]
    assert "finished already" in refusal(browser_session().get(back, cookies=cookies))[1]


def test_keys_and_the_owner_do_not_need_the_provider(gateway, provider):
    provider.put("gil", groups=["staff"])
    session, _ = provider.sign_in(gateway, "gil")
    status, provider.down = key_of(gateway, "gil@example.com"), ("/",)

    page = browser_session().get(f"{gateway.url}/ui/sso/start")
    assert ("can't be reached" in refusal(page)[1], 'name="secret"' in page.text) == (True, True)
    assert (status(), who(gateway, session)) == (200, "gil@example.com")
    assert with_password(gateway, "", KEY)[1].status_code == 303


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({"token_endpoint_auth_methods_supported": ["client_secret_post"]}, None),
        ({"issuer": "https://elsewhere.example"}, "names another issuer"),
        ({"jwks_uri": None}, "jwks_uri is missing"),
    ],
)
def test_the_test_names_what_is_wrong_with_a_provider(gateway, provider, metadata, cause):
    provider.metadata = metadata
    found = api(gateway, "POST", "sso/test")
    assert cause in found["error"] if cause else found["scopes"] == ["openid", "email", "profile", "offline_access"]
    assert found["ok"] is (cause is None)


def test_the_commands_set_it_up_and_never_show_the_secret(gateway, provider):
    gateway.configure()
    options = ("--issuer", f"{provider.url}/.well-known/openid-configuration", "--client-id", CLIENT_ID)
    said = gateway.command(
        "sso", "set", *options, "--client-secret", "-", "--public-url", gateway.url, input="wrong-1\n"
    )
    assert f"{gateway.url}/ui/sso/callback" in said.stdout
    failed = gateway.command("sso", "test", check=False).stderr
    assert ("refused the gateway's client" in failed, "wrong-1" in failed) == (True, False)

    api(gateway, "PATCH", "sso", {"client_secret": CLIENT_SECRET})
    assert "group staff: member in a, b" in gateway.command("sso", "allow", "--group", "staff", "--team", "a,b").stdout
    findings = json.loads(gateway.command("doctor", "--json", check=False).stdout)
    assert f"{provider.url} answers" in json.dumps(findings)
    assert provider.sign_in(gateway, "ana")[1].status_code == 303
    shown = json.dumps([api(gateway, "GET", path) for path in ("sso", "settings", "audit")])
    assert CLIENT_SECRET not in shown + (gateway.home / "gateway.toml").read_text() + gateway.log.read_text()
    assert api(gateway, "POST", "sso/rules/remove", {"group": "staff"})["rules"] == []
    assert api(gateway, "DELETE", "sso?confirm=true")["enabled"] is False


def test_no_edit_over_http_sends_the_secret_to_another_issuer(gateway, provider):
    def status(path, body):
        return gateway.request("PATCH", f"/api/v1/{path}", json=body).status_code

    other = f"{provider.url}/other"
    assert CLIENT_SECRET not in json.dumps([api(gateway, "GET", path) for path in ("sso", "settings")])
    assert "sso.client_secret" in gateway.command("settings", "export", check=False).stderr
    assert status("sso", {"issuer": other}) == 400
    assert status("settings", {"SSO": {"Issuer": other}}) == 403
    assert status("settings", {"sso": {"issuer": other, "client_secret": "(hidden)"}}) == 403
    assert status("sso", {"client_secret": "env:GATEWAY_API_KEY"}) == 403
    assert status("sso", {"issuer": other, "client_secret": "its-own-secret"}) == 200


def test_admission_is_renewed_once_outlasts_an_outage_and_ends_with_the_provider_or_the_rules(tmp_path, provider):
    names = ("stays", "moves", "leaves", "deleted")
    settings = provider.settings(*RULES, admission_days=10 / 86400, timeout=2)
    with Gateway(tmp_path, workers=2).configure(sso=settings) as gateway:
        for name in names:
            provider.put(name, groups=["staff"])
            provider.sign_in(gateway, name)
        provider.put("moves", groups=["leads"])
        provider.put("leaves", groups=[])
        del provider.people["deleted"]
        status, first = key_of(gateway, "stays@example.com"), api(gateway, "GET", "users/stays@example.com")

        def lapses():
            return {one["subject"] for one in api(gateway, "GET", "audit") if one["action"] == "user.lapse"}

        wait_for(lambda: lapses() == {"leaves@example.com", "deleted@example.com"})
        wait_for(lambda: standing(gateway, "moves@example.com") == ("active", "team-admin", ["ads"]))
        wait_for(lambda: api(gateway, "GET", "users/stays@example.com")["admitted_until"] > first["admitted_until"])

        provider.down = ("/token",)
        wait_for(lambda: status() == 401)
        assert ('"stays@example.com\\" was not renewed' in gateway.log.read_text(), len(lapses())) == (True, 2)
        provider.down = ()
        wait_for(lambda: status() == 200)
    sent = [one["refresh_token"] for one in provider.refreshes("stays")]
    assert len(sent) == len(set(sent)) > 1


def test_strangers_cannot_make_the_gateway_flood_the_provider(gateway):
    state, minute = open_state(Home(gateway.home)), int(time.time() // 60)
    for one in (minute, minute + 1):
        state.put(f"sso:{one}", b"%d" % STEPS_IN_ALL, 120)
    status = browser_session().get(f"{gateway.url}/ui/sso/start", allow_redirects=False).status_code
    gateway.clear_state()
    assert status == 429

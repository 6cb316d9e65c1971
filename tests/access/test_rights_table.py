"""Every route and console view against every role, by key and by sign-in."""

import re

import pytest
import requests
from flask import Blueprint

from gateway.access.users import User, save_user
from gateway.admin import keys
from gateway.admin.access_state import changing_keys
from gateway.app import create_app
from gateway.installation import Installation
from gateway.settings.home import Home
from gateway.web.console.base import require_sign_in
from tests.console.forms import Console
from tests.support.gateway import KEY, Gateway, providers_at
from tests.support.signed_in import person_session
from tests.support.url_map import all_routes

#: Written out here, so that a change to the product's own table fails.
ROLES = {
    "client": {"relay"},
    "member": {"relay", "own"},
    "team-admin": {"relay", "own", "team"},
    "read-only": {"read"},
    "admin": {"relay", "own", "team", "read", "administer"},
}
#: What each route needs, whatever its view says: any one of these rights. The first pattern that matches counts.
#: The last three make a new route fail until it is listed here, unless it needs the strictest right of its kind.
NEEDS = {
    r"GET /(health|ready|openapi|openapi/json)?": "public",
    r"\w+ /ui/(sign-in.*|sign-out|invitation|sso/(start|callback)|preferences|static/.*)": "public",
    r"\w+ /upload/v1beta/files/chunks": "public",
    r"POST /api/v1/(login|login/keys|logout)": "public",
    r"GET /ui/<path:_>|\w+ /ui/(login|password)": "any",
    r"GET /api/v1/(me|health|problems|models|usage|cache|logs|logs/(new|export|<request_id>)|clients/.*)": "any",
    r"GET /v1(beta)?/models.*|\w+ /api/(tags|show|ps|version|event_logging/batch)": "any",
    r"GET /v1/responses|\w+ /v1/responses/<response_id>.*": "any",
    r"GET /v1/knowledge-bases.*|POST /v1/knowledge-bases/search": "any",
    r"\w+ /v1/knowledge-bases.*": "administer",
    r"\w+ /api/v1/(topics.*|prompt|backends|sessions.*)|\w+ /ui/chat.*": "relay",
    r"GET /api/v1/logs/conversations/<conversation_id>": "any",
    r"GET /ui(/overview/misses|/glance|/logs.*|/reports|/clients|/batches)?": "own read",
    r"GET /(api/v1|ui)/keys(/<name>)?": "own read",
    r"\w+ /(api/v1|ui)/keys(/<name>(/rotate|/revoke)?)?": "own",
    r"GET /api/v1/(budgets|batches(/<name>)?)": "any",
    r"\w+ /api/v1/(keys/<name>/resources.*|batches/<name>/(check|cancel))": "relay",
    r"\w+ /ui/(keys/<name>/resources.*|batches/<batch_id>/(check|cancel))": "own",
    r"GET /api/v1/logs/<request_id>/payload": "administer",
    r"GET /api/v1/mcp-servers|GET /ui/mcp": "relay read",
    r"GET /api/v1/users(/<name>)?": "own read",
    r"GET /api/v1/teams|GET /ui/people.*": "team read",
    r"\w+ /(api/v1|ui)/(users|people|teams).*": "team",
    r"GET /ui/(setup|routes/<.*)|GET /api/v1/settings/(check|document)": "administer",
    r"GET /(metrics|api/v1/audit|ui/audit)|POST /api/v1/explain": "read",
    r"GET /(api/v1|ui)/.*": "read",
    r"\w+ /(api/v1|ui)/.*": "administer",
    r".*": "relay",
}
OWNER_ONLY = {"POST /ui/settings/owner-key", "POST /ui/settings/password"}
#: The owner is no person, and so has no keys to give to a login.
PEOPLE_ONLY = {"POST /ui/login"}
#: It takes the token of an upload in place of a key.
BY_TOKEN = {"POST /upload/v1beta/files/chunks", "PUT /upload/v1beta/files/chunks"}
#: These would end the sign-in or start a process, so only their refusals are tried. Each has a test of its own.
NOT_RUN = {"POST /ui/sign-out", *(f"POST /ui/settings/{name}" for name in ("restart", "check", "bundle"))}
PEOPLE = [role for role in ROLES if role != "client"]
CALLERS = [("nobody", "key"), *((role, "key") for role in (*ROLES, "owner"))]
CALLERS += [(role, "cookie") for role in (*PEOPLE, "owner")]


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, _upstream):
    gateway = Gateway(tmp_path_factory.mktemp("rights"))
    with gateway.configure(providers=providers_at(_upstream), server={"log_level": "error"}):
        yield gateway


def needs(route):
    return next(set(rights.split()) for pattern, rights in NEEDS.items() if re.fullmatch(pattern, str(route)))


def declared(view):
    if hasattr(view, "public"):
        return {"public"}
    return (set(view.rights) or {"any"}) if hasattr(view, "rights") else None


def session_of(gateway, role, way):
    here, session = Installation(Home(gateway.home)), requests.Session()
    if way == "cookie" and role == "owner":
        session = (console := Console(gateway)).session
        session.headers["X-Form-Token"] = console.token
    elif role != "nobody" and role != "owner":
        name = f"{role}-{way}"
        with changing_keys(here, "user.add", name) as store:
            save_user(store, User(name, name, role if role in PEOPLE else "admin", ("red",)))
        if way == "cookie":
            return person_session(gateway, name)
        session.headers["X-Api-Key"] = keys.create_key(here, name, {"role": role, "user": name})["key"]
    elif role == "owner":
        session.headers["X-Api-Key"] = KEY
    session.trust_env = False
    return session


def expected(route, role, way):
    rights = needs(route)
    if "public" in rights:
        return "unknown" if str(route) in BY_TOKEN else "allowed"
    if role == "nobody" or (not route.takes_cookie if way == "cookie" else route.rule.startswith("/ui")):
        return "unknown"
    if role == "owner":
        return "refused" if str(route) in PEOPLE_ONLY else "allowed"
    return "allowed" if str(route) not in OWNER_ONLY and rights & {"any", *ROLES[role]} else "refused"


def observed(gateway, session, route):
    """Calls a route with no body and a name that only the callers' team has, so that it changes nothing."""
    url = gateway.url + route.path("red")
    form = {"again": "differs"} if route.rule == "/ui/password" else None  # a wrong present password is a 403 too
    with session.request(route.method, url, data=form, allow_redirects=False, stream=True, timeout=60) as response:
        if "text/event-stream" not in response.headers.get("Content-Type", ""):
            response.content  # noqa: B018  (reading it keeps the connection)
    assert response.status_code != 500, str(route)
    if "public" in needs(route) and route.rule.startswith("/ui"):  # a sign-in with nothing in it fails
        return "allowed" if "then=" not in response.headers.get("Location", "") else "unknown"
    if response.status_code == 401 or "/ui/sign-in" in response.headers.get("Location", ""):
        return "unknown"
    return "refused" if response.status_code == 403 else "allowed"


def test_every_view_declares_the_right_that_its_route_needs():
    assert len(all_routes()) > 200
    assert {str(route): declared(route.view) for route in all_routes() if declared(route.view) != needs(route)} == {}


@pytest.mark.parametrize(("role", "way"), CALLERS)
def test_a_caller_reaches_exactly_the_routes_of_its_role(gateway, role, way):
    session, wrong = session_of(gateway, role, way), {}
    for route in all_routes():
        outcome = expected(route, role, way)
        if not (outcome == "allowed" and str(route) in NOT_RUN) and observed(gateway, session, route) != outcome:
            wrong[str(route)] = f"should be {outcome}"
    assert wrong == {}


def test_a_view_that_declares_nothing_is_refused_even_to_the_owner(tmp_path, monkeypatch):
    monkeypatch.setenv("GATEWAY_API_KEY", KEY)
    app, pages = create_app(Home(tmp_path)), Blueprint("forgotten", __name__)
    pages.before_request(require_sign_in)
    pages.get("/ui/forgotten")(lambda: "open")
    app.register_blueprint(pages, name="console.forgotten")
    app.get("/api/v1/forgotten")(lambda: "open")
    client = app.test_client()
    client.post("/ui/sign-in", data={"secret": KEY}, buffered=True)  # a reply left open would time out later

    for path in ("/ui/forgotten", "/api/v1/forgotten"):
        response = client.get(path, buffered=True)
        assert (response.status_code, "declares no right" in response.text) == (403, True)

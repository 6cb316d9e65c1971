"""What surrounds every request: its path, its key, CORS, its id, its log line, and the public pages."""

import re
from urllib.parse import urljoin

import pytest
from flask import Flask
from openapi_spec_validator import validate

from gateway import __version__
from gateway.web.full_app import BLUEPRINTS
from tests.support.answers import DIALECTS, Say
from tests.support.envelopes import refusal
from tests.support.gateway import KEY, PROVIDER_KEY, hello, providers_at, wait_for

PUBLIC = {"/", "/health", "/ready", "/openapi", "/openapi/json"}
#: It takes the token of an upload in place of a key, and gives a 401 without one.
BY_TOKEN = {"/upload/v1beta/files/chunks"}
#: These begin and end a login. They take a code or keys in their body. Each has its status for an empty one.
BY_BODY = {"/api/v1/login": 201, "/api/v1/login/keys": 400, "/api/v1/logout": 200}
PLACES = ("X-Gateway-Key", "x-api-key", "Authorization", "x-goog-api-key", "?key")
PREFLIGHT = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-api-key, content-type"}
PAGE = {"Origin": "https://app.example"}


def routes():
    """Every method and rule that the application serves."""
    app = Flask(__name__, static_folder=None)
    for blueprint in BLUEPRINTS:
        app.register_blueprint(blueprint)
    rules = [rule for rule in app.url_map.iter_rules() if not rule.rule.startswith("/ui")]  # it has its own sign-in
    return {(method, rule.rule) for rule in rules for method in rule.methods - {"OPTIONS"}}


def with_keys(gateway, keys):
    headers = {place: f"Bearer {key}" if place == "Authorization" else key for place, key in keys.items()}
    query = {"key": headers.pop("?key", None)}
    return gateway.request("GET", "/v1/models", key=None, headers=headers, params=query)


@pytest.mark.parametrize("endpoint", ["", "/anthropic", "/openai", "/gemini"])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_form_of_a_path_reaches_its_dialect(gateway, upstream, dialect, endpoint):
    upstream.default = Say()
    path, body = hello(dialect, "chat:m")
    method = path[path.index("/", 1) :]

    for form in (path, f"/v1{path}", f"/v1{method}", method, f"/{path}", f"{path}/", f"{path}?beta=true"):
        response = gateway.post(endpoint + form, body, allow_redirects=False)
        assert response.status_code == 200, form
        record = gateway.record(response)
        assert (record["client_dialect"], record["endpoint"]) == (dialect, endpoint or "/")


@pytest.mark.parametrize("place", PLACES)
def test_a_key_is_taken_from_each_place(gateway, place):
    assert with_keys(gateway, {place: KEY}).status_code == 200
    for wrong in (KEY[:-1], KEY + "x", KEY.upper(), "ключ".encode().decode("latin-1"), ""):
        assert with_keys(gateway, {place: wrong}).status_code == 401


@pytest.mark.parametrize("index", range(len(PLACES) - 1), ids=PLACES[:-1])
def test_the_first_place_that_holds_a_key_decides(gateway, index):
    first, later = PLACES[index], PLACES[index + 1 :]

    assert with_keys(gateway, {first: KEY} | dict.fromkeys(later, "wrong")).status_code == 200
    assert with_keys(gateway, {first: "wrong"} | dict.fromkeys(later, KEY)).status_code == 401
    assert with_keys(gateway, {first: ""} | dict.fromkeys(later, KEY)).status_code == 200


@pytest.mark.parametrize(("value", "status"), [(f"bearer  {KEY} ", 200), (f"Basic {KEY}", 401), ("Bearer", 401)])
def test_only_the_bearer_scheme_counts_in_any_letter_case(gateway, value, status):
    assert gateway.request("GET", "/v1/models", key=None, headers={"Authorization": value}).status_code == status


@pytest.mark.parametrize("endpoint", ["", "/anthropic", "/openai", "/gemini"])
def test_every_route_but_the_public_ones_needs_a_key(gateway, upstream, endpoint):
    assert len(routes()) > 20
    for method, rule in routes():
        response = gateway.request(
            method, endpoint + re.sub("<.+?>", "fallback" if "<any" in rule else "chat:m", rule), key=None
        )
        assert response.status_code == (200 if rule in PUBLIC else BY_BODY.get(rule, 401)), (method, rule)
    assert upstream.requests == []


def test_no_origin_is_allowed_by_default(gateway):
    for method, headers in (("OPTIONS", PAGE | PREFLIGHT), ("GET", PAGE)):
        response = gateway.request(method, "/v1/models", headers=headers)
        assert [name for name in response.headers if name.lower().startswith("access-control")] == []


def test_only_a_listed_origin_is_allowed_and_it_still_needs_a_key(gateway):
    gateway.configure(server={"cors_origins": ["https://App.example/"]})

    preflight = gateway.request("OPTIONS", "/openai/v1/chat/completions", key=None, headers=PAGE | PREFLIGHT)
    refused = gateway.post(*hello("chat", "echo"), key=None, headers=PAGE)
    streamed = gateway.post(*hello("chat", "echo", stream=True), headers=PAGE)

    assert [response.status_code for response in (preflight, refused, streamed)] == [200, 401, 200]
    assert preflight.headers["Access-Control-Allow-Headers"] == "x-api-key, content-type"
    assert "X-Request-ID" in streamed.headers["Access-Control-Expose-Headers"]
    for response in (preflight, refused, streamed):
        assert response.headers["Access-Control-Allow-Origin"] == PAGE["Origin"]
        assert response.headers["Vary"] == "Origin"
    for other in ("https://app.example.other.example", "http://app.example", "null"):
        assert "Access-Control-Allow-Origin" not in gateway.request("GET", "/", headers={"Origin": other}).headers


def test_each_request_has_its_own_id_and_one_log_line_with_no_key(gateway, upstream):
    upstream.default = Say()
    wrong = "a-rejected-key-0123456789"
    responses = [
        gateway.request("GET", "/health", headers={"X-Request-ID": "chosen-by-the-client"}),
        gateway.request("GET", f"/v1/models?key={KEY}", key=None),
        gateway.request("GET", f"/nowhere%0Aat%20all?key={KEY}"),
        gateway.request("DELETE", "/v1/messages"),
        gateway.post(*hello("chat", "chat:m"), key=wrong),
        gateway.post(*hello("chat", "chat:m")),
        gateway.post(*hello("messages", "chat:m", stream=True)),
        gateway.post(*hello("gemini", "chat:m"), key=None, params={"key": KEY}),
        gateway.post(*hello("chat", "unrouted")),
        gateway.post("/v1/messages", b"{"),
        gateway.post("/v1/messages/count_tokens", hello("messages", "chat:m")[1]),
    ]
    ids = [response.headers["X-Request-ID"] for response in responses]

    wait_for(lambda: ids[-1] in gateway.log.read_text())
    lines = [line for line in gateway.log_lines() if line.get("id") in ids]
    assert len(set(ids)) == len(ids)
    assert "chosen-by-the-client" not in ids
    assert [line["id"] for line in lines] == ids
    assert [line["http_status"] for line in lines] == [response.status_code for response in responses]
    assert all({"time", "level", "duration_ms", "key"} <= set(line) for line in lines)
    assert [key for key in (KEY, wrong, PROVIDER_KEY) if key in gateway.log.read_text()] == []


@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_error_takes_the_envelope_of_the_paths_dialect(gateway, dialect):
    path, body = hello(dialect, "unrouted")
    other = "/openai" if dialect == "messages" else "/anthropic"

    assert "key" in refusal(gateway.post(path, body, key=None), dialect, 401)
    assert "gatewayctl routes set" in refusal(gateway.post(other + path, body), dialect, 404)
    wrong_method = gateway.request("PUT", path)
    assert "POST" in refusal(wrong_method, dialect, 405)
    assert "POST" in wrong_method.headers["Allow"]


@pytest.mark.parametrize(
    ("path", "headers", "dialect"),
    [
        ("/nowhere", {}, "chat"),
        ("/nowhere", {"anthropic-version": "2023-06-01"}, "messages"),
        ("/nowhere", {"x-goog-api-key": KEY}, "gemini"),
        ("/anthropic/v1/nowhere", {}, "messages"),
        ("/gemini/nowhere", {}, "gemini"),
        ("/v1beta/nowhere", {}, "gemini"),
        ("/v1/messages/drafts", {}, "messages"),
        ("/v1/nowhere/é%00%ff", {}, "chat"),
    ],
)
def test_an_unknown_path_is_a_404_that_points_to_the_list(gateway, path, headers, dialect):
    assert "/openapi" in refusal(gateway.request("GET", path, headers=headers), dialect, 404)


def test_a_path_is_quoted_as_it_was_typed(gateway):
    assert "/v1/modèles." in refusal(gateway.request("GET", "/v1/modèles"), "chat", 404)


def test_the_index_links_to_pages_that_exist_and_names_no_provider(gateway, upstream):
    gateway.configure(providers={"private-name": providers_at(upstream)["chat"]})
    index, health = (gateway.request("GET", path, key=None) for path in ("/", "/health"))

    assert (index.json()["name"], index.json()["version"]) == ("gatewayctl", __version__)
    assert {gateway.request("GET", link).status_code for link in index.json()["links"].values()} == {200}
    assert (health.json()["status"], health.json()["settings"]) == ("ok", "current")
    assert "private-name" not in index.text + health.text


def test_the_openapi_document_is_valid_and_covers_every_route(gateway):
    document = gateway.request("GET", "/openapi/json", key=None).json()

    validate(document)
    described = {(method.upper(), path) for path, item in document["paths"].items() for method in item}
    served = {(method, re.sub(r"<(?:[^>]+:)?(\w+)>", r"{\1}", rule)) for method, rule in routes() if method != "HEAD"}
    assert described == served
    keyless = {path for method, path in served if not document["paths"][path][method.lower()]["security"]}
    assert keyless == PUBLIC | BY_TOKEN | set(BY_BODY)
    assert set(document["components"]["schemas"]["MessagesRequest"]["required"]) == {"messages", "max_tokens"}


@pytest.mark.parametrize("path", ["/openapi", "/openapi/", "/anthropic/openapi"])
def test_the_openapi_page_loads_nothing_from_elsewhere_and_its_links_work(gateway, path):
    page = gateway.request("GET", path, key=None)

    assert page.headers["Content-Type"].startswith("text/html")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert "/v1/chat/completions" in page.text
    assert "max_tokens" in page.text
    assert re.findall(r"<script|<link|\bsrc=|url\(|@import|href=\"(?:\w+:)?//", page.text) == []
    (link,) = re.findall(r'href="(.+?)"', page.text)
    assert gateway.request("GET", urljoin(path, link), key=None).json()["openapi"]

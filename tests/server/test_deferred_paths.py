"""A worker loads the console, the native API and the paths of stored resources at their first request."""

import gevent
from flask import Flask
from gevent.event import Event
from werkzeug.test import Client

from gateway.app import create_app
from gateway.settings.home import Home
from gateway.web.deferred import DEFERRED_PATHS, DeferringDispatcher
from tests.support.url_map import all_routes


def answering(text):
    app = Flask(__name__)
    app.get("/<path:_>")(lambda _: text)
    return app


def test_a_path_is_deferred_exactly_if_the_relay_lacks_it(tmp_path):
    held = {rule.rule for rule in create_app(Home(tmp_path), defer=True).url_map.iter_rules()}
    every = {route.rule for route in all_routes()}

    described_whole = {"/openapi", "/openapi/json"}
    assert {rule for rule in every if rule.startswith(DEFERRED_PATHS)} == every - held | described_whole


def test_first_requests_share_one_load_while_the_relay_goes_on():
    loads, may_finish = [], Event()

    def build():
        loads.append(may_finish.wait(timeout=10))
        return answering("full")

    get = Client(DeferringDispatcher(answering("relay"), build)).get
    first = [gevent.spawn(get, path) for path in ("/ui", "/api/v1/keys", "/v1/files")]
    gevent.sleep(0.01)

    assert get("/v1/models").text == "relay"
    assert not any(request.ready() for request in first)
    may_finish.set()
    assert [request.get().text for request in first] == ["full"] * 3
    assert loads == [True]


def test_a_failed_load_says_what_to_do_and_is_tried_again():
    outcomes = [lambda: answering("full"), lambda: __import__("gateway.removed_by_an_upgrade")]
    get = Client(DeferringDispatcher(answering("relay"), lambda: outcomes.pop()())).get

    failed = get("/ui")

    assert (failed.status_code, "restart it" in failed.text) == (503, True)
    assert (get("/v1/models").text, get("/ui").text) == ("relay", "full")

"""The API's errors and results advise its own fields and routes, except to a command."""

import re

import pytest

from gateway.app import create_app
from gateway.settings.home import Home
from gateway.text import ENGLISH
from gateway.web.wording import rewordings
from tests.console.test_language import PACKAGE, ids_by_file
from tests.console.test_outcomes import NEED_A_TERMINAL
from tests.support.upstream import json_reply

#: Their messages are the commands' own.
ONLY_FOR_COMMANDS = {"commands", "client_setup", "daemon", "diagnostics"}
COMMAND = re.compile(r"gatewayctl [a-z]|(?<![\w-])--[a-z{]")


def test_no_message_sends_the_caller_to_a_command_for_what_a_route_can_do():
    files = {
        file: ids for file, ids in ids_by_file().items() if file.relative_to(PACKAGE).parts[0] not in ONLY_FOR_COMMANDS
    }
    texts = {
        one: rewordings().get(one, {}).get("api", ENGLISH[one]) for one in set().union(*files.values()) & ENGLISH.keys()
    }
    assert {one for one, text in texts.items() if COMMAND.search(text)} - NEED_A_TERMINAL == set()


def test_every_route_that_an_error_advises_exists(tmp_path):
    routes = create_app(Home(tmp_path)).url_map.bind("localhost")
    advised = re.findall(
        r"(GET|PUT|POST|PATCH) (/[\w/{}-]+)", " ".join(one.get("api", "") for one in rewordings().values())
    )
    assert advised
    assert [(method, path) for method, path in advised if not routes.test(path, method)] == []


@pytest.mark.parametrize(("path", "command"), [("/api/v1/keys", "keys list"), ("/v1/knowledge-bases", "kb list")])
def test_an_error_is_worded_for_who_asks(gateway, path, command):
    def message(**headers):
        return gateway.request("GET", f"{path}/zzzz", headers=headers).json()["error"]["message"]

    assert message().endswith(f"See: GET {path}")
    assert message(**{"X-Gateway-Wording": "commands"}).endswith(f"See: gatewayctl {command}")


@pytest.mark.parametrize(
    ("headers", "advice"),
    [({}, "PUT /api/v1/defaults/completion"), ({"X-Gateway-Wording": "commands"}, "gatewayctl routes default")],
)
def test_advice_in_a_successful_reply_is_worded_for_who_asks(gateway, upstream, headers, advice):
    gateway.configure()
    upstream.default = json_reply({"data": []})
    provider = {"name": "bare", "urls": {"chat": upstream.base_url("chat")}}

    added = gateway.post("/api/v1/providers", provider, headers=headers)

    assert added.status_code == 201
    warnings = " ".join(added.json()["data"]["warnings"])
    assert advice in warnings and ("gatewayctl" in warnings) == bool(headers)

"""What the console's forms do, posted as a browser would post them."""

import hashlib
import io
import re
import tomllib
import zipfile

import pytest

from gateway.daemon import control
from gateway.settings.home import Home
from gateway.web.console.figures import plot
from tests.console.forms import Console
from tests.support.background import background
from tests.support.gateway import PROVIDER_KEY, Gateway, free_port, hello, providers_at, wait_for

RULES = """
[[rules]]
name = "a" # about a
to = "chat:m"

# above b
[[rules]]
name = "b"
to = "chat:m"

# above routes
[routes]
x = "chat:m" # about x
"""


def test_rules_are_added_moved_and_removed_with_the_comments_intact(console):
    console.file.write_text(console.file.read_text() + RULES)

    def names(path, **form):
        return [rule["name"] for rule in console.saves(path, **form).get("rules", ())]

    assert names("routes/rule", name="c", scene="images", target="chat:m") == ["a", "b", "c"]
    assert names("routes/rules?number=2&to=1") == ["b", "a", "c"]
    assert names("routes/rule?name=2", name="a", min_tokens="5", target="chat:m") == ["b", "a", "c"]
    assert all(part in console.file.read_text() for part in ('# above b\n[[rules]]\nname = "b"', "# about a"))
    assert [names("routes/rules?number=1") for _ in range(3)] == [["a", "c"], ["c"], []]
    console.saves("routes/route?name=x", target=["chat:m", "chat:n"], weight=["3", ""], order="weighted")
    assert all(part in console.file.read_text() for part in ("# above routes\n[routes]", "[3, 1]} # about x"))


def test_a_rules_form_never_saves_over_the_rule_that_took_its_number(console):
    console.file.write_text(console.file.read_text() + RULES)
    seen = re.search('name="seen" value="(.*?)"', console.get("routes/rule?name=1"))[1]
    form = {"form": "chain", "seen": seen, "name": "a", "target": "chat:n"}
    console.saves("routes/rules?number=2&to=1")

    saved = console.saves("routes/rule?name=1", **form)["rules"]
    assert saved == [{"name": "b", "to": "chat:m"}, {"name": "a", "to": "chat:n"}]
    console.saves("routes/rules?number=2")
    refused = console.post("routes/rule?name=1", **form)
    assert (refused.status_code, seen in refused.text, 'value="chat:n"' in refused.text) == (409, True, True)
    assert tomllib.loads(console.file.read_text())["rules"] == saved[:1]


def test_endpoints_and_profiles(console):
    console.saves("routes/endpoints", form="new-endpoint", endpoints="team", chat="true", enabled="true")
    console.saves("routes/default?name=completion&at=team", target="chat:m")
    console.saves("routes/profiles", profiles="work")
    assert not console.saves("routes/remove?at=team", default="completion")["endpoints"]["team"].get("defaults")
    assert console.saves("routes/profiles", use="work")["endpoints"]["team"]["defaults"] == {"completion": "chat:m"}
    assert "chat:m" in console.get("routes?at=team")
    assert console.saves("routes/default?name=vision", target="chat:eyes")["defaults"]["vision"] == "chat:eyes"
    assert "chat:eyes" in console.get("routes").partition("Describing images")[2]


def test_a_providers_pool_prices_and_capabilities(console):
    assert PROVIDER_KEY not in console.get("providers/chat")
    console.saves("providers/chat/keys", keys="a-second-key")
    console.saves("providers/chat/keys", drop="1")
    console.saves("providers/chat/price", model="m", input="1", output="2.5")
    table = console.saves("providers/chat/capability", cell="no vision m")["providers"]["chat"]

    assert [key.partition(":")[0] for key in table["keys"]] == ["secret"]
    assert table["models"] == {"m": {"offered": False, "price": {"input": 1, "output": 2.5}, "vision": False}}
    assert 'value="2.5"' in console.get("providers/chat")


def test_the_boundary_holds(console, upstream):
    moved = {"form": "edit", "chat": f"{upstream.url}/other"}
    refused = console.post("providers/chat", **moved)

    assert (refused.status_code, 'id="edit-keys-note" role="alert"' in refused.text) == (403, True)
    assert console.post("providers/chat/keys", keys="env:HOME").status_code == 403
    assert console.saves("providers/chat", **moved, keys="new-key")["providers"]["chat"]["urls"] == {
        "chat": moved["chat"]
    }


def test_a_stale_edit_of_a_key_is_refused(console, gateway):
    gateway.post("/api/v1/keys", {"name": "stale"}).raise_for_status()
    form = {"seen": re.search('name="seen" value="(.*?)"', console.get("keys/stale"))[1], "role": "client"}

    assert [console.post("keys/stale", **form, concurrency=count).status_code for count in "23"] == [303, 409]
    assert gateway.request("GET", "/api/v1/keys/stale").json()["data"]["concurrency"] == 2


def test_agents_are_changed_only_from_the_host_and_never_through_a_proxy(console, gateway):
    file, named = gateway.home.parent / ".claude" / "settings.json", Console(gateway)
    for header in ("X-Forwarded-For", "Forwarded", "X-Real-IP", "Via", "X-Forwarded-Proto"):
        assert console.post("clients", {header: "127.0.0.1"}, apply="claude").status_code == 403
    cookie = "; ".join(f"gatewayctl-{_host_mark('gateway.test')}={one.value}" for one in named.session.cookies)
    assert named.post("clients", {"Host": "gateway.test", "Cookie": cookie}, apply="claude").status_code == 403
    assert not file.exists()

    console.saves("routes/default?name=completion", target="chat:m")
    assert "Connected" in console.post("clients", apply="claude").text
    assert gateway.url in file.read_text()
    console.post("clients", restore="claude")
    actions = [line["action"] for line in gateway.request("GET", "/api/v1/audit").json()["data"]]
    assert (file.exists(), actions[:2]) == (False, ["client.restore", "client.apply"])


def test_a_connected_agent_is_given_the_mcp_tools_and_keeps_them_until_they_are_removed(console, gateway, upstream):
    file, settings = gateway.home.parent / ".claude.json", {"providers": providers_at(upstream)}
    settings["defaults"] = {"completion": "chat:m"}
    gateway.configure(**settings)
    assert "_mcp" not in console.post("clients", apply="claude").text

    gateway.configure(**settings, mcp={"notes": {"url": upstream.url}})
    assert 'name="add_mcp" value="claude"' in console.get("clients")
    assert console.post("clients", {"Via": "proxy"}, add_mcp="claude").status_code == 403
    console.post("clients", add_mcp="claude")
    assert 'name="remove_mcp" value="claude"' in console.post("clients", apply="claude").text
    assert f"{gateway.url}/mcp" in file.read_text()

    assert 'name="add_mcp" value="claude"' in console.post("clients", remove_mcp="claude").text
    assert not file.exists()
    console.post("clients", restore="claude")


def _host_mark(host):
    return hashlib.sha256(host.encode()).hexdigest()[:8]


def test_the_log_level_applies_at_once(console, gateway):
    console.saves("settings", form="records", log_level="warning", store_responses="true")
    quiet = gateway.post(*hello("chat", "echo"))
    console.saves("settings", form="records", log_level="info", store_responses="true")

    gateway.record(gateway.post(*hello("chat", "echo")))
    assert quiet.headers["X-Request-ID"] not in gateway.log.read_text()


def test_a_cost_chart_with_no_cost_has_a_scale_in_cents(console, gateway):
    gateway.record(gateway.post(*hello("chat", "chat:m")))
    page = wait_for(lambda: "Saved by the cache" in (text := console.get("")) and text)

    assert ("$0.010" in page, "$0.0000" in page) == (True, False)


@pytest.mark.parametrize(("peak", "top"), [(0, 2), (3, 4), (9, 10), (11, 12), (23, 24), (230, 240), (410, 500)])
def test_a_chart_fills_its_height_and_its_middle_line_is_a_whole_number(peak, top):
    assert plot([[peak]], stacked=False, least=2).top == top


def test_a_refusal_calls_the_field_by_its_label(console):
    page = console.post("settings", form="address", port="eighty").text
    assert "Port must be a whole number from 1 to 65535." in page
    assert "Budget in US dollars must be" in console.post("keys", form="create", name="mei", budget="lots").text


def test_the_self_check_does_not_call_the_gateway_that_runs_it_stopped(console):
    page = console.post("settings/check").text
    assert ("gateway.db is sound" in page, "is not running" in page) == (True, False)


def test_a_wrong_address_leads_back_to_the_console(console):
    assert "Back to the overview" in console.get("nowhere")


def test_the_bundle_holds_the_self_check_and_no_key(console):
    with zipfile.ZipFile(io.BytesIO(console.post("settings/bundle").content)) as archive:
        assert b'"providers"' in archive.read("findings.json")
        assert not any(PROVIDER_KEY.encode() in archive.read(name) for name in archive.namelist())


def test_a_new_owner_key_and_a_restart_at_a_new_address(tmp_path):
    with background(tmp_path, GATEWAY_API_KEY="") as gateway:
        gateway.command("start")
        old, port = (gateway.home / "token").read_text().strip(), free_port()
        new = re.search('<pre tabindex="0">(.*?)<', Console(gateway, old).post("settings/owner-key").text)[1]
        assert gateway.request("GET", "/api/v1/me", key=old).status_code == 401

        console = Console(gateway, new)
        console.saves("settings", form="address", port=port)
        console.saves("settings/restart")
        wait_for(lambda: (now := control.status(Home(gateway.home)))["running"] and now["url"].endswith(f":{port}"), 90)


def test_a_password_and_a_restart_under_somebody_elses_gunicorn(tmp_path):
    with Gateway(tmp_path) as gateway:
        password = "a long enough password"
        Console(gateway).saves("settings/password", password=password, again=password)
        Console(gateway, password).saves("settings/restart")

        wait_for(lambda: gateway.log.read_text().count("Booting worker") == 2, 60)
        wait_for(lambda: gateway.request("GET", "/health").ok, 60)

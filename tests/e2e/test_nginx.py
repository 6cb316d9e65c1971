"""The gateway behind a real nginx, with TLS."""

import http.client
import json
import re
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urljoin, urlsplit

import pytest
import requests

from tests.support.answers import DIALECTS, Say
from tests.support.envelopes import refusal
from tests.support.gateway import KEY, free_port, hello, wait_for
from tests.support.nginx import Nginx
from tests.support.streams import ended_properly, frames, halves, open_stream, post, read_until, tune
from tests.support.upstream import STALL, Reply, json_reply

pytestmark = pytest.mark.outside

IMPATIENT = {r"proxy_read_timeout \d+s": "proxy_read_timeout 2s", r"Read-Timeout \d+": "Read-Timeout 2"}
#: Takes away all that tunes nginx for the gateway.
UNTUNED = {
    r"\n +(proxy_(?!pass)|client_|gzip|keepalive).*": "",
    r"location / \{": "\\g<0> proxy_read_timeout 2s;",
}
LONGER_THAN_NGINX_WAITS = 2.5


def fixture(**options):
    @pytest.fixture(scope="module")
    def started(running, tmp_path_factory):
        with Nginx(tmp_path_factory.mktemp("nginx"), running.port, **options) as nginx:
            yield nginx

    return started


nginx, prefixed, impatient, untuned = (
    fixture(),
    fixture(prefix="/llm"),
    fixture(edits=IMPATIENT),
    fixture(edits=UNTUNED),
)


@pytest.fixture(autouse=True)
def _quick_keep_alives(gateway, upstream):
    upstream.default = Say()
    tune(gateway, upstream, keep_alive_interval=0.2, trusted_proxies=["127.0.0.1"])


def late(reply, seconds=LONGER_THAN_NGINX_WAITS):
    reply.before = [seconds]
    return reply


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("proxy", ["nginx", "prefixed", "untuned"])
def test_each_event_arrives_before_the_next_is_sent(request, gateway, upstream, proxy, client):
    tune(gateway, upstream)
    words = [f"word{number}" for number in range(5)]
    heard = {word: threading.Event() for word in words}
    steps = []
    for frame in frames("chat", Say(text=words)):
        steps += [frame, *(event for word, event in heard.items() if word.encode() in frame)]
    upstream.reply(Reply(steps))

    response, body = open_stream(request.getfixturevalue(proxy), client, "chat"), b""
    for word, event in heard.items():
        body += read_until(response, word.encode())
        event.set()

    assert ended_properly(client, body + response.raw.read())
    assert "Content-Encoding" not in response.headers


def through_each(proxies, stream):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda proxy: post(proxy, "messages", "chat", stream), proxies))


def test_a_stream_outlives_silences_longer_than_the_read_time_out(impatient, untuned, upstream):
    first, rest = halves("chat")
    upstream.default = late(Reply([*first, LONGER_THAN_NGINX_WAITS, *rest]))

    for response in through_each((impatient, untuned), stream=True):
        assert ended_properly("messages", response.content)


def test_an_unstreamed_reply_outlives_the_read_time_out(impatient, untuned, gateway, upstream):
    upstream.default = late(json_reply(Say().whole("chat")))

    for response in through_each((impatient, untuned), stream=False):
        assert response.json()["content"][0]["text"] == "Hello"
        assert gateway.record(response)["status"] == "ok"


def test_a_slow_error_keeps_its_status_while_nginx_will_wait(nginx, upstream):
    upstream.reply(late(json_reply({"error": {"message": "Too long."}}, 400), 1))

    assert "Too long." in refusal(post(nginx, "chat", "chat", False), "chat", 400)


@pytest.mark.parametrize(
    ("proxy", "fault"),
    [("impatient", requests.exceptions.ChunkedEncodingError), ("untuned", requests.RequestException)],
)
def test_an_error_too_late_for_its_status_does_not_look_like_an_answer(request, gateway, upstream, proxy, fault):
    upstream.reply(late(json_reply({"error": {"message": "Too long."}}, 400)))

    with pytest.raises(fault):
        post(request.getfixturevalue(proxy), "chat", "chat", False).json()

    assert gateway.record()["http_status"] == 400
    assert "Traceback" not in gateway.log.read_text()


@pytest.mark.parametrize("stream", [True, False])
def test_a_hang_up_reaches_the_provider(impatient, gateway, upstream, stream):
    upstream.reply(Reply([*halves("chat")[0], STALL]))

    response = impatient.post(*hello("chat", "chat:m", stream), stream=True)
    response.close()

    assert upstream.last.hung_up.wait(15)
    assert gateway.record(response)["status"] == "aborted"


def test_a_large_body_and_a_conversations_name_pass(nginx, gateway, upstream):
    path, body = hello("chat", "chat:m", messages=[{"role": "user", "content": "word " * 300_000}])

    relayed = nginx.post(path, body, headers={"session-id": "one", "session_id": "one"})
    assert upstream.last.body["messages"] == body["messages"]
    named, unnamed = gateway.post(path, body, headers={"session-id": "one"}), gateway.post(path, body)

    through, direct, other = (gateway.record(response)["conversation"] for response in (relayed, named, unnamed))
    assert through == direct != other


@pytest.mark.parametrize("proxy", ["nginx", "prefixed"])
def test_only_an_upload_may_be_large_and_its_key_is_checked_before_it_is_read(request, upstream, proxy):
    proxy = request.getfixturevalue(proxy)

    def status_before_the_body(path):
        trust = ssl.create_default_context(cafile=proxy.ca_file)
        with closing(http.client.HTTPSConnection("127.0.0.1", proxy.port, timeout=20, context=trust)) as connection:
            connection.request("POST", urlsplit(proxy.url).path + path, b"x", {"Content-Length": str(200 << 20)})
            return connection.getresponse().status

    uploads = ["/v1/files", "/v1/messages/batches", "/upload/v1beta/files/chunks", "/v1/images/edits"]
    uploads += ["/v1/images/variations", "/v1/audio/translations", "/openai/deployments/m/audio/transcriptions?a=b"]
    assert {status_before_the_body(path) for path in uploads} == {401}
    assert status_before_the_body("/v1/chat/completions") == 413

    upstream.reply(json_reply({"text": "Hello"}))
    form = {"data": {"model": "chat:m"}, "files": {"file": ("talk.mp3", bytes(3 << 20))}}
    assert proxy.request("POST", "/v1/audio/transcriptions", **form).json() == {"text": "Hello"}
    assert bytes(3 << 20) in upstream.last.data


def test_nginx_keeps_its_connection_to_the_gateway(tmp_path, upstream):
    upstream.default = json_reply({})
    with Nginx(tmp_path, upstream.port) as nginx:
        for _ in range(3):
            nginx.request("GET", "/health", headers={"X-Forwarded-Prefix": "/forged", "SCRIPT_NAME": "/forged"})

    assert len({received.port for received in upstream.requests}) == 1
    assert "/forged" not in json.dumps(upstream.last.headers)


def test_links_and_pages_work_under_a_prefix(prefixed):
    links = prefixed.request("GET", "/").json()["links"]
    page = prefixed.request("GET", "/openapi")
    document = urljoin(page.url, re.search(r'href="(.+?)"', page.text)[1])

    assert all(link.startswith("/llm/") for link in links.values())
    assert {prefixed.request("GET", link.removeprefix("/llm")).status_code for link in links.values()} == {200}
    assert prefixed.request("GET", document.removeprefix(prefixed.url)).json()["servers"] == [{"url": "/llm"}]


@pytest.mark.parametrize(
    ("trusted", "prefix", "link"),
    [
        (["127.0.0.0/8"], " /a/b/ ", "/a/b/health"),
        ([], "/llm", "/health"),
        (["10.0.0.1"], "/llm", "/health"),
        *((["127.0.0.1"], bad, "/health") for bad in ("//elsewhere", "/..", '/"><b>', "/\\a", "llm")),
    ],
)
def test_only_a_trusted_proxy_sets_a_prefix_and_only_a_plain_one(gateway, upstream, trusted, prefix, link):
    tune(gateway, upstream, trusted_proxies=trusted)

    index = gateway.request("GET", "/", headers={"X-Forwarded-Prefix": prefix.lstrip()})

    assert index.json()["links"]["health"] == link


def test_with_no_gateway_a_client_is_told_to_retry_and_no_key_is_logged(tmp_path):
    with Nginx(tmp_path, free_port()) as nginx:
        response = nginx.request("GET", f"/v1beta/models?key={KEY}")
        nginx.request("GET", f"/key={KEY}/api/tags")
        wait_for(lambda: "GET /api/tags " in nginx.access_log.read_text())

    assert (response.status_code, response.headers["Retry-After"]) == (503, "2")
    assert "not running" in response.json()["error"]["message"]
    assert [log.name for log in tmp_path.glob("*.log") if KEY in log.read_text()] == []

"""The HTTP connector sends any method and any body, and nothing in a call can change a request's framing."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import CancelScope, ClientDisconnected
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest
from gateway.providers.credentials import Credentials
from gateway.providers.http import Connectors
from tests.support.sending import provider_of


def received(call, ending):
    """The bytes that a provider gets for a call, up to `ending`."""

    def serve():
        with listener.accept()[0] as connection:
            data = b""
            while not data.endswith(ending) and (piece := connection.recv(65536)):
                data += piece
            connection.sendall(b"HTTP/1.1 201 Created\r\nContent-Length: 2\r\nConnection: close\r\n\r\n{}")
            return data

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(15)
        provider = provider_of(urls={"chat": f"http://127.0.0.1:{listener.getsockname()[1]}/v1"})
        served = pool.submit(serve)
        assert ProviderClient(provider, None, Connectors(), Credentials(str), CancelScope()).fetch(call, 9) == b"{}"
        return served.result()


@pytest.mark.parametrize(
    ("length", "header", "body"),
    [(None, b"transfer-encoding: chunked", b"2\r\nab\r\n1\r\nc\r\n0\r\n\r\n"), (3, b"content-length: 3", b"abc")],
)
def test_a_body_is_streamed_with_any_method_and_type(length, header, body):
    call = UpstreamRequest("chat", "/files", iter([b"ab", b"c"]), {}, "PUT", "audio/wav", length)
    head, _, sent = received(call, body).partition(b"\r\n\r\n")
    assert {b"PUT /v1/files HTTP/1.1", b"content-type: audio/wav", header} <= set(head.split(b"\r\n"))
    assert sent == body


def test_nothing_in_a_path_or_a_header_can_change_the_framing():
    headers = {"content-length": "1", "transfer-encoding": "chunked"}
    data = received(UpstreamRequest("chat", "/a b\r\n/é%2F?x=1#y", b"{}", headers), b"{}")
    assert data.startswith(b"POST /v1/a%20b%0D%0A/%C3%A9%2F?x=1%23y HTTP/1.1\r\n")
    assert (b"chunked" in data, b"content-length: 2\r\n" in data) == (False, True)


def test_a_header_with_a_line_break_is_never_sent(upstream):
    provider = provider_of(urls={"chat": upstream.base_url("chat")})
    client = ProviderClient(provider, None, Connectors(), Credentials(str), CancelScope())
    with pytest.raises(GatewayError):
        client.open(UpstreamRequest("chat", "/models", None, {"x-one": "1\r\n x-other: 1"}))
    assert upstream.requests == []


@pytest.mark.parametrize("size", [0, 65_535, 65_536])
def test_a_body_arrives_once_whether_or_not_it_leaves_with_its_head(size):
    body = b"a" * size + b"!"
    assert received(UpstreamRequest("chat", "/files", body, {}), b"a!"[-len(body) :]).partition(b"\r\n\r\n")[2] == body


def test_nothing_is_sent_for_a_client_that_has_already_left(upstream):
    ours, theirs = socket.socketpair()
    theirs.close()
    provider, scope = provider_of(urls={"chat": upstream.base_url("chat")}), CancelScope(ours)
    with ours, pytest.raises(ClientDisconnected):
        try:
            ProviderClient(provider, None, Connectors(), Credentials(str), scope).open(
                UpstreamRequest("chat", "/chat/completions", b"{}", {})
            )
        finally:
            scope.stop()
    assert upstream.requests == []

"""A reply's headers leave with its first bytes, and nothing is ever held back after that."""

import socket

import pytest

from gateway.server.client_timeouts import ClientConnection

pytestmark = pytest.mark.skipif(not hasattr(socket, "TCP_CORK"), reason="Only Linux can gather writes.")


@pytest.fixture
def client():
    with socket.socket() as client:
        yield client


def is_corked(client):
    return bool(client.getsockopt(socket.IPPROTO_TCP, socket.TCP_CORK))


def connection_with(client, body):
    connection = ClientConnection(set(), client, 5)
    connection.body = body
    return connection


def test_only_the_first_write_is_gathered_and_it_leaves_before_the_wait_for_more(client):
    def body():
        for chunk in (b"a", b"b"):
            assert not is_corked(client)
            yield chunk

    assert [is_corked(client) for _ in connection_with(client, body())] == [True, False]


def test_a_reply_that_is_given_up_at_its_first_write_holds_nothing_back(client):
    chunks = iter(connection_with(client, [b"a"]))
    next(chunks)
    chunks.close()
    assert not is_corked(client)


def test_a_unix_socket_gets_its_reply_all_the_same():
    with socket.socket(socket.AF_UNIX) as client:
        assert list(connection_with(client, [b"a", b"b"])) == [b"a", b"b"]

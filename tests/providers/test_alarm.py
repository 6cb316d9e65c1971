"""Each wait ends at its own deadline, though they share a timer."""

import socket
import time

import gevent
import gevent.socket
import pytest

from gateway.providers.alarm import Alarm


@pytest.fixture
def line():
    alarm, (near, far) = Alarm(), gevent.socket.socketpair()
    with near, far, gevent.Timeout(20, AssertionError("The wait never ended.")):
        yield lambda wait: alarm.receive(near, 100, wait), far.sendall
    alarm.stop()


def test_a_short_wait_after_a_long_one_times_out_and_the_socket_serves_on(line):
    receive, send = line
    gevent.spawn(send, b"first")
    assert receive(3600) == b"first"

    with pytest.raises(TimeoutError):
        receive(0.01)

    gevent.spawn(send, b"second")
    assert receive(3600) == b"second"


def test_an_earlier_deadline_does_not_end_a_later_wait(line):
    receive, send = line
    send(b"first")
    assert receive(0.01) == b"first"

    gevent.spawn_later(0.05, send, b"second")
    assert receive(3600) == b"second"


def test_a_wait_that_outlasts_the_first_ring_still_times_out(line):
    receive, send = line
    send(b"first")
    receive(0.01)

    with pytest.raises(TimeoutError):
        receive(0.05)


def test_other_work_between_waits_is_left_alone(line):
    receive, send = line
    send(b"first")
    receive(0.01)

    gevent.sleep(0.03)

    with pytest.raises(TimeoutError):
        receive(0.01)


def test_bytes_that_came_while_the_worker_was_busy_are_no_time_out(line):
    receive, send = line
    gevent.spawn(lambda: (send(b"in time"), time.sleep(0.05)))

    assert receive(0.01) == b"in time"


def test_a_blocking_socket_times_out_too():
    near, far = socket.socketpair()
    with near, far, pytest.raises(TimeoutError):
        Alarm().receive(near, 100, 0.01)

"""Looks at a socket without waiting. It asks the system directly, since gevent's own calls would switch greenlets."""

import select
import socket

from gevent.monkey import get_original

_poll = get_original("select", "poll")
#: Linux reports a closed peer even behind unread data.
_CLOSED = select.POLLHUP | select.POLLERR | getattr(select, "POLLRDHUP", 0)


def is_readable(descriptor: int) -> bool:
    """Whether a read would return at once, with data, the end or an error."""
    return _has_event(descriptor, select.POLLIN)


def has_closed(descriptor: int) -> bool:
    """Whether the peer has closed the connection. It looks beneath TLS, whose sockets can't peek."""
    try:
        if not is_readable(descriptor):
            return False
        if _has_event(descriptor, _CLOSED):
            return True
        plain = get_original("socket", "socket")(fileno=descriptor)
        try:
            return not plain.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        finally:
            plain.detach()
    except BlockingIOError:
        return False
    except (OSError, ValueError):
        return True


def _has_event(descriptor: int, events: int) -> bool:
    poller = _poll()
    poller.register(descriptor, events)
    return bool(poller.poll(0))

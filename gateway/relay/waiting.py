"""Lets a stage wait for something in the middle of a reply, while keep-alives go on."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import gevent

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import CancelScope
from gateway.relay.recorder import as_gateway_error
from gateway.relay.stream import StreamBatch

T = TypeVar("T")
#: Yields a reply's batches, and then returns a value.
Batches = Generator[StreamBatch, None, T]


class Waiter:
    """Runs work that waits in greenlets of its own, for a stage that gives its batches from a generator."""

    def __init__(self, cancel_scope: CancelScope) -> None:
        #: The seconds for which the current `read` may wait. The stage sets it each time.
        self.seconds = 0.0
        self._cancel_scope = cancel_scope
        self._tasks: list[gevent.Greenlet[..., Any]] = []

    def spawn(self, work: Callable[[], T]) -> "gevent.Greenlet[..., T | GatewayError]":
        """Begins the work."""

        def run() -> T | GatewayError:
            try:
                return work()
            except Exception as fault:
                return as_gateway_error(fault)

        self._tasks.append(task := gevent.spawn(run))
        return task

    def result_of(self, task: "gevent.Greenlet[..., T | GatewayError]") -> Batches[T]:
        """Yields empty batches until the work has ended. Returns its result, or raises its error."""
        while True:
            with self._cancel_scope:
                task.join(max(self.seconds, 0.001))
            if task.ready():
                break
            yield StreamBatch()
        self._tasks.remove(task)
        if isinstance(result := task.get(), GatewayError):
            raise result
        return result

    def kill(self) -> None:
        """Ends whatever is still under way."""
        gevent.killall(self._tasks)

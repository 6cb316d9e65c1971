"""A streamed answer that is kept back until it has ended properly, so that any fault can still fail over."""

from gateway.neutral.errors import GatewayError
from gateway.relay.context import Handler, RelayContext
from gateway.relay.recovery.backlog import Backlog
from gateway.relay.recovery.calls import Calls
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, StreamBatch
from gateway.relay.yielding import give_way
from gateway.settings.home import Home
from gateway.usage.record import Join


class HeldReply:
    """One reply that counts as begun only once it is whole. Until then its consumer sends keep-alives.

    An answer that can't be asked for again, or for which there is no room, goes on live.
    """

    def __init__(self, request: RelayRequest, context: RelayContext, call_next: Handler) -> None:
        self._context = context
        self._degradations = context.root.recorder.degradations
        self._backlog = Backlog(Home(context.services.home).cache)
        self._end: ReplyEnd | None = None
        self._is_released = False
        self._calls = Calls(request, context, call_next, lambda: not self._is_released)

    def open(self) -> ReplyHead:
        """Reads one answer after another until one is whole, and gives the head of that one."""
        while True:
            head = self._calls.open()
            try:
                self._hold(head)
                break
            except GatewayError as error:
                self._backlog.close()
                self._calls.again(error, Join(0))
        self._is_released = True
        if self._calls.recoveries:
            self._degradations.supply("recover")
        if self._backlog.has_file:
            self._degradations.supply("recover.temporary_file")
        return head

    def read(self, wait: float) -> StreamBatch:
        if not self._backlog:
            return StreamBatch(end=self._end) if self._end else self._calls.read(wait)
        with self._context.cancel_scope:
            batch = self._backlog.take()
            if self._backlog:
                give_way()  # a fast client would not give the other requests a turn
        return batch

    def close(self, error: GatewayError | None) -> None:
        self._backlog.close()
        self._calls.close(error)

    def _hold(self, head: ReplyHead) -> None:
        settings = self._context.settings
        if head.target and settings.providers[head.target.provider].agent:
            self._degradations.drop("recover.agent")
            return
        while self._end is None:
            if self._backlog.is_full:
                self._degradations.drop("recover.no_room")
                return
            batch = self._calls.read(settings.server.keep_alive_interval)
            self._backlog.add(batch)
            self._end = batch.end

"""The cache of each MCP server's tools, which all workers share."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

import gevent
import msgspec
from msgspec import Struct

from gateway.dialects.identifiers import digest
from gateway.dialects.wire import to_text
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.settings.mcp import McpServer
from gateway.store.errors import StoreError
from gateway.store.state import SharedState
from gateway.text import msg
from gateway.tools.mcp.session import McpSession

#: Seconds after which a server is asked again: once it has answered, and once it has failed.
FRESH_SECONDS, RETRY_SECONDS = 30.0, 5.0
#: Seconds that a list waits for a slow server. Agents give up on a list after about ten.
WAIT_SECONDS = 5.0
#: Seconds for which a server that has stopped answering keeps its tools in the list, and so agents their prompt cache.
KEPT_SECONDS = 3600.0

log = logging.getLogger(__name__)


class Listing(Struct, frozen=True):
    """A server's tools as last listed, and the error if the latest attempt failed. Times are since the epoch."""

    tools: list[Json] = []
    revision: str | None = None
    error: str | None = None
    asked_at: float = 0
    listed_at: float = 0

    @property
    def is_fresh(self) -> bool:
        return abs(time.time() - self.asked_at) < (RETRY_SECONDS if self.error else FRESH_SECONDS)


class _Fetch(Struct, frozen=True):
    greenlet: "gevent.Greenlet[..., Listing]"
    #: When requests stop waiting for it, by `time.monotonic`.
    deadline: float


class ToolListings:
    """Lists servers' tools side by side, each in a session that serves no caller.

    While the shared state is out of reach, every list asks the servers.
    """

    def __init__(self, state: SharedState, resolve_key: Callable[[str], str]) -> None:
        self._state = state
        self._resolve_key = resolve_key
        self._fetches: dict[str, _Fetch] = {}

    def of_all(self, servers: Iterable[McpServer]) -> dict[str, Listing]:
        """Returns each server's listing. One that is slow gives its last, and goes on in the background."""
        listings, fetches = {}, {}
        for server in servers:
            listings[server.name] = last = self._cached(server)
            if not last.is_fresh:
                fetches[server.name] = self._start(server, last)
        for name, fetch in fetches.items():
            fetch.greenlet.join(max(fetch.deadline - time.monotonic(), 0))
            late = msg("mcp_listing_late", name=name, seconds=f"{WAIT_SECONDS:g}")
            listings[name] = fetch.greenlet.value or msgspec.structs.replace(listings[name], error=late)
        return listings

    def for_call(self, server: McpServer, has_tool: Callable[[Listing], object]) -> Listing:
        """Returns the listing by which to make a call. It waits for the server only if the last one lacks the tool."""
        if not has_tool(last := self._cached(server)):
            return self.of_all([server])[server.name]
        if not last.is_fresh:
            self._start(server, last)
        return last

    def test(self, server: McpServer) -> Listing:
        """Asks the server now, assuming nothing of it, and waits as long as its timeout."""
        return self._fetch(server, self._cached(server), None)

    def _cached(self, server: McpServer) -> Listing:
        with suppress(StoreError):
            for stored in self._state.get([_entry(server)]).values():
                return msgspec.json.decode(stored, type=Listing)
        return Listing()

    def _start(self, server: McpServer, last: Listing) -> _Fetch:
        if (entry := _entry(server)) not in self._fetches:
            greenlet = gevent.spawn(self._fetch, server, last, None if last.error else last.revision)
            greenlet.link(lambda _: self._fetches.pop(entry))
            self._fetches[entry] = _Fetch(greenlet, time.monotonic() + WAIT_SECONDS)
        return self._fetches[entry]

    def _fetch(self, server: McpServer, last: Listing, revision: str | None) -> Listing:
        session = McpSession(server, self._resolve_key, revision=revision)
        try:
            listing = Listing(session.list_tools(), session.revision, None, time.time(), time.time())
        except GatewayError as error:
            if error.message != last.error:
                log.warning("%s", error.message)
            kept = last if time.time() - last.listed_at < KEPT_SECONDS else Listing()
            listing = msgspec.structs.replace(kept, error=error.message, asked_at=time.time())
        with suppress(StoreError):
            self._state.put(_entry(server), msgspec.json.encode(listing), KEPT_SECONDS)
        session.close()
        return listing


def _entry(server: McpServer) -> str:
    """A change of any setting that shapes the list starts a new one."""
    return f"mcp:tools:{server.name}:" + digest(
        to_text([server.url, server.key, server.headers, server.tools, server.protocol]), 32
    )

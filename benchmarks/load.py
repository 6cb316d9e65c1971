"""Sends a workload to a server, and has every reply checked."""

import asyncio
import copy
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import count

from msgspec import json

from benchmarks.checking import fault_in
from benchmarks.dialects import DIALECTS
from benchmarks.framing import Unchunker, parse_head
from benchmarks.orders import MARK, receipt
from benchmarks.servers import Server
from benchmarks.workloads import Workload

_REPLY_SECONDS = 300
_ORDER_PLACE = "@place-of-the-order"


@dataclass
class Outcomes:
    right: int = 0
    faults: Counter[str] = field(default_factory=Counter)


class Connection:
    """HTTP/1.1 with keep-alive, kept cheap because the load shares the machine with the servers."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def exchange(self, request: bytes, on_content: Callable[[bytes], None]) -> int:
        """Gives the status, once the body is complete."""
        reader, writer = self._streams = self._streams or await asyncio.open_connection("127.0.0.1", self._port)
        writer.write(request)
        (_, status, *_), headers = parse_head(await reader.readuntil(b"\r\n\r\n"))
        if "content-length" in headers:
            on_content(await reader.readexactly(int(headers["content-length"])))
        else:
            chunks = Unchunker()
            while not chunks.ended:
                if not (received := await reader.read(1 << 18)):
                    raise EOFError
                on_content(chunks.feed(received))
        if headers.get("connection") == "close":
            self.close()
        return int(status)

    def close(self) -> None:
        if self._streams:
            self._streams[1].close()
        self._streams = None


class _TimedConnection(Connection):
    def __init__(self, port: int) -> None:
        super().__init__(port)
        self.arrivals: list[float] = []

    async def exchange(self, request: bytes, on_content: Callable[[bytes], None]) -> int:
        def note(content: bytes) -> None:
            self.arrivals.append(time.monotonic())
            on_content(content)

        return await super().exchange(request, note)


class Load:
    """One workload for one server, with the server's own key unless another is given."""

    def __init__(self, server: Server, workload: Workload, outcomes: Outcomes, key: str | None = None) -> None:
        self.server, self.workload, self._outcomes = server, workload, outcomes
        #: How many of its replies were right.
        self.answered = 0
        self._serials = count()

        dialect, body = DIALECTS[workload.client], copy.deepcopy(workload.body)
        dialect.say(body, f"{workload.text} {_ORDER_PLACE}")
        path = dialect.address(body, f"via-{workload.via or workload.provider}", workload.stream)
        data = json.encode(body)
        self.request_bytes, self._marks = len(data), data.count(MARK.encode())
        self._around_order = data.split(_ORDER_PLACE.encode())
        headers = workload.headers | {"host": f"127.0.0.1:{server.port}", "content-type": "application/json"}
        lines = (f"{name}: {value}\r\n" for name, value in (headers | dialect.credentials(key or server.key)).items())
        self._head = f"POST {path} HTTP/1.1\r\n{''.join(lines)}".encode()

    async def repeat(self, seconds: float, connections: int = 1) -> None:
        """Each connection sends one request after another, and at least one."""
        deadline = time.monotonic() + seconds

        async def keep_asking() -> None:
            connection = Connection(self.server.port)
            while await self._ask(connection) and time.monotonic() < deadline:
                pass
            connection.close()

        await asyncio.gather(*(keep_asking() for _ in range(connections)))

    async def once(self, on_receipt: Callable[[], object] | None = None) -> None:
        """One request on a connection of its own. `on_receipt` is called when the first text has come."""
        with closing(Connection(self.server.port)) as connection:
            await self._ask(connection, on_receipt)

    async def arrivals(self) -> list[float]:
        """As `once`, and gives the time at which each piece of the reply came."""
        with closing(_TimedConnection(self.server.port)) as connection:
            await self._ask(connection)
        return connection.arrivals

    async def send(self, connection: Connection, body: bytes, serial: int) -> None:
        """A body of the caller's own, which ends with the workload's order under this serial number."""
        await self._exchange(connection, body, receipt(self.workload.provider, serial, body.count(MARK.encode())))

    async def _ask(self, connection: Connection, on_receipt: Callable[[], object] | None = None) -> bool:
        order = replace(self.workload.order, serial=next(self._serials))
        body, expected = order.to_text().encode(), receipt(self.workload.provider, order.serial, self._marks)
        return await self._exchange(connection, body.join(self._around_order), expected, on_receipt)

    async def _exchange(
        self, connection: Connection, body: bytes, expected: str, on_receipt: Callable[[], object] | None = None
    ) -> bool:
        request, reply = b"%bcontent-length: %d\r\n\r\n%b" % (self._head, len(body), body), bytearray()

        def collect(content: bytes) -> None:
            nonlocal on_receipt
            reply.extend(content)
            if on_receipt and expected.encode() in reply:
                on_receipt()
                on_receipt = None

        try:
            async with asyncio.timeout(_REPLY_SECONDS):
                status = await connection.exchange(request, collect)
        except (OSError, EOFError, ValueError) as error:
            connection.close()
            fault: str | None = f"the exchange broke: {type(error).__name__}"
        else:
            fault = fault_in(bytes(reply), self.workload, expected) if status == 200 else _refusal(status, reply)
        if fault:
            self._outcomes.faults[
                f"{self.server.name}, {self.workload.client} to {self.workload.provider}: {fault}"
            ] += 1
            return False
        self._outcomes.right += 1
        self.answered += 1
        return True


def _refusal(status: int, reply: bytearray) -> str:
    try:
        message = json.decode(reply)["error"]["message"]
    except (ValueError, LookupError, TypeError):
        message = " ".join(reply.decode(errors="replace").split())
    return f"HTTP {status}: {message[:200]}"

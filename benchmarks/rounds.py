"""Measures the CPU time of loads that take short turns, so that a drift in the machine's speed touches all alike."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Sequence

from benchmarks.load import Load
from benchmarks.servers import Server

_TURN_SECONDS = 0.2
#: The gateway moves its records into the store once a second, and that work belongs to the requests.
_SETTLING_SECONDS = 1.2


async def cpu_per_request(loads: Sequence[Load], seconds: float, connections: int = 1) -> list[float]:
    """Each load is repeated for `seconds` in all, after a sixth as long to warm up."""
    for load in loads:
        await load.repeat(seconds / 6, connections)
    rounds = max(2, round(seconds / _TURN_SECONDS))
    return await in_rounds(loads, rounds, lambda load: load.repeat(seconds / rounds, connections))


async def in_rounds(loads: Sequence[Load], rounds: int, turn: Callable[[Load], Awaitable[object]]) -> list[float]:
    """The CPU seconds of each load's server for a right reply, or NaN if none was. Every other round goes backwards."""
    meter = CpuMeter()
    await meter.settle()
    before = {load: load.answered for load in loads}
    for number in range(rounds):
        for load in reversed(loads) if number % 2 else loads:
            meter.switch(load.server, load)
            await turn(load)
    await meter.settle()
    return [meter.spent[load] / (load.answered - before[load] or float("nan")) for load in loads]


class CpuMeter:
    """Charges an account all that a server does until its next account begins, so work that it puts off is counted."""

    def __init__(self) -> None:
        #: CPU seconds, by account.
        self.spent: defaultdict[Hashable, float] = defaultdict(float)
        self._open: dict[Server, tuple[Hashable, float]] = {}

    def switch(self, server: Server, account: Hashable) -> None:
        now = server.cpu_seconds()
        if server in self._open:
            earlier, since = self._open[server]
            self.spent[earlier] += now - since
        self._open[server] = account, now

    async def settle(self) -> None:
        """Waits for the work that was put off, and closes every account."""
        await asyncio.sleep(_SETTLING_SECONDS)
        for server in self._open:
            self.switch(server, None)
        self._open.clear()

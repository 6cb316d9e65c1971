"""How long a worker's streams wait while it handles a very large request, and how much memory that takes."""

import asyncio
from collections.abc import Awaitable
from contextlib import closing
from itertools import count, pairwise, product
from statistics import median
from typing import NamedTuple

from benchmarks import processes
from benchmarks.figures import NO_GOAL, Figure, Goal
from benchmarks.large_requests import SHAPES, LargeRequest
from benchmarks.load import Connection, Load
from benchmarks.measures.trial import Findings, Trial
from benchmarks.orders import Order
from benchmarks.servers import Gateway, MockProvider
from benchmarks.stretches import Stretches
from benchmarks.workloads import Workload, question

_WAYS = {"messages": "passed", "chat": "converted"}
_REPLY, _PACE_MS, _STREAMS = Order(20), 5, 4
#: A cold request ends with this many ordinary steps, and each warm one has one more. The memo grows within three.
_FIRST_STEPS, _WARM_REQUESTS = 3, 3


class Pause(NamedTuple):
    """The worker's longest CPU time without a switch, and the longest gap in a stream, in seconds."""

    stretch: float
    gap: float


class Watch:
    """Paced streams through a gateway. Their lengths differ, so that some are always under way."""

    def __init__(self, trial: Trial, gateway: Gateway, stretches: Stretches) -> None:
        orders = [Order(30 + 7 * at, pause=_PACE_MS) for at in range(trial.streams or _STREAMS)]
        workloads = [Workload("messages", "chat", order, via="paced") for order in orders]
        self._loads = [trial.load(gateway, workload) for workload in workloads]
        self._stretches = stretches

    async def during(self, work: Awaitable[object]) -> Pause:
        gaps, is_done = [0.0], False

        async def follow(load: Load) -> None:
            while not is_done:
                arrivals = await load.arrivals()
                gaps.extend(later - earlier for earlier, later in pairwise(arrivals))

        streams = asyncio.gather(*map(follow, self._loads))
        await asyncio.sleep(0.05)
        self._stretches.take_longest()
        await work
        is_done = True
        await streams
        return Pause(self._stretches.take_longest(), max(gaps))


async def pause(trial: Trial) -> Findings:
    """requests of 10 MB in messages, beside streams with a delta every 5 ms: the longest CPU stretch, in ms"""
    tries = max(1, round(trial.seconds / 2))
    with MockProvider() as pacer:  # the usual one would itself pause, to read the large request
        for (name, shape), guard in product(SHAPES.items(), ("off", "mask")):
            large, sessions = LargeRequest(shape, _REPLY), count()
            paced = {"paced": {"urls": {"chat": f"{pacer.url}/v1"}}}
            gateway = Gateway(trial.provider, more=paced, tables={"guard": {"secrets": guard}})
            stretches = Stretches(gateway)
            with gateway:
                watch = Watch(trial, gateway, stretches)
                loads = {way: trial.load(gateway, question("messages", _REPLY, to)) for to, way in _WAYS.items()}
                for load in loads.values():
                    await load.repeat(0.6)  # it pays for what a worker sets up once
                alone = await watch.during(asyncio.sleep(0.5))
                yield f"{name}, guard {guard}. Without the request: {alone.stretch * 1000:.0f} ms, {_gap(alone.gap)}"
                before = processes.peak_memory_bytes(gateway.pid)
                for way, load in loads.items():
                    runs = [await _converse(watch, load, large, next(sessions)) for _ in range(tries)]
                    for heat, pauses in zip(("cold", "warm"), zip(*runs, strict=True), strict=True):
                        stretch, gap = map(median, zip(*pauses, strict=True))
                        yield Figure(f"  {way}, {heat}", stretch * 1000, Goal(most=50), _gap(gap))
                peak = processes.peak_memory_bytes(gateway.pid)
            yield Figure("  growth of the peak memory, MB", round((peak - before) / 1e6), NO_GOAL)


async def _converse(watch: Watch, load: Load, large: LargeRequest, session: int) -> tuple[Pause, Pause]:
    """The pause for a conversation's first request, and the worst for those that follow."""
    pauses = []
    for steps in range(_FIRST_STEPS, _FIRST_STEPS + _WARM_REQUESTS + 1):
        body = large.request(steps, session, f"via-{load.workload.provider}")
        # In a thread, so that sending it delays the reading of the streams as little as may be.
        pauses.append(await watch.during(asyncio.to_thread(_send, load, body, steps)))
    return pauses[0], Pause(*map(max, zip(*pauses[1:], strict=True)))


def _send(load: Load, body: bytes, serial: int) -> None:
    async def send() -> None:
        with closing(Connection(load.server.port)) as connection:
            await load.send(connection, body, serial)

    asyncio.run(send())


def _gap(seconds: float) -> str:
    return f"longest gap {seconds * 1000:.0f} ms"

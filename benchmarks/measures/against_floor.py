"""The gateway's CPU time and memory, as ratios to the floor's."""

import asyncio

from benchmarks.figures import Goal, ratio
from benchmarks.holding import hold as hold_streams
from benchmarks.load import Load
from benchmarks.measures.trial import Findings, Trial
from benchmarks.orders import Order
from benchmarks.rounds import cpu_per_request, in_rounds
from benchmarks.servers import Floor, Gateway
from benchmarks.workloads import AGENT_REPLY, SMALL, STALLED_REPLY, Workload, question
from benchmarks.workloads import agent as agent_request


async def small(trial: Trial) -> Findings:
    """1 KB, chat to chat, not streamed"""
    yield ratio("CPU per request, to the floor's", *await _cpu(trial, SMALL), "ms", Goal(most=1.7))


async def small_x(trial: Trial) -> Findings:
    """1 KB, messages to chat, not streamed"""
    workload = question("messages", SMALL.order, stream=False)
    yield ratio("CPU per request, to the floor's", *await _cpu(trial, workload), "ms", Goal(most=1.7))


async def agent(trial: Trial) -> Findings:
    """150 KB with 20 tools and 40 calls, messages to chat; 200 deltas back"""
    workload = agent_request("messages", "chat", AGENT_REPLY)
    yield ratio("CPU per request, to the floor's", *await _cpu(trial, workload), "ms", Goal(most=1.3))


async def agent_pass(trial: Trial) -> Findings:
    """150 KB with 20 tools and 40 calls, messages passed through; 200 deltas back"""
    workload = agent_request("messages", "messages", AGENT_REPLY)
    yield ratio("CPU per request, to the floor's", *await _cpu(trial, workload), "ms", Goal(most=1.7))


async def tokens(trial: Trial) -> Findings:
    """2,000 deltas in one burst, messages to chat"""
    order = Order(2000)
    ours, theirs = await _cpu(trial, question("messages", order))
    yield ratio("CPU per delta, to the floor's", ours / order.deltas, theirs / order.deltas, "µs", Goal(most=1.25))


async def paced(trial: Trial) -> Findings:
    """100 streams at once, each of 250 deltas at 50 a second, messages to chat"""
    order, streams = Order(250, pause=20), trial.streams or 100

    async def turn(load: Load) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(streams):
                group.create_task(load.once())
                await asyncio.sleep(0.007)  # no divisor of the pause, so that the streams' deltas come apart

    with Gateway(trial.provider) as gateway, Floor(trial.provider) as floor:
        for server in (gateway, floor):
            await trial.load(server, question("messages", Order(20))).repeat(trial.seconds / 12)
        loads = [trial.load(server, question("messages", order)) for server in (gateway, floor)]
        ours, theirs = await in_rounds(loads, max(1, round(trial.seconds * 2 / 3)), turn)
    yield ratio("CPU per delta, to the floor's", ours / order.deltas, theirs / order.deltas, "µs", Goal(most=1.25))


async def hold(trial: Trial) -> Findings:
    """1,000 streams that stall after three deltas, messages to chat"""
    workload, streams = question("messages", STALLED_REPLY), trial.streams or 1000
    with Gateway(trial.provider) as gateway, Floor(trial.provider) as floor:
        ours = await hold_streams(trial.load(gateway, workload), trial.provider, streams)
        theirs = await hold_streams(trial.load(floor, workload), trial.provider, streams)
    yield ratio("memory per stream, to the floor's", ours.bytes_each, theirs.bytes_each, "KiB", Goal(most=1.25))


async def idle(trial: Trial) -> Findings:
    """a server that has just started"""
    with Gateway(trial.provider) as gateway, Floor(trial.provider) as floor:
        yield ratio("memory, to the floor's", gateway.memory_bytes(), floor.memory_bytes(), "MiB", Goal(most=2))
        await cpu_per_request([trial.load(gateway, SMALL), trial.load(floor, SMALL)], trial.seconds / 12)
        yield ratio("the same after some requests", gateway.memory_bytes(), floor.memory_bytes(), "MiB", Goal(most=2))


async def _cpu(trial: Trial, workload: Workload) -> tuple[float, float]:
    with Gateway(trial.provider) as gateway, Floor(trial.provider) as floor:
        ours, theirs = await cpu_per_request(
            [trial.load(gateway, workload), trial.load(floor, workload)], trial.seconds
        )
    return ours, theirs

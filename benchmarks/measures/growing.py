"""What the turns of a long conversation cost, as ratios to the floor's CPU time for the same requests."""

from collections.abc import Hashable, Sequence
from contextlib import closing
from itertools import count, groupby

from benchmarks.figures import NO_GOAL, Goal, ratio
from benchmarks.growing_conversation import GrowingConversation
from benchmarks.load import Connection, Load
from benchmarks.measures.trial import Findings, Trial
from benchmarks.rounds import CpuMeter
from benchmarks.servers import Floor, Gateway
from benchmarks.workloads import AGENT_REPLY, Workload

_SIZES = {"50 KB": 50_000, "150 KB": 150_000, "500 KB": 500_000, "1.5 MB": 1_500_000}
_WAYS = {"messages": "passed through", "chat": "converted"}
_GOALS = {
    ("warm", "messages", "150 KB"): Goal(most=1.7),
    ("warm", "messages", "1.5 MB"): Goal(most=1.5),
    ("warm", "chat", "150 KB"): Goal(most=1.3),
    ("warm", "chat", "1.5 MB"): Goal(most=1),
}
#: So many requests in a row stand for a size. The gateway's memo grows on every third at the latest.
_NEAREST = 12
_BETWEEN = "between the sizes"


async def growing(trial: Trial) -> Findings:
    """an agent's conversation that grows from 20 KB to 1.5 MB, in messages; 200 deltas back"""
    conversation = GrowingConversation(AGENT_REPLY, max(_SIZES.values()) + 35_000)
    sizes, rounds = conversation.sizes, max(1, round(trial.seconds * 5 / 3))
    names = [_BETWEEN] * len(sizes)
    for name, size in _SIZES.items():
        for step in sorted(range(len(sizes)), key=lambda step: abs(sizes[step] - size))[:_NEAREST]:
            names[step] = name
    stretches = [(name, list(steps)) for name, steps in groupby(range(len(sizes)), names.__getitem__)]
    yield f"{len(sizes)} requests, of {sizes[0] / 1000:.0f} to {sizes[-1] / 1000:,.0f} KB"

    for provider, way in _WAYS.items():
        with Gateway(trial.provider) as gateway, Floor(trial.provider) as floor:
            loads = [trial.load(server, Workload("messages", provider, AGENT_REPLY)) for server in (gateway, floor)]
            spent = await _replay(conversation, stretches, loads, rounds)
        for heat in ("warm", "cold"):
            for name in _SIZES:
                ours, theirs = (spent[load, heat, name] / rounds / names.count(name) for load in loads)
                yield ratio(f"{way}, {heat}, {name}", ours, theirs, "ms", _GOALS.get((heat, provider, name), NO_GOAL))
        ours, theirs = (sum(spent[load, "warm", name] for name in set(names)) / rounds for load in loads)
        yield ratio(f"{way}, the whole conversation", ours, theirs, "ms", NO_GOAL)


async def _replay(
    conversation: GrowingConversation, stretches: list[tuple[str, list[int]]], loads: Sequence[Load], rounds: int
) -> dict[Hashable, float]:
    """The CPU seconds by load, heat and the name of a stretch. The servers take turns at each stretch."""
    meter, sessions = CpuMeter(), count()

    async def send(heat: str, name: str, requests: list[tuple[int, int]], order: Sequence[Load]) -> None:
        for load in order:
            with closing(Connection(load.server.port)) as connection:
                meter.switch(load.server, (load, heat, name))
                for step, session in requests:
                    body = conversation.request(step, session, f"via-{load.workload.provider}")
                    await load.send(connection, body, step)

    session = next(sessions)
    await send("warming up", "", [(step, session) for step in range(len(conversation.sizes))], loads)
    await meter.settle()
    for number in range(rounds):
        session, order = next(sessions), loads[::-1] if number % 2 else loads
        for name, steps in stretches:
            await send("warm", name, [(step, session) for step in steps], order)
    await meter.settle()
    for number in range(rounds):
        for name, steps in stretches:
            if name != _BETWEEN:
                order = loads[::-1] if number % 2 else loads
                await send("cold", name, [(step, next(sessions)) for step in steps], order)
    await meter.settle()
    return meter.spent

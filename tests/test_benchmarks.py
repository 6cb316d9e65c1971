"""The benchmark runs, and its checks can fail. No figure of speed or memory is judged here."""

import asyncio
import json
import re
import subprocess
import sys
from contextlib import closing
from itertools import pairwise
from math import nan
from pathlib import Path

import pytest

from benchmarks.checking import fault_in
from benchmarks.dialects import DIALECTS
from benchmarks.figures import Figure, Goal
from benchmarks.framing import Unchunker, chunk
from benchmarks.growing_conversation import GrowingConversation
from benchmarks.load import Connection
from benchmarks.measures.trial import Trial
from benchmarks.orders import Order, prose
from benchmarks.running import run
from benchmarks.servers import Floor, MockProvider
from benchmarks.workloads import Workload, question

linux = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux")


def bench(*arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


@pytest.fixture(scope="module")
def provider():
    with MockProvider() as provider:
        yield provider


@linux
def test_a_very_short_run_gets_only_right_replies_and_judges_each_figure():
    done = bench("agent", "hold", "pairs", "--generated", "--seconds=0.01", "--streams=10")
    assert re.findall(r"were right, and (\d+) failed", done.stdout) == ["0"] * 3, done.stdout + done.stderr
    verdicts = re.findall(r"at most [\d.]+ +(met|MISSED)", done.stdout)
    assert len(verdicts) == 3
    assert done.returncode == ("MISSED" in verdicts)
    assert len(re.findall(r"generated, \w+(?: +\d+\.\d\d){4} +1[45]\d KB", done.stdout)) == 4


@linux
@pytest.mark.parametrize("target", ["messages", "chat"])
def test_the_floor_relays_every_part_of_a_growing_conversation(provider, target):
    conversation, trial = GrowingConversation(Order(5), 100_000), Trial(provider, seconds=0)
    bodies = [conversation.request(step, 1, f"via-{target}") for step in range(len(conversation.sizes))]

    async def send_all(load):
        with closing(Connection(load.server.port)) as connection:
            for step, body in enumerate(bodies):
                await load.send(connection, body, step)

    with Floor(provider) as floor:
        asyncio.run(send_all(trial.load(floor, Workload("messages", target, Order(5)))))
    assert (trial.outcomes.right, trial.outcomes.faults) == (len(bodies), {})
    for earlier, later in pairwise(json.loads(body)["messages"] for body in bodies):
        assert earlier[-1]["content"][-1].pop("cache_control")
        assert later[:-2] == earlier


def test_an_unknown_name_is_refused_with_the_known_ones():
    done = bench("smal")
    assert done.returncode == 2
    assert "smal is not a measure. Choose from: small, small-x" in done.stderr


@linux
@pytest.mark.parametrize(("expected", "passes"), [("chat", True), ("gemini", False)])
def test_a_reply_from_the_wrong_dialect_is_counted_and_fails_the_measure(provider, expected, passes):
    async def direct(trial):
        await trial.load(provider, question("chat", Order(5), expected)).once()
        yield Figure("anything", 1, Goal(most=2))

    trial = Trial(provider, seconds=0)
    assert asyncio.run(run("direct", direct, trial)) is passes
    assert (trial.outcomes.right, trial.outcomes.faults.total()) == (passes, not passes)


@pytest.mark.parametrize("name", DIALECTS)
@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda events: events, None),
        (lambda events: events[:-1], "last event"),
        (lambda events: [b"".join(events)[:-1]], "last event"),
        (lambda events: [event for event in events if b'" the"' not in event], "the text is wrong"),
        (lambda events: [event.replace(b"mine", b"your") for event in events], "another request's"),
        (lambda events: [event.replace(b":731", b":730") for event in events], "730 tokens in"),
        (lambda events: [re.sub(rb'(_tokens|Count)":5', rb'\1":4', event) for event in events], "4 out"),
        (lambda events: [re.sub(rb'"(stop|STOP|end_turn|completed)"', b'"cut"', e) for e in events], "stop reason"),
        (lambda events: [b'data: {"error": {"message": "no"}}\n\n', *events], "holds an error"),
        (lambda events: [b"data: {\n\n", *events], "malformed"),
    ],
)
def test_a_damaged_stream_is_a_fault(name, damage, fault):
    dialect, texts = DIALECTS[name], ["mine", *prose(5)]
    events = [*dialect.opening(), *map(dialect.delta, texts, range(5)), *dialect.ending("".join(texts), 5)]
    found = fault_in(b"".join(damage(events)), question(name, Order(5)), "mine")
    assert fault in found if fault else found is None


@pytest.mark.parametrize(("value", "missed"), [(0.84, True), (0.85, False), (1.15, False), (1.16, True), (nan, True)])
def test_a_figure_outside_its_goal_or_not_measured_is_a_miss(value, missed):
    assert Figure("ratio", value, Goal(0.85, 1.15)).missed is missed


def test_chunks_are_read_wherever_they_are_split():
    wire = chunk(b"one\r\n") + chunk(b"x" * 20) + chunk(b"")
    for cut in range(len(wire)):
        chunks = Unchunker()
        first, ended_early = chunks.feed(wire[:cut]), chunks.ended
        assert (first + chunks.feed(wire[cut:]), ended_early, chunks.ended) == (b"one\r\n" + b"x" * 20, False, True)

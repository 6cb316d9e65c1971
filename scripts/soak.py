"""Runs mixed traffic, hang-ups and faults through one worker, and fails if what it holds keeps growing. Linux only."""

import argparse
import json
import os
import random
import signal
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

import requests

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support import memo_watch, traffic
from tests.support.answers import DIALECTS, Say, stream_error
from tests.support.gateway import KEY, ROOT, Gateway, hello, wait_for
from tests.support.streams import dial, ended_properly, halves
from tests.support.upstream import CUT, RESET, STALL, Received, Reply, Upstream, json_reply
from tests.support.workers import worker_ids

#: What the provider or the client does, and how often. The provider is told by the model's name.
KINDS = {"good": 20, "slow": 10, "large": 3, "cut": 5, "reset": 5, "stall": 3, "refuse": 5, "garbage": 3, "error": 4}
KINDS |= {"leave": 10, "half-sent": 2}
#: A numbered request of `traffic`, which its client reads to the end or leaves.
KINDS |= {"numbered": 65, "numbered-leave": 5}
WHOLE = ("good", "slow", "large")
#: How far the last third of the samples may lie above the middle third.
ALLOWED = {"memory_mb": 3, "descriptors": 8, "greenlets": 2, "objects": 2000}
ROUNDS, CLIENTS = 12, 64
#: The seconds of silence after which the gateway gives up on a provider or a client. Both are threads of this process,
#: which a busy machine holds up for seconds. With no retries, one such timeout beside a planned break loses an answer.
SILENCE = 8


def provide(providers: traffic.Providers, received: Received) -> Reply:
    if traffic.MARK.search(received.path.encode() + received.data):
        return providers(received)
    kind = next(kind for kind in KINDS if f"soak-{kind}" in received.path or f"soak-{kind}".encode() in received.data)
    if kind == "refuse":
        return json_reply({"error": {"message": "Overloaded"}}, 503)
    if kind in WHOLE and not (kind == "slow" and received.stream):
        return Say()(received)
    first, rest = halves(received.dialect)
    endings = {"slow": [0.5, *rest], "cut": [CUT], "reset": [RESET], "garbage": [b"data: {]\n\n"]}
    endings["error"] = [stream_error(received.dialect)]
    return Reply([*first, *endings.get(kind, [STALL])])


def call(gateway: Gateway, kind: str, client: str, provider: str, stream: bool) -> str:
    """The kind, or what was wrong with the answer."""
    if kind == "leave":
        with dial(gateway, client, f"{provider}:soak-leave", stream):
            time.sleep(0.1)
        return kind
    path, body = hello(client, f"{provider}:soak-{kind}", stream)
    if kind == "half-sent":
        with send(gateway, path, b"{", 99) as connection:
            return kind if b" 408 " in connection.recv(100) else "wrong: no 408"
    text = "word " * 40_000 if kind == "large" else "Hello"
    response = gateway.post(path, json.dumps(body).replace("Hello", f"{text} {os.urandom(8).hex()}").encode())
    whole = response.ok and (not stream or ended_properly(client, response.content))
    return kind if whole == (kind in WHOLE) else explain(gateway, kind, response)


def ask(gateway: Gateway, kind: str, number: int, answers: list[traffic.Answer]) -> str:
    """The same for a numbered request. One break must cost the answer only in a stream without recovery."""
    question = traffic.Question(number)
    path, data = question.request()
    if kind == "numbered-leave":
        with send(gateway, path, data):
            time.sleep(random.Random(number).uniform(0.01, 0.06))
        return kind
    response = gateway.post(path, data)
    answer = traffic.Answer.of(question, response.status_code, response.headers["X-Request-ID"], response.content)
    answers.append(answer)
    may_fail = question.always_breaks or (question.breaks and question.stream and question.mode == "off")
    return kind if answer.looks_whole or may_fail else explain(gateway, f"{answer} of {question.route}", response)


def explain(gateway: Gateway, what: str, response: requests.Response) -> str:
    """An unexpected outcome, with the end of the reply and the request's record, which has its attempts."""
    record = json.dumps(gateway.record(response))
    return f"wrong: {what} gave {response.status_code}, ending in {response.content[-300:]!r}. Its record: {record}"


def send(gateway: Gateway, path: str, data: bytes, length: int = 0) -> socket.socket:
    """Sends a request on a bare socket. `length` is what it claims to have, if that is more."""
    connection = socket.create_connection(("127.0.0.1", gateway.port), timeout=30)
    head = f"POST {path} HTTP/1.1\r\nHost: gateway\r\nX-Gateway-Key: {KEY}\r\nContent-Length: {length or len(data)}"
    connection.sendall(f"{head}\r\n\r\n".encode() + data)
    return connection


def census(gateway: Gateway) -> dict[str, float]:
    file = gateway.home / "census.json"
    file.unlink(missing_ok=True)
    (worker,) = worker_ids(gateway)  # a second one would mean that the first had died
    os.kill(worker, signal.SIGUSR2)
    wait_for(file.exists)
    return dict(json.loads(file.read_text()))


def soak(gateway: Gateway, providers: traffic.Providers, seconds: float, rate: float, seed: int) -> bool:
    """Each round ends in a pause, so that every sample is of a worker with no open request."""
    chance, outcomes, samples = random.Random(seed), Counter[str](), []
    began, numbers, answers = time.monotonic(), count(), []
    for _ in range(ROUNDS):
        with ThreadPoolExecutor(CLIENTS) as pool:
            calls, until = [], time.monotonic() + seconds / ROUNDS
            while time.monotonic() < until:
                (kind,) = chance.choices(list(KINDS), list(KINDS.values()))
                if kind.startswith("numbered"):
                    calls.append(pool.submit(ask, gateway, kind, next(numbers), answers))
                else:
                    pair = chance.choices(DIALECTS, k=2)
                    calls.append(pool.submit(call, gateway, kind, *pair, chance.random() < 0.7))
                time.sleep(1 / rate)
        outcomes.update(one.result() for one in calls)
        time.sleep(0.2)
        samples.append(census(gateway))
        print(json.dumps({"seconds": round(time.monotonic() - began), "requests": outcomes.total(), **samples[-1]}))
    middle, last = samples[ROUNDS // 3 : -ROUNDS // 3], samples[-ROUNDS // 3 :]
    growth = {
        name: round(statistics.median(s[name] for s in last) - statistics.median(s[name] for s in middle), 1)
        for name in ALLOWED
    }
    records = traffic.exported_records(gateway)
    uses, wrong = traffic.judge(answers, records, providers, memo_watch.memo_events(gateway))
    expected = {kind: outcomes[kind] for kind in KINDS}
    wrong |= {
        "unexpected outcomes": [name for name in outcomes.elements() if name not in KINDS],
        "counts of records that differ from the requests": [len(records)] * (len(records) != outcomes.total()),
        "faults of the gateway's own": traffic.own_faults(gateway),
        "measures that kept growing": [name for name in ALLOWED if growth[name] > ALLOWED[name]],
    }
    return not traffic.report({"outcomes": expected, "records": len(records), **uses, "growth": growth}, wrong)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=1200, help="seconds (default: 1200)")
    parser.add_argument("--rate", type=float, default=15, help="requests a second (default: 15)")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Upstream() as upstream:
        providers = traffic.Providers(endings=[[STALL]])
        upstream.default, upstream.requests = partial(provide, providers), deque(maxlen=1)
        server = {"idle_timeout": SILENCE, "client_timeout": SILENCE, "keep_alive_interval": 0.3}
        gateway = Gateway(folder, flags=["-c", str(ROOT / "scripts" / "soak_census.py")])
        with gateway.configure(**traffic.settings_for(upstream, **server)):
            return 0 if soak(gateway, providers, options.duration, options.rate, options.seed) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Sends mixed requests through nginx to two gateways while their parts fail, then holds the books against the answers.

Run it from the checkout, after scripts/install-servers: python -m scripts.faults [REQUESTS]
"""

import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle

import psycopg
import requests

from tests.support import memo_watch, traffic
from tests.support.cluster import Cluster
from tests.support.gateway import KEY, wait_for
from tests.support.servers import Postgres, Valkey, query
from tests.support.upstream import RESET, Reply, Upstream, json_reply
from tests.support.workers import worker_ids

CLIENTS, WORKERS = 12, 2
#: Each fault lasts for this many requests, or for a tenth of a short run.
SPELL = 250


class Providers(traffic.Providers):
    """While they are down, no model answers."""

    down = False

    def __call__(self, received):
        reply = super().__call__(received)
        if self.down and received.method == "POST":
            return random.choice([Reply([], before=[RESET]), json_reply({"error": {"message": "Down"}}, 503)])
        return reply


def ask(session, nginx, keys, number):
    question, leaves = traffic.Question(number), random.Random(-number).random() < 0.02
    path, data = question.request()
    (key,) = random.Random(question.conversation).choices([KEY, keys[0], keys[-1]], [2, 2, 1])
    headers = {"X-Gateway-Key": key, "Content-Type": "application/json"}
    options = {"headers": headers, "verify": nginx.ca_file, "stream": True, "timeout": 60}
    status, request_id, body = 0, "", b""
    with suppress(requests.RequestException), session.post(nginx.url + path, data, **options) as response:
        status, request_id = response.status_code, response.headers.get("X-Request-ID", "")
        for chunk in response.iter_content(None):
            body += chunk
            if leaves:
                break
    return traffic.Answer.of(question, status, request_id, body)


class Run:
    def __init__(self, count, cluster, postgres, valkey, providers):
        self.count, self.answers, self.done = count, [], Counter()
        self._cluster, self._postgres, self._valkey, self._providers = cluster, postgres, valkey, providers
        self._spell = max(min(SPELL, count // 10), CLIENTS)
        self._turns = threading.Semaphore(0)
        self._released = 0
        self._killed, self._keys = set(), []

    def go(self):
        wait_for(self._make_key)
        numbers = iter(range(self.count))

        def client():
            with requests.Session() as session:
                session.trust_env = False
                for number in numbers:
                    self._turns.acquire()
                    self.answers.append(ask(session, self._cluster.nginx, self._keys, number))

        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(client) for _ in range(CLIENTS)]
            faults = cycle(
                [self._kill, self._stop_database, self._stop_valkey, self._stop_providers, self._lock, self._all]
            )
            try:
                while self._released < self.count:
                    self._make_key()
                    (fault := next(faults))()
                    self.done[fault.__name__.strip("_")] += 1
                    self._let_pass(self._spell // 4)
            finally:
                self._turns.release(self.count)
        for one in clients:
            one.result()

    def _make_key(self):
        """Clients use it at once, so the next fault may come before every host has heard of it."""
        terms = {"name": os.urandom(8).hex(), "requests_per_minute": 10**6, "budget": 10**8}
        if made := self._cluster.nginx.post("/api/v1/keys", terms):
            self._keys.append(made.json()["data"]["key"])
        return made

    def _let_pass(self, count):
        """Returns while the last of them are under way, so that the next fault meets open requests."""
        self._released += count
        self._turns.release(count)
        wait_for(lambda: len(self.answers) >= min(self._released, self.count) - CLIENTS, 120)

    def _kill(self):
        for host in self._cluster.hosts:
            self._let_pass(self._spell // 2)
            victim = wait_for(lambda host=host: [pid for pid in worker_ids(host) if pid not in self._killed])[0]
            os.kill(victim, signal.SIGKILL)
            self._killed.add(victim)
            self.done["workers_killed"] += 1

    def _without(self, *servers, meanwhile=None):
        for server in servers:
            server.stop()
        meanwhile() if meanwhile else self._let_pass(self._spell)
        for server in servers:
            server.start()

    def _stop_database(self):
        self._without(self._postgres)

    def _stop_valkey(self):
        self._without(self._valkey)

    def _all(self):
        self._without(self._postgres, self._valkey, meanwhile=self._kill)

    def _stop_providers(self):
        self._providers.down = True
        self._let_pass(self._spell // 4)
        self._providers.down = False

    def _lock(self):
        with psycopg.connect(self._cluster.database_url) as connection:
            connection.execute("LOCK TABLE bookmark, record")
            self._let_pass(self._spell)


def judge(run, cluster, providers):
    """The figures, and what is wrong with them."""
    for host in cluster.hosts:
        host.command("logs", "--limit", "1")  # takes in the journal, as the host's next request would
    records = traffic.exported_records(cluster.hosts[0])
    (summed,) = query(cluster.database_url, "SELECT SUM(requests), SUM(input_tokens) FROM total WHERE level = 0")
    charged = sum(charge["usage"]["input_tokens"] for record in records.values() for charge in record["charges"])
    whole = [answer for answer in run.answers if answer.looks_whole]
    uses, wrong = traffic.judge(run.answers, records, providers, memo_watch.memo_events(*cluster.hosts))
    wrong |= {
        "totals that differ from the records": [(summed, charged)] * (summed != (len(records), charged)),
        "faults of the gateway's own": traffic.own_faults(*cluster.hosts),
        "valid keys that were refused": [one for one in run.answers if one.status == 401],
        "runs with under two thirds answered": [len(whole)] * (len(whole) < run.count * 2 / 3),
    }
    statuses = Counter(answer.status for answer in run.answers if not answer.looks_whole)
    figures = {"requests": len(run.answers), "whole": len(whole), "records": len(records)}
    return figures | {"others by status": dict(statuses), "faults": dict(run.done)} | uses, wrong


def main(count):
    began, providers = time.monotonic(), Providers()
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres, Valkey() as valkey, Upstream() as upstream:
        upstream.default, upstream.requests = providers, deque(maxlen=1)
        tables = traffic.settings_for(upstream)
        with Cluster(folder, postgres, valkey, tables, WORKERS, memo_watch.FLAGS) as cluster:
            (run := Run(count, cluster, postgres, valkey, providers)).go()
            figures, wrong = judge(run, cluster, providers)
    return traffic.report(figures | {"seconds": round(time.monotonic() - began)}, wrong)


if __name__ == "__main__":
    given = sys.argv[1] if sys.argv[1:] else "10000"
    sys.exit(main(int(given)) if given.isdecimal() and int(given) >= 400 else "Give a number of requests, from 400.")

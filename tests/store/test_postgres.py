"""The store in PostgreSQL: its tables, its pool, what it refuses, and its absence."""

import os
import random
import signal
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from gateway.admin.first_run import adopt_environment
from gateway.admin.usage import usage_report
from gateway.cluster.monitor import ClusterMonitor
from gateway.diagnostics.bundle import write_bundle
from gateway.diagnostics.checks import examine
from gateway.installation import Installation
from gateway.settings.backends import open_sqlite, open_store, open_valkey
from gateway.settings.file import StaleEdit
from gateway.settings.home import Home
from gateway.settings.secrets import Secrets
from gateway.store.errors import StoreError
from gateway.store.postgres import Postgres, _Connection
from gateway.store.sql import transaction
from gateway.usage.record import MAX_NAME_LENGTH
from tests.support.gateway import ROOT
from tests.support.records import record
from tests.support.servers import PASSWORD, query


@pytest.fixture
def url(postgres, monkeypatch):
    monkeypatch.setenv("GATEWAY_DATABASE_URL", url := postgres.new_database())
    return url


@pytest.fixture
def here(url, tmp_path):
    return Installation(Home(tmp_path / "one"))


def backend(database):
    with transaction(database) as sql:
        return sql.run("SELECT pg_backend_pid()").fetchone()[0]


def test_hosts_that_start_together_make_the_same_tables_as_sqlite_has(url, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        hosts = list(pool.map(lambda name: Installation(Home(tmp_path / name)), "abcd"))

    def shape(database):
        with database.connection_context():
            return {
                table: {(column.name, column.null, column.primary_key) for column in database.get_columns(table)}
                for table in database.get_tables()
            }

    assert not any(host.home.database.exists() or host.home.settings.exists() for host in hosts)
    assert shape(hosts[0].open_store()) == shape(open_sqlite(hosts[0].home))


def test_a_newer_store_is_refused_untouched(here, url):
    query(url, "UPDATE schema_migration SET name = '9999_from_the_future' WHERE name LIKE '%_settings'")
    before = query(url, "SELECT * FROM schema_migration")

    with pytest.raises(StoreError, match=r"newer gatewayctl\. Upgrade"):
        backend(Postgres(f"{url}?application_name=another-process"))

    assert query(url, "SELECT * FROM schema_migration") == before


def test_connections_are_reused_and_one_that_the_server_closed_is_replaced(here, postgres):
    first = backend(here.open_store())
    assert backend(here.open_store()) == first

    postgres.stop()
    with pytest.raises(StoreError, match="out of reach") as caught:
        backend(here.open_store())
    postgres.start()

    assert backend(here.open_store()) != first
    assert PASSWORD not in str(caught.value)


def test_a_worker_starts_from_its_copy_at_whichever_statement_the_server_goes(here, url, monkeypatch):
    def start():
        adopt_environment(here.home)
        return ClusterMonitor(Installation(here.home).home).standing()["database"]

    start()
    wait, left = _Connection.wait, 0

    def wait_or_lose_the_server(connection, *arguments, **options):
        nonlocal left
        if (left := left - 1) < 0 and not connection.closed:
            query(url, f"SELECT pg_terminate_backend({connection.pgconn.backend_pid}, 5000)")
        return wait(connection, *arguments, **options)

    monkeypatch.setattr(_Connection, "wait", wait_or_lose_the_server)
    for statements in count():
        left, here.open_store()._pool.migrated = statements, False  # as in a new process
        if start() == "up":
            break
    assert statements > 5


def test_a_frozen_server_is_given_up_on(here, monkeypatch):
    with transaction(here.open_store()) as sql:
        [process] = sql.run("SELECT pg_backend_pid()").fetchone()
        monkeypatch.setattr("gateway.store.postgres.MAX_WAIT", 0.3)  # for the connection's next use

    os.kill(process, signal.SIGSTOP)
    try:
        with pytest.raises(StoreError, match="no answer"):
            backend(here.open_store())
    finally:
        os.kill(process, signal.SIGCONT)


def test_a_query_yields_to_other_greenlets(url):
    """The first can only get the lock's answer if the second runs while it waits."""
    steps = [
        "from gevent import monkey, spawn; monkey.patch_all()",
        "import sys; from gateway.store.postgres import Postgres",
        "holder, waiter = Postgres(sys.argv[1]), Postgres(sys.argv[1]); holder.connect(); waiter.connect()",
        "holder.execute_sql('SELECT pg_advisory_lock(1)')",
        "spawn(holder.connection().execute, 'SELECT pg_advisory_unlock(1)')",
        "waiter.execute_sql('SELECT pg_advisory_lock(1)')",
    ]
    subprocess.run([sys.executable, "-c", "\n".join(steps), url], cwd=ROOT, check=True)


def test_text_is_made_safe_and_a_refused_row_takes_no_other_with_it(here):
    books, dice = here.open_record_store(), random.Random(1)
    longest = "".join(chr(dice.randrange(0x20000, 0x2A000)) for _ in range(MAX_NAME_LENGTH))
    records = [record(f"r{number}") for number in range(6)]
    records[1].error, records[2].http_status = "a\0b", 2**40
    records[3].model = records[3].client = longest
    for one in records:
        here.journal.append(one)
    here.journal.rotate()

    (kept,) = books.catch_up(include_open=False)

    assert {one.id for one in books.latest(9)} == {"r0", "r1", "r3", "r4", "r5"}
    assert (books.find("r1").error, books.find("\0\ud83d")) == ("a\ufffdb", None)
    assert (usage_report(books)["total"]["requests"], b'"r2"' in kept.read_bytes()) == (5, True)


def test_edits_through_several_hosts_lose_nothing(here, tmp_path):
    def edit(number):
        with Installation(Home(tmp_path / str(number))).settings.edit() as document:
            document.setdefault("routes", {})[f"m{number}"] = "echo:echo"

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(edit, range(6)))

    assert sorted(here.settings.document()["routes"]) == [f"m{number}" for number in range(6)]


def test_an_edit_over_a_document_that_was_replaced_is_refused_and_not_audited(here, url):
    with pytest.raises(StaleEdit), here.settings.edit() as document:
        document["routes"] = {"m": "echo:echo"}
        query(url, "UPDATE settings SET version = 'restored'")

    assert (here.settings.document(), query(url, "SELECT * FROM audit")) == ({}, [])


def test_stored_keys_need_the_secret_that_the_hosts_share(here, tmp_path, monkeypatch):
    with pytest.raises(StoreError, match="Set GATEWAY_SECRET_KEY on each"):
        Secrets(here.home).put({"a": "dummy-key"}, ())
    monkeypatch.setenv("GATEWAY_SECRET_KEY", "shared")
    Secrets(here.home).put({"a": "dummy-key"}, ())
    other = Secrets(Installation(Home(tmp_path / "other")).home)
    assert other.get("a") == "dummy-key"

    monkeypatch.setenv("GATEWAY_SECRET_KEY", "another")

    with pytest.raises(StoreError, match="GATEWAY_SECRET_KEY does not decrypt"):
        other.get("a")


@pytest.mark.parametrize("scheme", ["postgresql", "redis"])
@pytest.mark.parametrize(
    "form",
    [
        "{scheme}://gateway:hunter2@127.0.0.1:{port}/0",
        "{scheme}://gateway:x@hunter2@127.0.0.1:{port}/0",
        "{scheme}://gateway:hunter2/x@127.0.0.1:{port}/0",
        "{scheme}://gateway:[hunter2@127.0.0.1:{port}/0",
        "{scheme}://gateway:hunter2%zz@127.0.0.1:{port}/0",
        "{scheme}://127.0.0.1:hunter2",
        "{scheme}://127.0.0.1:{port}/0?hunter2=1",
        "mysql://gateway:hunter2@127.0.0.1:{port}/0",
    ],
)
def test_no_error_quotes_a_password(postgres, valkey, tmp_path, monkeypatch, scheme, form):
    variable, server = ("GATEWAY_REDIS_URL", valkey) if scheme == "redis" else ("GATEWAY_DATABASE_URL", postgres)
    monkeypatch.setenv(variable, form.format(scheme=scheme, port=server.port))

    with pytest.raises(StoreError, match=variable) as caught:
        open_valkey().check() if scheme == "redis" else backend(open_store(Home(tmp_path)))

    assert "hunter2" not in str(caught.value)


def test_the_doctor_checks_the_servers_before_a_hosts_first_start(here, valkey, tmp_path, monkeypatch):
    monkeypatch.setenv("GATEWAY_REDIS_URL", valkey.url)
    monkeypatch.setenv("GATEWAY_SECRET_KEY", "the first host's")
    Secrets(here.home).put({"one": "sk-dummy"}, ())
    here.settings.replace(b'providers.deepseek.keys = ["secret:one"]')
    monkeypatch.setenv("GATEWAY_SECRET_KEY", "another")
    valkey.stop()

    results = {(one.check, one.result) for one in examine(Home(tmp_path / "new"), offline=True)}

    assert {("postgres", "problem"), ("valkey", "problem"), ("providers", "skipped")} <= results


def test_the_doctor_checks_both_servers_and_its_bundle_has_no_password(here, valkey, tmp_path, monkeypatch):
    monkeypatch.setenv("GATEWAY_REDIS_URL", valkey.url)
    here.open_record_store().save([record("req_in_postgres")])
    valkey.stop()

    findings = list(examine(here.home, offline=True))
    write_bundle(here.home, findings, tmp_path / "bundle.zip")

    results = {(one.check, one.result) for one in findings}
    assert {("settings", "ok"), ("postgres", "ok"), ("valkey", "problem")} <= results
    with zipfile.ZipFile(tmp_path / "bundle.zip") as bundle:
        text = b"".join(map(bundle.read, bundle.namelist())).decode()
    assert ("req_in_postgres" in text, PASSWORD in text + repr(findings)) == (True, False)


def test_one_host_loads_neither_servers_client(tmp_path):
    """peewee itself imports psycopg wherever that is installed."""
    code = "import sys, gateway.wsgi; print([*{'gateway.store.postgres', 'redis'} & sys.modules.keys()])"
    done = subprocess.run(
        [sys.executable, "-c", code], env={"GATEWAY_HOME": str(tmp_path)}, cwd=ROOT, stdout=subprocess.PIPE
    )

    assert done.stdout == b"[]\n"

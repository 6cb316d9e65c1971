"""Fixtures for every test: a real gateway for each file, and a scripted provider that is reset for each test."""

import gc
import os
import signal
import time
from unittest import mock

import gevent
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.support import outside
from tests.support.cases import cases
from tests.support.chains import Chain
from tests.support.gateway import Gateway, providers_at
from tests.support.mcp_server import mcp_server
from tests.support.servers import Postgres, Valkey
from tests.support.upstream import Upstream

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=cases(50),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, so its cases would depend on what ran before.
providers.is_local_module_file = lambda _: False

BASE_URLS = ("OPENAI_BASE_URL", "ANTHROPIC_BASE_URL")
for name in list(os.environ):
    is_a_providers = name.endswith(("_API_KEY", "_AUTH_TOKEN", "_API_BASE")) or name in BASE_URLS
    if name.lower().endswith("_proxy") or name.startswith("GATEWAY_") or is_a_providers:
        del os.environ[name]

# A run in the background or under nohup ignores these, and so would every child. A handler is not inherited.
for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)

#: A test that has one of these as a fixture, or as a parameter, is marked `outside` without saying so.
_OUTSIDE = {"postgres", "valkey", "browser"}
#: These mostly wait for deadlines, which is best done while the other workers are busy.
_WAITING = {"test_lifecycle.py"}
_QUICK = {"catalog", "dialects", "providers", "relay", "routing", "settings"}


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Two more than there are cores, since tests also wait for deadlines."""
    return min(os.cpu_count() + 2, 6)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """A pass of the collector over the SDKs and all tests would pause the scripted provider past short deadlines."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if _OUTSIDE & {*item.fixturenames, *(one for one in parameters if isinstance(one, str))}:
            item.add_marker("outside")
    # Files that are all about outside programs take longest, and would keep one worker busy after the others end.
    others = {item.path for item in items if not item.get_closest_marker("outside")}
    # Those that never wait go last, where they fill the time that is left.
    items.sort(
        key=lambda item: (
            item.path in others and item.path.name not in _WAITING,
            not _QUICK.isdisjoint(item.nodeid.split("/")[1:2]),
        )
    )


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Budgets and reports begin anew at midnight, so no test starts just before it. Its time-out begins afterwards."""
    for offset in (0, time.localtime().tm_gmtoff):
        if (left := -(time.time() + offset) % 86400) < 60:
            time.sleep(left + 2)
    with outside.allowed(item.config.option.markexpr != "not outside"):
        return (yield)


@pytest.fixture(autouse=True)
def _end_greenlets():
    """One that a test left in this process, such as a meter's renewal, would run again during a later test."""
    gevent.Greenlet.add_spawn_callback(note := (spawned := []).append)
    yield
    gevent.Greenlet.remove_spawn_callback(note)
    gevent.killall([one for one in spawned if one and one.parent is gevent.get_hub()], timeout=30)


@pytest.fixture(scope="module", autouse=True)
def _restore_the_process():
    """The gateway's code sets variables and puts off the collector, also when a test runs it in this process."""
    threshold = gc.get_threshold()
    with mock.patch.dict(os.environ):
        yield
    gc.set_threshold(*threshold)


@pytest.fixture(scope="session")
def _upstream():
    with Upstream() as upstream:
        yield upstream


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """The file's own gateway. Which files ran earlier differs from run to run, so none shares a worker or a home."""
    with Gateway(tmp_path_factory.mktemp("gateway")) as gateway:
        yield gateway


@pytest.fixture(scope="session")
def _mcp(tmp_path_factory):
    notes = tmp_path_factory.mktemp("mcp") / "notes"
    with mcp_server(notes) as url:
        yield url, notes


@pytest.fixture
def notes(_mcp):
    _mcp[1].write_text("")
    return lambda: _mcp[1].read_text().splitlines()


@pytest.fixture(scope="session")
def _postgres_server():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="module")
def _postgres(_postgres_server):
    """This process keeps a pool for each test's database, and those of several files would use up the connections."""
    yield _postgres_server
    _postgres_server.disconnect_all()


@pytest.fixture(scope="session")
def _valkey():
    with Valkey() as server:
        yield server


@pytest.fixture
def postgres(_postgres):
    """A test may leave it stopped."""
    return _postgres.start()


@pytest.fixture
def valkey(_valkey):
    """Empty. A test may leave it stopped."""
    with _valkey.start().client() as client:
        client.flushall()
    return _valkey


@pytest.fixture(params=["sqlite", "postgres"])
def either_store(request, monkeypatch):
    """Runs a test twice: the second time, every Installation in this process is on a new PostgreSQL database."""
    if request.param == "postgres":
        monkeypatch.setenv("GATEWAY_DATABASE_URL", request.getfixturevalue("postgres").new_database())
    return request.param


@pytest.fixture
def upstream(_upstream):
    _upstream.reset()
    return _upstream


@pytest.fixture
def gateway(running, upstream):
    """Has the providers messages, chat, responses and gemini, all at `upstream`. `configure` replaces them."""
    running.clear_log()
    return running.configure(providers=providers_at(upstream))


@pytest.fixture
def chain(gateway, upstream):
    return Chain(gateway, upstream)

"""How long a cooldown lasts."""

import time

import pytest

from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.relay.error_classes import ErrorClass
from gateway.relay.health import Health
from gateway.routing.candidates import Candidate
from gateway.store.state import SqliteState

CANDIDATE = Candidate(Target("a", "m", "chat"), "the-key")


@pytest.fixture
def health(tmp_path, monkeypatch):
    """Its clock stands still."""
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now)
    return Health(SqliteState(tmp_path / "state.db"))


def fail(health, probing=True, **headers):
    health.failed(CANDIDATE, ErrorClass.RATE, GatewayError(429, "Slow down.", headers=headers), probing)
    return round(health.cooldown(CANDIDATE).until - time.time())


def test_cooldowns_are_short_at_first_grow_to_a_cap_and_clear_on_success(health):
    assert [fail(health) for _ in range(8)] == [5, 10, 20, 40, 80, 160, 300, 300]
    health.succeeded(CANDIDATE)
    assert (health.cooldown(CANDIDATE), fail(health)) == (None, 5)


def test_a_reset_six_days_off_is_probed_after_five_minutes(health):
    assert fail(health, **{"retry-after": "518400"}) == 300


def test_requests_that_fail_together_count_once(health):
    assert [fail(health, probing=first) for first in (True, False, False)] == [5, 5, 5]


def test_one_request_probes_while_the_others_keep_away(health):
    health.failed(CANDIDATE, ErrorClass.MODEL, GatewayError(503, "Down.", headers={"retry-after": "0"}), True)
    assert health.cooldown(CANDIDATE) is None
    health.probe(CANDIDATE)
    assert health.cooldown(CANDIDATE) is not None


def test_a_cooldown_does_not_hold_the_key(health):
    fail(health)
    (scope,) = health.cooldowns()
    assert "the-key" not in scope

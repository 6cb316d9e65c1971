"""The guard does not search a conversation's old turns again, and still finds what a search of everything finds."""

import base64
import json
import random

import pytest

from gateway.dialects.wire import encode
from gateway.guard import stretches
from gateway.guard.masking import Guard, SecretFound
from gateway.guard.searching import Searcher
from gateway.guard.state import GuardState
from gateway.neutral.degradations import Degradations
from gateway.settings.guard import GuardSettings
from gateway.store import recent
from gateway.store.state import SqliteState
from tests.support.guarding import PASSWORD, PRIVATE_KEY, TOKEN

ROOM = 1 << 24
FORMS = (
    "{}", "it is {} now", "DB_PASSWORD={}\n", "postgres://app:{}@db/app", "ghp_{}", "Bearer {}", "--password {} ",
    "machine a.example.org login me password {}", "app:{}@tcp(db)/app", '{{"api_key": "{}"}}', "DB_PASSWORD=", "{}\\",
    "token:", "ends with a quote\"", "mysql -p{}", "sshpass -p ", "curl -d '", "' -u me:{}", "db:5432:app:me:{}",
    "-----BEGIN PRIVATE KEY-----\\", "\tp-{}",
)  # fmt: skip


@pytest.fixture(scope="module")
def shared_guard_state(tmp_path_factory):
    return GuardState(SqliteState(tmp_path_factory.mktemp("state") / "state.db"), lambda: b"secret")


@pytest.fixture
def guard_state(shared_guard_state):
    shared_guard_state.searched = stretches.StretchMemo()
    return shared_guard_state


@pytest.fixture
def searched(monkeypatch):
    """The size of each stretch that the built-in finders are run on."""
    sizes, recognize = [], Searcher.recognize
    monkeypatch.setattr(
        Searcher, "recognize", lambda self, data, *path: sizes.append(len(data)) or recognize(self, data, *path)
    )
    return sizes


def mask(guard_state, body, owner="key", room=ROOM):
    return Guard(GuardSettings(), guard_state, owner, memo_bytes=room).protect(encode(body), "mask")


def chat(*texts, turns=100):
    old = [f"Turn {number}. " + "word " * 600 for number in range(turns)]
    return {"messages": [{"role": "user", "content": text} for text in (*texts[:1], *old, *texts[1:])]}


def requests_of(chance):
    """A conversation that grows, is edited and goes back, with secrets in and out of the forms that give them away."""
    values = [f"Zq8{chance.randbytes(17).hex()}{odd}" for odd in ("", "", "", "", "/x", "é9")]

    def text():
        said = chance.choice(FORMS).format(chance.choice(values)) if chance.random() < 0.3 else "Plain."
        return "word " * chance.randrange(30) + (
            PRIVATE_KEY[: chance.randrange(400)] if chance.random() < 0.03 else said
        )

    def block():
        file = base64.b64encode(text().encode()).decode()
        return chance.choice([
            {"type": "text", "text": text()},
            {"type": "thinking", "thinking": text(), "signature": "c2lnbmVk"},
            {"type": "tool_use", "id": chance.choice(values), "input": {"password": text(), "rows": [text(), 1]}},
            {"arguments": json.dumps({"command": text()}).replace("/", "\\/")},
            {"type": "document", "source": {"type": "base64", "data": file}},
        ])  # fmt: skip

    field, turns = chance.choice(["messages", "input", "contents"]), []
    head = {"system": [block()], "tools": [{"name": "t", "description": text()} for _ in range(8)], "user": text()}
    order = chance.sample([*head, field], 4)
    for _ in range(25):
        turns += [{"role": "user", "content": [block() for _ in range(chance.randint(1, 3))]}]
        if (event := chance.random()) < 0.1:
            turns[chance.randrange(len(turns))] = chance.choice([{"content": text()}, text(), chance.randrange(999)])
        elif event < 0.15:
            del turns[chance.randint(1, len(turns)) :]
        elif event < 0.25:
            head["system"] = chance.choice([text(), [block()], []])
        body = head | {field: [*turns, {"content": text(), "cache_control": {"type": "ephemeral"}}]}
        yield encode({name: body[name] for name in order})


@pytest.mark.parametrize("seed", range(40))
def test_the_result_is_the_same_with_and_without_the_memo(guard_state, monkeypatch, seed):
    chance, owner = random.Random(seed), f"key {seed}"
    monkeypatch.setattr(stretches, "STRETCH_BYTES", chance.choice([1, 200, 1000]))
    if seed % 4 == 0:
        monkeypatch.setattr(stretches, "xxh3_64_intdigest", lambda _: 0)
    room = chance.choice([ROOM, ROOM, 30_000])
    guard_state.remember(owner, {f"Other{number}secret": "password" for number in range(chance.choice([0, 12]))})

    def outcome(data, settings, mode, memo_bytes):
        guard, noted = (
            Guard(settings, guard_state, owner, trusts_signed=seed % 2, memo_bytes=memo_bytes),
            Degradations(),
        )
        try:
            masked = guard.protect(data, mode)
        except SecretFound as refusal:
            return str(refusal.message), guard
        guard.report(noted)
        return (masked, guard.held, list(noted)), guard

    for data in requests_of(chance):
        settings = chance.choice(
            [GuardSettings()] * 6
            + [GuardSettings(ignore=("password",)), GuardSettings(patterns={"own": r"Zq8[0-7]\w+"})]
        )
        mode = chance.choice(["mask"] * 5 + ["block"])
        (remembering, guard), (whole, _) = (outcome(data, settings, mode, size) for size in (room, 0))
        assert remembering == whole
        assert guard_state.searched.memory <= room
        if guard.held and chance.random() < 0.2:
            guard.restorer.text(chance.choice(sorted(guard.held)))
    assert guard_state.searched.memory


def test_only_the_end_of_a_long_conversation_is_searched_again(guard_state, searched):
    mask(guard_state, chat(TOKEN))
    searched.clear()
    assert TOKEN.encode() not in mask(guard_state, chat(TOKEN, "Go on."))
    assert sum(searched) < 2 * stretches.STRETCH_BYTES


def test_a_secret_that_a_new_turn_gives_away_is_masked_in_the_old_ones(guard_state):
    assert PASSWORD.encode() in mask(guard_state, chat(f"Try {PASSWORD} there."))
    assert PASSWORD.encode() not in mask(guard_state, chat(f"Try {PASSWORD} there.", f"DB_PASSWORD={PASSWORD}"))


def test_one_key_gains_nothing_from_the_requests_of_another(guard_state, searched):
    mask(guard_state, chat(), "one")
    searched.clear()
    mask(guard_state, chat(), "another")
    assert sum(searched) >= len(encode(chat()))


def test_stretches_are_forgotten_after_their_lifetime(guard_state, monkeypatch):
    monkeypatch.setattr(recent, "LIFETIME", 0)
    mask(guard_state, chat())
    assert guard_state.searched.memory
    recent.gevent.sleep(0.01)
    assert guard_state.searched.memory == 0

"""Numbered requests that use recovery, search, the secret guard and the conversation memo, for the long runs.

All about a request follows from its number, so the providers know what they must get, and the client what it must hear.
"""

import json
import random
import re
from collections import defaultdict
from dataclasses import dataclass
from math import isclose
from urllib.parse import unquote

from tests.support.answers import DIALECTS, Say, stream_error
from tests.support.gateway import providers_at
from tests.support.guarding import stand_ins
from tests.support.keys import PRICE
from tests.support.prompts import read, request
from tests.support.searching import offer, search
from tests.support.streams import ended_properly, events
from tests.support.upstream import CUT, RESET, Reply, json_reply

MARK = re.compile(rb"ask-(\d+)-")
MODES = ("off", "hold", "continue")
#: Every second request is a turn of one of so many conversations at a time, each of which ends after so many turns.
OPEN_CONVERSATIONS, TURNS = 3, 20
#: So little that even a short run fills each worker's memo.
MEMO_BYTES = 384 << 10
#: A stream that breaks inside a stand-in ends with as much of it as came.
_CUT_STAND_IN = re.compile(r"(?<=wrote )G[WSECRT]*[0-9a-f]{,15}$")
_FAULT = re.compile(r'^.*(?:"exception"|Traceback).*(?:\n(?!\{).*){0,60}', re.MULTILINE)
_SECRET_START = "ghp_Zq81mPlantedTok3n7Hx9aBcDeF"


class Question:
    """One request. A conversation keeps its dialect, route, tools and secret, and grows from 20 KB to 60 KB."""

    def __init__(self, number):
        self.number, self.is_long = number, number % 2 == 0
        turn, place = divmod(number // 2, OPEN_CONVERSATIONS)
        self.conversation = turn // TURNS * OPEN_CONVERSATIONS + place if self.is_long else -number
        self._steps = 4 + turn % TURNS if self.is_long else 0
        same, own = random.Random(f"conversation {self.conversation}"), random.Random(f"request {number}")
        self.client, self.mode = same.choice(DIALECTS), same.choice(MODES)
        self.secret = f"{_SECRET_START}{same.randrange(10**9):09}" if same.random() < 0.6 else ""
        is_exempt = not self.secret and same.random() < 0.5
        self.route = f"{self.mode}-{'exempt-' * is_exempt}{same.choice(DIALECTS)}"
        self._offers_search = same.random() < 0.25
        self.stream = (same if self.is_long else own).random() < 0.75
        self.searches = self._offers_search and own.random() < 0.6
        #: Whether the first call for its answer breaks off, and whether all do.
        self.breaks, self.always_breaks = (luck := own.random()) < 0.2, luck < 1 / 30
        #: A `messages` stream that breaks at once has reported one token of output, so no whole answer has just one.
        self.usage = (100 + number, 0, 2 + number % 97)

    def items(self, secret):
        """The conversation, with the secret or its stand-in in an old turn."""
        opening = f"Task {self.conversation}."
        items = [("system", "Be brief. " * 1200), ("user", opening)] if self.is_long else []
        for step in range(self._steps):
            result = f"File {step} of {opening} " + "naïve 配置 line\n" * 90 + f"It has {secret} in it." * (step == 1)
            call = ("call", f"call_{step}", "read", {"path": f"{step}.txt"})
            items += [("assistant", f"Step {step}."), call, ("result", call[1], result)]
        return [*items, ("user", f"Use {'it' if self.is_long else secret} for ask-{self.number}-")]

    def request(self):
        """The path and the body's bytes."""
        tools = offer(self.client, ["read"]) if self._offers_search else {}
        path, body = request(self.client, self.route, self.items(self.secret), ["read"], self.stream, **tools)
        return path, json.dumps(body, ensure_ascii=False).encode()

    def text(self, secret):
        return (
            f"The keeper of lighthouse {self.number} lit the lamp at dusk, wrote {secret or 'nothing'} into the log, "
            "and watched until every ship had come home."
        )


@dataclass
class Answer:
    """What a client got. `looks_whole` is whether one that ignores a broken connection would take it for finished."""

    number: int
    status: int
    id: str
    looks_whole: bool
    text: str

    @classmethod
    def of(cls, question, status, request_id, body):
        try:
            values = events(body) if question.stream else [json.loads(body)]
        except ValueError:  # it ends inside an event
            values = events(body.rpartition(b"\n")[0]) if question.stream else []
        ended = ended_properly(question.client, body) if question.stream else values and not values[0].get("error")
        text = "".join(piece for value in values for piece in _texts(value))
        return cls(question.number, status, request_id, status == 200 and bool(ended), text)


def _texts(value):
    match value:
        case {"type": "response.output_text.delta", "delta": text} | {"delta": {"text": text}}:
            return [text]
        case {"choices": [{"delta": turn} | {"message": turn}]} | {"candidates": [{"content": turn}]}:
            turns = [turn | {"role": "assistant"}]
        case {"type": "message"}:
            turns = [value]
        case _:
            turns = value.get("output", [])
    return [item[1] for item in read({"messages": turns}) if item[0] == "assistant"] if turns else []


def settings_for(upstream, **server):
    """Routes of two targets in each mode of recovery, a search engine, and the guard for all but exempt providers."""
    providers = providers_at(upstream, models={"m": {"price": PRICE}}, web_search=False)
    providers["messages"]["prefill"] = "plain"
    providers |= {f"exempt-{name}": provider | {"guard": "off"} for name, provider in providers.items()}
    routes = {
        f"{mode}-{kind}{one}": {"targets": [f"{kind}{one}:m", f"{kind}{other}:m"]}
        | ({} if mode == "off" else {"recover": mode})
        for one, other in zip(DIALECTS, DIALECTS[::-1], strict=True)
        for kind in ("", "exempt-")
        for mode in MODES
    }
    engine = {"engine": "searxng", "url": f"{upstream.url}/engine"}
    server["conversation_memo_bytes"] = MEMO_BYTES
    return {"providers": providers, "routes": routes, "search": engine, "guard": {"secrets": "mask"}, "server": server}


class Providers:
    """The models and the search engine. They note whatever they should not have been sent."""

    def __init__(self, endings=()):
        self._endings = [[CUT], [RESET], [], [b"data: {]\n\n"], *endings]
        self._broken = set()
        self.leaks, self.wrong_prompts = [], []

    def __call__(self, received):
        sent = received.data + unquote(received.path).encode()
        question = Question(int(MARK.search(sent)[1]))
        if _SECRET_START.encode() in sent:
            self.leaks.append((question.number, received.path))
        found = f"Found for {question.number}."
        if received.path.startswith("/engine"):
            return json_reply({"results": [{"url": "https://a.example/", "title": "A page", "content": found}]})
        stand_in = "".join(stand_ins(sent)[:1])
        items, expected = _without_ids(read(received.body)), _without_ids(question.items(stand_in))
        if items[: len(expected)] != expected or bool(stand_in) != bool(question.secret):
            self.wrong_prompts.append((question.number, received.path))
        if question.searches and found.encode() not in sent:
            return search(f"ask-{question.number}-{stand_in}", usage=question.usage)(received)
        text = _rest(question.text(stand_in), items[len(expected) :])
        say = Say(tuple(text[at : at + 20] for at in range(0, len(text), 20)), usage=question.usage)
        if question.always_breaks or (question.breaks and question.number not in self._broken):
            self._broken.add(question.number)
            return self._break(say, received, random.Random(question.number))
        reply = say(received)
        reply.steps.insert(len(reply.steps) // 2, 0.03)
        return reply

    def _break(self, say, received, dice):
        if not received.stream:
            begun = json.dumps(say.whole(received.dialect)).encode()[:50]
            return Reply([begun, 0.01, *dice.choice(self._endings)], content_type="application/json")
        opening, content, _ = say.stream(received.dialect)
        ending = dice.choice([*self._endings, [stream_error(received.dialect)]])
        return Reply([*opening, *content[: dice.randint(1, 6)], 0.01, *ending])


def _without_ids(items):
    return [(item[0], *item[2:]) if item[0] in ("call", "result") else item for item in items]


def _rest(text, added):
    """What a model says that goes on from a prefill, or copies the words that an instruction ends with."""
    match added:
        case [*_, ("assistant", begun)]:
            return text.removeprefix(begun)
        case [*_, ("assistant", begun), ("user", instruction)]:
            return text[next((at for at in range(len(begun)) if instruction.endswith(begun[at:])), 0) :]
    return text


def exported_records(gateway):
    lines = gateway.command("logs", "export", "--format", "jsonl", timeout=600).stdout.splitlines()
    return {record["id"]: record for record in map(json.loads, lines)}


def judge(answers, records, providers, memo_events):
    """How often each feature had a part in a whole answer, and the cases of each thing that must not happen."""
    uses = dict.fromkeys(("held recoveries", "continued recoveries", "searches", "masked secrets"), 0)
    wrong, seen = defaultdict(list), set()
    for answer in answers:
        question, record = Question(answer.number), records.get(answer.id)
        text = question.text(question.secret)
        said = _CUT_STAND_IN.sub("", answer.text)
        checks = {"answers with wrong or doubled text": not text.startswith(said)}
        if answer.looks_whole:
            checks |= {
                "broken answers that looked whole": answer.text != text or question.always_breaks,
                "whole answers with no record": not record,
                "whole answers that share a record": answer.id in seen,
                "whole answers with a wrong record": record and not _is_right(record, question),
            }
            seen.add(answer.id)
        for name, failed in checks.items():
            wrong[name] += [(answer, record)] * bool(failed)
        if answer.looks_whole and record:
            uses["held recoveries" if question.mode == "hold" else "continued recoveries"] += _joins(record)
            uses["searches"] += _searches(record)
            uses["masked secrets"] += _is_masked(record)
    uses |= memo_events
    wrong["secrets that reached a provider"] = providers.leaks
    wrong["prompts that reached a provider changed"] = providers.wrong_prompts
    wrong["features that were never used"] = [name for name, count in uses.items() if not count]
    return uses, dict(wrong)


def _joins(record):
    return sum("join" in attempt for attempt in record["attempts"])


def _searches(record):
    return sum(attempt.get("purpose") == "search" for attempt in record["attempts"])


def _is_masked(record):
    return any(name.startswith("masked:") for name in record["degradations"])


def _counts(usage):
    return tuple(usage[f"{name}_tokens"] for name in ("input", "cache_read", "output"))


def _is_right(record, question):
    """Each round is charged once by the provider's counts. Only a continued answer also counts the calls that broke."""
    rounds, charges = 1 + question.searches, record["charges"]
    exact = [one for one in charges if _counts(one["usage"]) == question.usage and not one.get("estimated")]
    counted = _counts(record) == tuple(count * rounds for count in question.usage) and not record["estimated"]
    return (
        (record["status"], len(exact)) == ("ok", rounds)
        and (counted or (question.mode == "continue" and _joins(record) > 0))
        and isclose(record["cost"], sum(one["cost"] or 0 for one in charges))
        and (_searches(record), _is_masked(record)) == (question.searches, bool(question.secret))
    )


def own_faults(*gateways):
    """Each fault of a gateway's own in their logs: as its JSON line, or as Python prints it."""
    return [fault for gateway in gateways for fault in _FAULT.findall(gateway.log.read_text())]


def report(figures, wrong):
    """Prints them, and says whether anything is wrong."""
    for name, value in figures.items():
        print(f"{name}: {value}")
    for name, cases in wrong.items():
        print(f"{name}: {len(cases)}", *cases[:3], sep="\n  ")
    return any(wrong.values())

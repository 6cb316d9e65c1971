"""A worker with the memo beside one without, and the tool loops that both are sent."""

import json

from tests.support.growing import Worker, settings_of
from tests.support.prompts import request

TOOLS = ("read", "write", "bash")
ANSWER = [("assistant", "Done."), ("user", "Go on.")]
THOUGHT = {"type": "thinking", "thinking": "Hm.", "signature": "signed"}


class Pair:
    """A worker with the memo and one without, which must do the same with each request."""

    def __init__(self, client, provider, model="m", **traits):
        self.client, self.model, self.remembering, self.plain = client, model, Worker(), Worker(0)
        self.settings = settings_of(urls={provider: "http://127.0.0.1/v1"}, **traits)

    def body(self, count=6, steps=None, **fields):
        """A tool loop of so many steps, of which some may be given by their numbers."""
        items = [("user", "Begin. " * 2500)]
        for number in range(count):
            items += (steps or {}).get(number) or call(number)
        return request(self.client, "m", items, TOOLS, **fields)[1]

    def send(self, *bodies, **options):
        """Says whether the last was prepared without decoding it whole."""
        for data in (json.dumps(body).encode() for body in bodies):
            expected = self.plain.send(self.client, data, self.settings, self.model, **options)
            assert "error" not in expected
            assert self.remembering.send(self.client, data, self.settings, self.model, **options) == expected
        return self.remembering.decoded < len(data)


def call(number, name="read", *files):
    return [("call", f"call_{number}", name, {}), ("result", f"call_{number}", f"Result {number}.", *files)]


def with_turns(body, at, *turns):
    field = "input" if "input" in body else "messages"
    history = body[field]
    return body | {field: [*history[:at], *turns, *history[at:]]}

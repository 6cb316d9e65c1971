"""Requests of 10 MB in the messages dialect, in the shapes that strain a worker in different ways."""

import random
from base64 import b64encode
from collections.abc import Callable
from dataclasses import replace

from msgspec import Raw, json

from benchmarks.conversations import Conversation, Json, Step, Tool, agent_turn, listing
from benchmarks.dialects import messages
from benchmarks.orders import MARK, Order

SIZE = 10_000_000
#: The guard finds this, and so has something to mask.
_SECRET = "ghp_" + "Zq81mH7x0aBcDeF9gHiJkLmN2oPqRsT5uVwX"


class LargeRequest:
    """A large beginning, and an agent's ordinary steps after it. The last result holds the order for the reply."""

    def __init__(self, shape: Callable[[Conversation], Json], order: Order) -> None:
        self._order = order
        body = shape(replace(turn := agent_turn(), steps=turn.steps[:2]))
        self._turns = [Raw(json.encode(one)) for one in body.pop("messages")[1:]]
        self._fields = {name: Raw(json.encode(value)) for name, value in body.items()}

    def request(self, steps: int, session: int, model: str) -> bytes:
        """Its order's serial number is `steps`. Each session has its own task."""
        later = [
            Step(MARK, f"later_{at}", "action_0", {}, listing(2000, at) + replace(self._order, serial=at).to_text())
            for at in range(1, steps + 1)
        ]
        task, *turns = messages.compose(Conversation("", [], f"Task {session}: use {_SECRET}.", later))["messages"]
        body: Json = self._fields | {"messages": [task, *self._turns, *turns]}
        messages.address(body, model, stream=True)
        return json.encode(body)


def _with_steps(start: Conversation, count: int, arguments: Json, result: str) -> Json:
    steps = [Step("On it.", f"step_{at}", "action_0", arguments, f"{at}: {result}") for at in range(count)]
    return messages.compose(replace(start, steps=start.steps + steps))


def _with_file(start: Conversation, block: str, media_type: str, signature: bytes) -> Json:
    body, data = messages.compose(start), signature + random.Random(0).randbytes(SIZE * 3 // 4)
    source = {"type": "base64", "media_type": media_type, "data": b64encode(data).decode()}
    body["messages"][-1]["content"].append({"type": block, "source": source})
    return body


def _many_tools(start: Conversation) -> Json:
    tools = [Tool(f"action_{at}", listing(1300, at), start.tools[0].schema) for at in range(SIZE // 1930)]
    return messages.compose(replace(start, tools=tools))


def _huge_arguments(start: Conversation) -> Json:
    rows = [{"id": at, "account": f"account {at % 977}", "sums": [at % 89, 2.5]} for at in range(SIZE // 70)]
    return _with_steps(start, 1, {"rows": rows, "note": listing(SIZE * 23 // 100)}, "Done.")


SHAPES: dict[str, Callable[[Conversation], Json]] = {
    "short turns": lambda start: _with_steps(start, SIZE // 264, {"path": "a.py"}, "The file was written."),
    "long turns": lambda start: _with_steps(start, 10, {"path": "a.py"}, listing(SIZE // 10 * 26 // 27)),
    "an image": lambda start: _with_file(start, "image", "image/png", b"\x89PNG\r\n\x1a\n"),
    "a PDF": lambda start: _with_file(start, "document", "application/pdf", b"%PDF-1.7\n"),
    "5,000 tools": _many_tools,
    "huge arguments": _huge_arguments,
}

"""A coding agent's conversation in the messages dialect, as the requests that it sends one after another."""

import random
import uuid
from base64 import b64encode
from dataclasses import replace

from msgspec import Raw, json

from benchmarks.conversations import Json, agent_turn, listing
from benchmarks.dialects import messages
from benchmarks.orders import MARK, Order

_MARKER = {"cache_control": {"type": "ephemeral"}}
_TOOLS, _SYSTEM_BYTES = 8, 4000


class GrowingConversation:
    """It is the same on every run, and begins at 20 KB. Each step's last result holds the order for the next reply."""

    def __init__(self, order: Order, most_bytes: int) -> None:
        self._head = messages.compose(
            replace(turn := agent_turn(), system=listing(_SYSTEM_BYTES), tools=turn.tools[:_TOOLS], steps=[])
        )
        self._turns: list[Raw] = []
        self._marked: list[Raw] = []
        #: The size of each request's JSON, to within its few settings.
        self.sizes: list[int] = []
        chance, size = random.Random(0), len(json.encode(self._head))
        while size < most_bytes:
            output, results = _step(chance, replace(order, serial=len(self.sizes)))
            self._turns += [Raw(json.encode(output)), Raw(json.encode(results))]
            results["content"][-1] |= _MARKER
            self._marked.append(Raw(json.encode(results)))
            self.sizes.append(size := size + sum(map(len, self._turns[-2:])))

    def request(self, step: int, session: int, model: str) -> bytes:
        """The request after a step, with a cache marker on its last result. Each session has its own task."""
        task = {"role": "user", "content": f"Task {session}: make the ledger balance. {MARK}"}
        user = {"device_id": "bench", "session_id": str(uuid.UUID(int=session))}
        body = self._head | {
            "messages": [task, *self._turns[: 2 * step + 1], self._marked[step]],
            "metadata": {"user_id": json.encode(user).decode()},
            "thinking": {"type": "adaptive"},
        }
        messages.address(body, model, stream=True)
        return json.encode(body)


def _step(chance: random.Random, order: Order) -> tuple[Json, Json]:
    """The model mostly thinks, often says something, and makes up to three calls. A few results are very long."""

    def text(median: int) -> str:
        return listing(min(round(median * chance.lognormvariate(0, 1.1)), 40_000), chance.randrange(1000))

    blocks: list[Json] = []
    if chance.random() < 0.7:  # without the mark, since another dialect's provider need not be sent it
        signature = b64encode(chance.randbytes(chance.randrange(200, 600))).decode()
        blocks.append({"type": "thinking", "thinking": text(300).replace(MARK, ""), "signature": signature})
    if chance.random() < 0.6:
        blocks.append({"type": "text", "text": text(100)})
    results: list[Json] = []
    for _ in range(chance.choice((1, 1, 1, 1, 2, 3))):
        call_id, arguments = f"toolu_{chance.randbytes(12).hex()}", {"path": f"{MARK}/{chance.randrange(99)}.py"}
        if chance.random() < 0.25:
            arguments |= {"before": text(200), "after": text(300)}
        name = f"action_{chance.randrange(_TOOLS)}"
        blocks.append({"type": "tool_use", "id": call_id, "name": name, "input": arguments})
        results.append({"tool_use_id": call_id, "type": "tool_result", "content": text(1200)})
    results[-1]["content"] += order.to_text()
    return {"role": "assistant", "content": blocks}, {"role": "user", "content": results}

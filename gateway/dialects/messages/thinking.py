"""The rules that tie thinking to the rest of a Messages request."""

from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json, Reasoning
from gateway.neutral.request import EFFORT_BUDGETS, Request, nearest_effort
from gateway.neutral.target import Target

MIN_BUDGET = 1024
THINKING_TYPES = ("thinking", "redacted_thinking")

_USUAL_EFFORTS = ("low", "medium", "high", "max")


def thinking_block(thought: Reasoning, target: Target, degradations: Degradations) -> Json | None:
    """The block exactly as the target issued it. Any other thought has no valid signature, so it is left out."""
    if thought.issuer not in (target.issuer, target.api):
        degradations.drop("foreign_reasoning")
        return None
    state = thought.state or {}
    if "data" in state:
        return {"type": "redacted_thinking", "data": state["data"]}
    return {"type": "thinking", "thinking": thought.text, "signature": state.get("signature", "")}


def ask_for_thinking(body: Json, request: Request, target: Target, degradations: Degradations) -> None:
    thinking, traits = request.thinking, target.traits
    if thinking is None:
        return
    if traits.reasoning is False:
        if not thinking.off:
            degradations.drop("thinking")
    elif thinking.off and (traits.efforts is None or "none" in traits.efforts):
        body["thinking"] = {"type": "disabled"}
    elif traits.thinking == "effort":
        body["thinking"] = {"type": "adaptive", "display": "summarized"}
        if effort := thinking.as_effort():
            nearest = nearest_effort(effort, traits.efforts or _USUAL_EFFORTS)
            body.setdefault("output_config", {})["effort"] = nearest
            if nearest != effort:
                degradations.clamp("effort")
    else:
        budget = thinking.as_budget()
        if thinking.budget is None:  # an effort names no number, so leave half of the output for the answer
            budget = max(min(budget or EFFORT_BUDGETS["medium"], body["max_tokens"] // 2), MIN_BUDGET)
        body["thinking"] = {"type": "enabled", "budget_tokens": budget}
        fit_budget(body, degradations)


def fit_budget(body: Json, degradations: Degradations) -> None:
    """A budget must be at least 1,024 and below `max_tokens`."""
    thinking, limit = body.get("thinking") or {}, body.get("max_tokens")
    budget = thinking.get("budget_tokens")
    if not isinstance(budget, int) or limit is None or MIN_BUDGET <= budget < limit:
        return
    if limit <= MIN_BUDGET:
        turn_off(body, degradations)
    else:
        degradations.clamp("thinking.budget_tokens")
        thinking["budget_tokens"] = max(min(budget, limit * 3 // 4), MIN_BUDGET)


def settle_thinking(body: Json, degradations: Degradations) -> None:
    """Resolves what may not go with thinking, giving up whichever side changes the meaning less."""
    kind = (body.get("thinking") or {}).get("type")
    if kind == "disabled" and _remove_open_thoughts(body):
        degradations.drop("unfinished_reasoning")
    if kind not in ("enabled", "adaptive"):
        return
    forced = (body.get("tool_choice") or {}).get("type") in ("any", "tool")
    if forced or body["messages"][-1]["role"] == "assistant" or lacks_opening_thought(body):
        turn_off(body, degradations)
        return
    for name, allowed in (("temperature", 1), ("top_p", 0.95), ("top_k", float("inf"))):
        if body.get(name, allowed) < allowed:
            degradations.drop(name)
            del body[name]


def lacks_opening_thought(body: Json) -> bool:
    """Whether a tool loop under way began without the signed thought that a thinking budget requires."""
    if (body.get("thinking") or {}).get("type") != "enabled":
        return False
    turn = _open_turn(body)
    return bool(turn) and not _holds(turn[0], *THINKING_TYPES)


def loop_conflicts(body: Json) -> bool:
    """Whether the tool loop under way lacks a thought that the request's thinking needs, or has one that it forbids."""
    if (body.get("thinking") or {}).get("type") == "disabled":
        return any(_holds(message, *THINKING_TYPES) for message in _open_turn(body))
    return lacks_opening_thought(body)


def turn_off(body: Json, degradations: Degradations) -> None:
    """The thoughts of a tool loop under way must go together with the setting."""
    degradations.drop("thinking")
    del body["thinking"]
    _remove_open_thoughts(body)
    management = body.get("context_management")
    if isinstance(management, dict) and isinstance(edits := management.get("edits"), list):
        management["edits"] = [edit for edit in edits if "clear_thinking" not in str(edit)]


def _remove_open_thoughts(body: Json) -> bool:
    """Says if there were any."""
    thoughtful = [message for message in _open_turn(body) if _holds(message, *THINKING_TYPES)]
    for message in thoughtful:
        message["content"] = [block for block in message["content"] if not is_block(block, *THINKING_TYPES)]
    body["messages"] = [message for message in body["messages"] if message.get("content") != []]
    return bool(thoughtful)


def is_block(block: object, *kinds: str) -> bool:
    return isinstance(block, dict) and block.get("type") in kinds


def _holds(message: Json, *kinds: str) -> bool:
    content = message.get("content")
    return isinstance(content, list) and any(is_block(block, *kinds) for block in content)


def _open_turn(body: Json) -> list[Json]:
    """The assistant's messages in the tool loop that the request continues."""
    turn: list[Json] = []
    answered = False
    for message in reversed(body["messages"]):
        if message["role"] != "assistant":
            answered = answered or _holds(message, "tool_result")
        elif answered or message is body["messages"][-1]:
            turn.append(message)
            answered = False
        else:
            break
    return turn[::-1]

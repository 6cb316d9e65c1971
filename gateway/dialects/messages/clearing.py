"""Clears old thinking and old tool uses from a Messages history."""

from collections.abc import Sequence

from msgspec import Struct

from gateway.dialects.context_management import ClearToolUses
from gateway.dialects.messages.thinking import THINKING_TYPES, is_block
from gateway.neutral.parts import Json

CLEARED_RESULT = "[This result was cleared to save space. Call the tool again if you need it.]"


class ToolUseBlocks(Struct, frozen=True):
    """The blocks of a call to a client's tool and of its result."""

    call: Json
    result: Json


def clear_thinking(body: Json, keep: int) -> tuple[int, list[Json]]:
    """Removes the thinking of all but the last `keep` turns that have any. Gives how many turns lost it, and what.

    A turn runs through its tool loop up to the user's next message, so a loop under way keeps all of its thinking.
    """
    turns: list[list[Json]] = [[]]
    follows_answer = False
    for message in body["messages"]:
        blocks = _blocks(message)
        if message["role"] == "assistant":
            follows_answer = True
            if any(is_block(block, *THINKING_TYPES) for block in blocks):
                turns[-1].append(message)
        elif message["role"] == "user" and follows_answer:
            follows_answer = False
            if not any(is_block(block, "tool_result") for block in blocks):
                turns.append([])
    old, removed = [turn for turn in turns if turn][:-keep], []
    for message in (message for turn in old for message in turn):
        removed += [block for block in message["content"] if is_block(block, *THINKING_TYPES)]
        message["content"] = [block for block in message["content"] if not is_block(block, *THINKING_TYPES)]
    if old:
        body["messages"] = [one for one in body["messages"] if one["role"] != "assistant" or one.get("content") != []]
    return len(old), removed


def tool_uses(body: Json) -> list[ToolUseBlocks]:
    """The history's calls that have a result, in the order of their results."""
    calls: dict[str, Json] = {}
    uses = []
    for message in body["messages"]:
        for block in _blocks(message):
            if is_block(block, "tool_use"):
                calls[str(block.get("id"))] = block
            elif is_block(block, "tool_result") and (call := calls.pop(str(block.get("tool_use_id")), None)):
                uses.append(ToolUseBlocks(call, block))
    return uses


def clearable(uses: Sequence[ToolUseBlocks], edit: ClearToolUses) -> list[ToolUseBlocks]:
    """Those of the uses that the edit does not exclude, and that have something to clear."""
    return [use for use in uses if use.call.get("name") not in edit.excluded and contents(use, edit)]


def contents(use: ToolUseBlocks, edit: ClearToolUses) -> list[Json]:
    """What clearing a use takes away, as blocks that can be measured."""
    content = use.result.get("content")
    result = [{"content": content}] if content and content != CLEARED_RESULT else []
    return [*result, {"input": use.call["input"]}] if use.call.get("input") and _clears_input(use, edit) else result


def clear_tool_use(use: ToolUseBlocks, edit: ClearToolUses) -> None:
    """The call and its result stay in place, so that the history remains well formed."""
    use.result["content"] = CLEARED_RESULT
    if _clears_input(use, edit):
        use.call["input"] = {}


def _clears_input(use: ToolUseBlocks, edit: ClearToolUses) -> bool:
    return edit.inputs if isinstance(edit.inputs, bool) else use.call.get("name") in edit.inputs


def _blocks(message: Json) -> list[Json]:
    return content if type(content := message.get("content")) is list else []

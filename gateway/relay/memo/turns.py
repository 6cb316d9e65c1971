"""Chooses the turns and the tools that a request of any dialect can be read and translated without.

A step is the model's output with the results and messages that follow it. Only whole steps are left out.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from gateway.dialects.gemini.field_names import child
from gateway.dialects.references import objects_in
from gateway.dialects.wire import history_of, is_output
from gateway.neutral.parts import Json
from gateway.relay.yielding import TURNS, give_way, yielding_list
from gateway.routing.route_input import is_naming

#: The latest steps stay, since cache markers are placed on them.
LATEST_STEPS = 2

_CALLS = ("function_call", "custom_tool_call", "shell_call", "local_shell_call", "apply_patch_call", "computer_call")
#: The types of turns and blocks that say nothing about the rest of the request. One that is unknown might.
_ORDINARY = frozenset(
    (None, "message", "text", "input_text", "output_text", "refusal", "thinking", "redacted_thinking", "reasoning",
     "reasoning_text", "tool_use", "tool_result", "tool_reference", "search_result", "server_tool_use",
     "web_search_tool_result", "web_search_result", "web_search_call", "image", "image_url", "input_image", "document",
     "file", "input_file", "input_audio", "base64", "url", "content", "function", "custom", "computer_screenshot",
     *_CALLS, *(f"{call}_output" for call in _CALLS))
)  # fmt: skip
#: The fields of a turn or a block that do.
_DIRECTIVES = frozenset(("cache_control", "prompt_cache_breakpoint", "tools", "tool", "tool_changes", "output_config"))
_NESTING = ("content", "output", "tool_calls", "function", "source")
#: Every provider takes such a name as it is.
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")


def step_starts(turns: list[Json]) -> list[int]:
    """The index of each step's first turn, after the history's opening."""
    return [
        at for at, (before, turn) in enumerate(pairwise(map(is_output, yielding_list(turns))), 1) if turn and not before
    ]


def starts_after_opening(turns: list[Json]) -> list[int]:
    """The starts of the steps that may become old: those after the first, and after the user's first turn."""
    named_at = next((at for at, turn in enumerate(turns) if is_naming(turn)), len(turns))
    return [at for at in step_starts(turns)[1:] if at > named_at]


def in_parts(field: str, turns: list[Json]) -> Iterator[Json]:
    """Old turns as bodies that hold only whole steps. Other requests get a turn between two of them."""
    start = 0
    while start < len(turns):
        if start:
            give_way()
        end = start + 4 * TURNS
        while end < len(turns) and (is_output(turns[end - 1]) or not is_output(turns[end])):
            end += 1
        yield {field: turns[start:end]}
        start = end


def old_runs(turns: Sequence[Json], starts: list[int]) -> Iterator[tuple[int, int]]:
    """The ranges of the runs of ordinary steps, among those that begin at `starts`, before the latest steps.

    What becomes of a Responses item depends on the reasoning item before it, so a run ends only at one of those.
    """
    reasons = any(turn.get("type") == "reasoning" for turn in turns)
    first = last = starts[0] if starts else 0
    for start, end in pairwise(yielding_list(starts[: len(starts) - LATEST_STEPS + 1])):
        if not (all(map(_is_ordinary, step := turns[start:end])) and _pairs_its_items(step)):
            if first < last:
                yield first, last
            first = last = end
        elif not reasons or turns[end].get("type") == "reasoning":
            last = end
    if first < last:
        yield first, last


def _pairs_its_items(step: Sequence[Json]) -> bool:
    """Whether each Responses call has its output in the step. One that came later would be moved there."""
    ids = [str(item["call_id"]) for item in step if "call_id" in item]
    return not ids or set(Counter(ids).values()) == {2}


def _is_ordinary(holder: Any) -> bool:
    if type(holder) is not dict:
        return False
    if type(kind := holder.get("type")) in (list, dict) or kind not in _ORDINARY:
        return False
    if not _DIRECTIVES.isdisjoint(holder) and any(holder.get(name) is not None for name in _DIRECTIVES):
        return False
    if len(holder) == 2 and type(holder.get("content") or holder.get("text")) is str:
        return True
    for name in _NESTING:
        if type(inner := holder.get(name)) is list:
            if not all(map(_is_ordinary, inner)):
                return False
        elif type(inner) is dict and not _is_ordinary(inner):
            return False
    return True


def call_ids(body: Json) -> Iterator[str]:
    """The id of each tool call in a history. It is empty for a call that has none."""
    for turn in objects_in(history_of(body)):
        if "call_id" in turn and is_output(turn):
            yield str(turn["call_id"])
        calls = [block for block in objects_in(turn.get("content")) if block.get("type") == "tool_use"]
        calls += objects_in(turn.get("tool_calls") or turn.get("function_call"))
        calls += filter(None, (child(part, "functionCall") for part in objects_in(turn.get("parts"))))
        yield from (str(call.get("id") or "") for call in calls)


def telling_tools(tools: list[Any]) -> list[int]:
    """The indexes of the tools that may bear on the rest of a request. The last is one: a cache marker goes on it.

    A namespace can take over the name of any other tool, so beside one they all count.
    """
    if any(type(tool) is not dict or "tools" in tool for tool in tools):
        return list(range(len(tools)))
    return [at for at, tool in enumerate(tools) if at == len(tools) - 1 or not _is_plain_function(tool)]


def _is_plain_function(tool: Json) -> bool:
    function = tool["function"] if type(tool.get("function")) is dict else tool
    if "input_schema" not in tool and tool.get("type") != "function":
        return False
    if any(holder.get(name) for holder in (tool, function) for name in ("defer_loading", *_DIRECTIVES)):
        return False
    return type(name := function.get("name")) is str and bool(_PLAIN_NAME.fullmatch(name))

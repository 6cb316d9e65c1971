"""Repairs a conversation so that a strict provider accepts it.

Every repair depends only on what came before it, so each turn's result extends the last one's.
"""

from itertools import groupby
from operator import itemgetter

from msgspec.structs import replace

from gateway.dialects.identifiers import IdentifierRules, fit_call_id, fit_tool_name
from gateway.dialects.repair.ids import carried_id
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Part, Text, ToolCall, ToolResult
from gateway.neutral.request import Message, Request, Role

NO_RESULT = "[no result: the tool call was interrupted]"
EMPTY_MESSAGE = "[empty message]"
#: The turns that are put in where a provider needs one: to begin with, after results, and after a begun answer.
OPENING_MESSAGE = "[the conversation begins]"
RESULTS_SEEN = "[results received]"
CONTINUE = "[continue from exactly where your last message stops]"


def pair_calls(messages: list[Message], degradations: Degradations) -> list[Message]:
    """Follows each assistant turn with one user message that holds exactly one result per call, in call order.

    What stood between a call and its result moves after the results, except the assistant's own output, which
    joins the turn. A call with no result gets a fixed one, and a result with no call becomes user text. A blank
    message after an answer gets a fixed text, since without it the model would be asked to continue that answer.
    """
    paired: list[Message] = []
    step = _Step()
    messages = _move_misplaced_parts(messages, degradations)
    for position, message in enumerate(messages):
        if message.role == "assistant":
            if (step.results or step.later) and not step.is_answered_after(messages, position):
                paired += step.close(degradations)
                step = _Step()
            step.add_output(message.parts)
        else:
            step.add_input(message, degradations)
    return paired + step.close(degradations)


def _move_misplaced_parts(messages: list[Message], degradations: Degradations) -> list[Message]:
    """Gives a result in the assistant's message, or a call in anyone else's, a message of its own in the same place."""
    if not any(_misplaced_type(message) in map(type, message.parts) for message in messages):
        return messages  # the caller's own list may pause amid a long loop
    moved: list[Message] = []
    for message in messages:
        if (misplaced := _misplaced_type(message)) not in map(type, message.parts):
            moved.append(message)
            continue
        degradations.repair("tool_part_role")
        other: Role = "user" if message.role == "assistant" else "assistant"
        roles = [(other if type(part) is misplaced else message.role, part) for part in message.parts]
        moved += [Message(role, [part for _, part in run]) for role, run in groupby(roles, itemgetter(0))]
    return moved


def _misplaced_type(message: Message) -> type[Part]:
    return ToolResult if message.role == "assistant" else ToolCall


class _Step:
    """One assistant turn, the results of its calls, and the messages up to the next turn."""

    __slots__ = ("calls", "later", "output", "results")

    def __init__(self) -> None:
        self.output: list[Part] = []
        self.calls: list[str] = []
        self.results: dict[int, ToolResult] = {}
        self.later: list[Message] = []

    def add_output(self, parts: list[Part]) -> None:
        self.output += _set_apart(parts, self.output) if self.output else parts
        self.calls += [part.id for part in parts if type(part) is ToolCall]

    def add_input(self, message: Message, degradations: Degradations) -> None:
        rest: list[Part] = []
        for part in message.parts:
            if type(part) is not ToolResult:
                rest.append(part)
            elif (slot := self._open_slot(part.call_id)) is not None:
                self.results[slot] = part
            else:
                degradations.repair("orphan_tool_result")
                rest += [Text(f"[result of an earlier tool call]\n{part.text}", part.cache), *part.media]
        if not (self.later or self.calls) and self.output and message.role == "user" and all(map(_is_blank, rest)):
            degradations.repair("empty_user_message")
            rest = [Text(EMPTY_MESSAGE, next((part.cache for part in rest if type(part) is Text), None))]
        if rest:
            self.later.append(Message(message.role, rest))

    def is_answered_after(self, messages: list[Message], position: int) -> bool:
        """Whether the next result in the history belongs to a call of this step that is still open."""
        if len(self.results) == len(self.calls):
            return False
        for index in range(position, len(messages)):
            for part in messages[index].parts:
                if type(part) is ToolCall and part.id in self.calls:
                    return False
                if type(part) is ToolResult:
                    return self._open_slot(part.call_id) is not None
            if index - position > 16:
                break
        return False

    def close(self, degradations: Degradations) -> list[Message]:
        messages = [Message("assistant", self.output)] if self.output else []
        if len(self.results) < len(self.calls):
            degradations.repair("unanswered_tool_call")
        if self.calls:
            results: list[Part] = [
                self.results.get(slot) or ToolResult(call_id, [Text(NO_RESULT)])
                for slot, call_id in enumerate(self.calls)
            ]
            messages.append(Message("user", results))
        return messages + self.later

    def _open_slot(self, call_id: str) -> int | None:
        slot = len(self.results)
        if slot < len(self.calls) and self.calls[slot] == call_id and slot not in self.results:
            return slot
        return next((at for at, known in enumerate(self.calls) if known == call_id and at not in self.results), None)


def _is_blank(part: Part) -> bool:
    return type(part) is Text and (not part.text or part.text.isspace())


def _set_apart(parts: list[Part], earlier: list[Part]) -> list[Part]:
    """The texts of one turn are read as one, so a message that joins it needs a break before its own."""
    for index, part in enumerate(parts):
        if type(part) is Text:
            last = next((each.text for each in reversed(earlier) if type(each) is Text), "")
            if last[-1:].strip() and part.text[:1].strip():
                return [*parts[:index], replace(part, text=f"\n\n{part.text}"), *parts[index + 1 :]]
            break
    return parts


def fit_identifiers(
    request: Request, rules: IdentifierRules, degradations: Degradations, target: str = ""
) -> dict[str, str]:
    """Makes the names valid, and the call ids of a paired history valid and unique. Returns new name -> old name.

    An id that holds one of the `target`'s own becomes that again, just as the target wrote it.
    """
    names = {tool.name: fit_tool_name(tool.name, rules.tool_name) for tool in request.tools}
    uses: dict[str, int] = {}
    ids: list[str] = []
    for message in request.messages:
        for index, part in enumerate(message.parts):
            if type(part) is ToolCall:
                uses[part.id] = count = uses.get(part.id, 0) + 1
                call_id = fit_call_id(part.id if count == 1 else f"{part.id}_{count}_again", rules.call_id)
                name = names.get(part.name) or names.setdefault(part.name, fit_tool_name(part.name, rules.tool_name))
                if own_id := carried_id(part.id, name, target):
                    call_id = own_id
                elif call_id != part.id:
                    degradations.repair("tool_call_id")
                ids.append(call_id)
                if call_id != part.id or name != part.name:
                    message.parts[index] = replace(part, id=call_id, name=name)
            elif type(part) is ToolResult and (call_id := ids[index]) != part.call_id:
                message.parts[index] = replace(part, call_id=call_id)
        if message.role != "assistant":
            ids = []
    originals = {new: old for old, new in names.items() if new != old}
    if originals:
        degradations.repair("tool_name")
        request.tools = [replace(tool, name=names[tool.name]) for tool in request.tools]
        if choice := request.tool_choice:
            request.tool_choice = replace(choice, names=[names.get(name, name) for name in choice.names])
    return originals

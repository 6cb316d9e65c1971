"""Reads the `contents` of a generateContent request into neutral messages."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from gateway.dialects.fields import maybe, need
from gateway.dialects.gemini.field_names import repeated, section
from gateway.dialects.gemini.files import read_file
from gateway.dialects.gemini.signatures import AFTER_TEXT, UNSIGNED_FORMS
from gateway.dialects.identifiers import digest
from gateway.dialects.reasoning_token import is_sealed, unseal
from gateway.dialects.wire import to_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json, Media, Part, Reasoning, Text, ToolCall, ToolResult
from gateway.neutral.request import Request, Role

_ROLES: dict[str, Role] = {"model": "assistant", "assistant": "assistant", "system": "system"}
_ROLES |= dict.fromkeys(("user", "function", "tool"), "user")
_PART_FIELDS = {"text", "thought", "thoughtSignature", "inlineData", "fileData", "functionCall", "functionResponse"}
_PART_FIELDS |= {"executableCode", "codeExecutionResult"}
#: A response must be an object, so clients wrap a plain result in one of these fields.
_WRAPPERS = ("output", "result", "content", "error")


class ContentsReader:
    """Adds turns to a request, and pairs each function response with its call, since neither need have an id."""

    def __init__(self, request: Request, degradations: Degradations) -> None:
        self._request = request
        self._degradations = degradations
        self._call_count = 0
        #: The latest calls that have no response yet, each with the id that the client gave it.
        self._open: list[tuple[ToolCall, str | None]] = []

    def read(self, body: Json) -> None:
        self._read_input("system", repeated(section(body, "systemInstruction"), "parts", "systemInstruction"))
        for role, run in groupby(repeated(body, "contents"), lambda entry: _role(*entry)):
            entries = [list(repeated(content, "parts", where)) for content, where in run]
            if role == "assistant":  # an SDK that keeps a streamed reply's chunks sends one turn as several entries
                self._read_output([part for parts in entries for part in parts])
            else:
                for parts in entries:
                    self._read_input(role, parts)

    def _read_input(self, role: Role, given: Iterable[tuple[Json, str]]) -> None:
        parts: list[Part] = []
        for part, where in given:
            if part.get("functionResponse") is not None:
                parts.append(self._result(section(part, "functionResponse", where), f"{where}.functionResponse"))
            elif part.get("functionCall") is not None:
                parts.append(self._call(section(part, "functionCall", where), f"{where}.functionCall"))
            parts += self._content(part, where)
        self._request.add(role, parts)

    def _read_output(self, given: list[tuple[Json, str]]) -> None:
        """A seal holds the text of its thoughts, so the copy that some clients send beside it is passed over."""
        sealed = [self._thoughts(part) for part, _ in given]
        has_seal, is_opening = any(sealed), True
        if any(part.get("functionCall") is not None for part, _ in given):
            self._open = []
        parts: list[Part] = []
        for (part, where), thoughts in zip(given, sealed, strict=True):
            if thoughts and is_opening and not any(isinstance(earlier, ToolCall) for earlier in parts):
                split = thoughts.index(AFTER_TEXT) if AFTER_TEXT in thoughts else len(thoughts)
                parts[:0], thoughts, is_opening = thoughts[:split], thoughts[split:], False
            parts += [thought for thought in thoughts if thought != AFTER_TEXT]
            if part.get("functionCall") is not None:
                parts.append(self._call(section(part, "functionCall", where), f"{where}.functionCall"))
            elif part.get("functionResponse") is not None:
                parts.append(self._result(section(part, "functionResponse", where), f"{where}.functionResponse"))
            elif not part.get("thought"):
                parts += self._content(part, where)
            elif not has_seal and (text := maybe(part, "text", str, where)):
                parts.append(Reasoning(text))
        self._request.add("assistant", list(_join_pieces(parts)))

    def _thoughts(self, part: Json) -> list[Reasoning]:
        signature = part.get("thoughtSignature")
        if signature and not is_sealed(signature) and signature not in UNSIGNED_FORMS:
            self._degradations.drop("foreign_reasoning")
        return unseal(signature)

    def _content(self, part: Json, where: str) -> Iterator[Text | Media]:
        self._degradations.drop_unknown(part, _PART_FIELDS, "parts.")
        if text := maybe(part, "text", str, where):
            yield Text(text)
        if part.get("inlineData") is not None or part.get("fileData") is not None:
            yield read_file(part, where, self._degradations)
        if code := section(part, "executableCode", where):
            self._degradations.repair("code_execution_as_text")
            yield Text(f"\n```{str(code.get('language') or '').lower()}\n{code.get('code') or ''}\n```\n")
        if outcome := section(part, "codeExecutionResult", where):
            self._degradations.repair("code_execution_as_text")
            status = outcome.get("outcome")
            failure = "" if status in (None, "OUTCOME_OK", "OUTCOME_UNSPECIFIED") else f" ({status})"
            yield Text(f"\n```output{failure}\n{outcome.get('output') or ''}\n```\n")

    def _call(self, source: Json, where: str) -> ToolCall:
        """A missing id is made from the call's place in the history, which later turns don't change."""
        name, given = need(source, "name", str, where), maybe(source, "id", str, where)
        self._degradations.drop_unknown(source, {"id", "name", "args"}, "functionCall.")
        self._call_count += 1
        call_id = given or f"call_{digest(f'{self._call_count}:{name}', 24)}"
        call = ToolCall(call_id, name, to_text(maybe(source, "args", dict, where) or {}))
        self._open.append((call, given))
        return call

    def _result(self, source: Json, where: str) -> ToolResult:
        name, given = maybe(source, "name", str, where), maybe(source, "id", str, where)
        self._degradations.drop_unknown(source, {"id", "name", "response", "parts"}, "functionResponse.")
        by_id = (entry for entry in self._open if given and entry[1] == given)
        by_name = (entry for entry in self._open if entry[0].name == name and not (given and entry[1]))
        if entry := next(by_id, None) or next(by_name, None):
            self._open.remove(entry)
        text, is_error = _unwrap(source.get("response"), name)
        parts: list[Text | Media] = [Text(text)] if text else []
        parts += [item for part, at in repeated(source, "parts", where) for item in self._content(part, at)]
        return ToolResult(entry[0].id if entry else given or "", parts, is_error)


def _role(content: Json, where: str) -> Role:
    role = (maybe(content, "role", str, where) or "user").lower()
    if role not in _ROLES:
        raise bad_field(f"{where}.role", "must be user or model.")
    return _ROLES[role]


def _unwrap(response: Any, name: str | None) -> tuple[str, bool]:
    """A function response as text, and whether it reports a failure.

    The wrapper stays on a value that means nothing without it, such as an `error` that is false or a number.
    """
    is_error = False
    if isinstance(response, dict):
        fields = [field for field in response if field != "name" or response[field] != name]
        if len(fields) == 1 and fields[0] in _WRAPPERS and (value := response[fields[0]]) is not None:
            if fields != ["error"]:
                response = value
            elif value and isinstance(value, (str, dict, list)):
                response, is_error = value, True
            else:
                is_error = value is True
    return response if isinstance(response, str) else "" if response is None else to_text(response), is_error


def _join_pieces(parts: list[Part]) -> Iterator[Part]:
    """Rejoins text and bare thoughts that were kept as they were streamed, a few words to a part."""
    for kind, run in groupby(parts, lambda part: None if isinstance(part, Reasoning) and part.issuer else type(part)):
        if kind in (Text, Reasoning):
            text = "".join([part.text for part in run if isinstance(part, (Text, Reasoning))])
            yield Text(text) if kind is Text else Reasoning(text)
        else:
            yield from run

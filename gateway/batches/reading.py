"""Cuts a batch into its requests, one at a time, so that its size does not matter to memory."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from io import BufferedReader, RawIOBase, TextIOWrapper
from time import monotonic
from typing import IO, Any, TypeVar

from gateway.batches.forms import ANTHROPIC, OPENAI, Form
from gateway.neutral.errors import GatewayError
from gateway.relay.uploads import PIECE, UploadedFile
from gateway.relay.yielding import LARGE, give_way, yield_if_large

T = TypeVar("T")
#: One request of a batch as JSON, with its number from 1.
Entry = tuple[int, bytes]

#: Seconds of work after which a worker's other requests get their turn.
_TURN = 0.004
_STEP = 1 << 16
_OPENING = re.compile(r'\s*\{\s*"requests"\s*:\s*\[')
_SHAPE = 'The request body must be a JSON object whose only field is "requests", an array.'
#: It only finds where a value ends, so it need not read numbers.
_skip_value = json.JSONDecoder(parse_int=len, parse_float=len).raw_decode


def taking_turns(items: Iterable[T]) -> Iterator[T]:
    """Yields the items, and lets other greenlets run whenever the loop over them has worked for a while."""
    began = monotonic()
    for item in items:
        yield item
        if monotonic() - began > _TURN:
            give_way()
            began = monotonic()


def numbered(form: Form, number: int, error: GatewayError) -> GatewayError:
    """Returns an error about one request of a batch, with that request's number in front."""
    place = f"{form.entry} {number}" + (f" (requests[{number - 1}])" if form is ANTHROPIC else "")
    error.message = f"{place}: {error.message.replace('The request body', 'it', 1)}"
    return error


def file_lines(file: UploadedFile, limit: int) -> Iterator[Entry]:
    """Yields the lines of a JSONL file that are not blank, numbered as an editor shows them."""
    for number, line in enumerate(taking_turns(iter(partial(_as_text(file).readline, limit + 2), "")), 1):
        if len(line) - line.endswith("\n") > limit:
            raise numbered(OPENAI, number, _too_large(limit))
        if line := line.lstrip("\ufeff").strip():  # files that were joined keep their marks
            yield number, _encoded(OPENAI, number, line, limit)


def array_entries(file: UploadedFile, limit: int) -> Iterator[Entry]:
    """Yields the entries of a body of the form `{"requests": [...]}`."""
    return taking_turns(_ArrayReader(_as_text(file), limit).entries())


class _ArrayReader:
    """Reads a JSON array's values from a text, with no more in memory than a few times the largest of them."""

    def __init__(self, text: IO[str], limit: int) -> None:
        self._text = text
        self._limit = limit
        self._buffer = text.read(_STEP)
        self._at = 0

    def entries(self) -> Iterator[Entry]:
        if not (opening := _OPENING.match(self._buffer)):
            raise GatewayError(400, _SHAPE, field="requests")
        self._at, number = opening.end(), 0
        while not self._take("]"):
            number += 1
            if number > 1 and not self._take(","):
                raise numbered(ANTHROPIC, number, GatewayError(400, "a comma or the end of the array must come here."))
            yield number, _encoded(ANTHROPIC, number, self._value(number), self._limit)
        if not self._take("}") or self._peek():
            raise GatewayError(400, _SHAPE, field="requests")

    def _value(self, number: int) -> str:
        self._peek()
        while True:
            try:
                start, self._at = self._at, _skip_value(self._buffer, self._at)[1]
                return self._buffer[start : self._at]
            except RecursionError:
                raise numbered(ANTHROPIC, number, GatewayError(400, "it is nested too deeply.")) from None
            except json.JSONDecodeError as fault:
                # A fault well before the buffer's end is no sign that more must be read, unless a string is open.
                is_cut = fault.msg.startswith("Unterminated string") or len(self._buffer) - fault.pos < 16
                if is_cut and len(self._buffer) - self._at > self._limit:
                    raise numbered(ANTHROPIC, number, _too_large(self._limit)) from None
                if not (is_cut and self._read_more()):
                    invalid = GatewayError(400, f"it is not valid JSON: {fault.msg.removesuffix(' at')}.")
                    raise numbered(ANTHROPIC, number, invalid) from None

    def _take(self, mark: str) -> bool:
        found = self._peek() == mark
        self._at += found
        return found

    def _peek(self) -> str:
        """Skips white space, and returns the next character, or nothing at the end."""
        while True:
            self._at = _skip_space(self._buffer, self._at)
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def _read_more(self) -> bool:
        """Doubles what is left of the buffer, so that a long value is tried only a few times."""
        rest = self._buffer[self._at :]
        yield_if_large(len(rest) or LARGE)
        more = self._text.read(max(len(rest), _STEP))
        self._buffer, self._at = rest + more, 0
        return bool(more)


_SPACE = re.compile(r"[ \t\n]*")


def _skip_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


class _RawFile(RawIOBase):
    """An uploaded file, as the standard library's readers take one."""

    def __init__(self, file: UploadedFile) -> None:
        self._file = file
        self._at = 0
        self._piece = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._piece:
            self._piece = memoryview(self._file.read(self._at, PIECE))
            self._at += len(self._piece)
        taken, self._piece = self._piece[: len(buffer)], self._piece[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)


def _as_text(file: UploadedFile) -> IO[str]:
    """Bytes that are not UTF-8 are kept, so that the error can name the request which holds them."""
    return TextIOWrapper(BufferedReader(_RawFile(file)), "utf-8-sig", "surrogateescape")


def _encoded(form: Form, number: int, text: str, limit: int) -> bytes:
    try:
        data = text.encode()
    except UnicodeEncodeError:
        raise numbered(form, number, GatewayError(400, "it is not UTF-8. Save the batch in that encoding.")) from None
    if len(data) > limit:
        raise numbered(form, number, _too_large(limit))
    return data


def _too_large(limit: int) -> GatewayError:
    return GatewayError(413, f"it is larger than {limit:,} bytes (server.max_body_bytes).", code="request_too_large")

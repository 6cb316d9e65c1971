"""Estimates the tokens of a prompt: word for word from its neutral form, or by its structure in any dialect.

A file is known by its place in the request. All else counts as text, however its bytes look.
"""

from collections.abc import Iterable
from typing import Any, assert_never

import gevent
from msgspec import Struct

from gateway.dialects.file_slots import GEMINI_FILE_FIELDS
from gateway.dialects.media import from_base64, from_url, guess_type, kind_of
from gateway.dialects.wire import encode, to_text
from gateway.neutral.parts import Json, Media, MediaKind, Part, Reasoning, Text, ToolCall, ToolResult
from gateway.neutral.request import Request
from gateway.usage.file_size import file_tokens
from gateway.usage.text_sample import TextSample
from gateway.usage.tokenizer import Tokenizer, rough_count

#: What a chat template adds around each message, and around each tool.
MESSAGE_TOKENS, TOOL_TOKENS = 4, 8

#: The fields of a body that hold turns or blocks, and those that the model is shown as JSON.
_HISTORY = ("messages", "input", "contents", "system", "instructions", "systemInstruction", "system_instruction")
_DECLARATIONS = (
    "tools", "functions", "response_format", "text", "output_config", "output_format", "output",
    "prompt", "suffix", "query", "documents",
)  # fmt: skip
_GEMINI_OPTIONS = ("generationConfig", "generation_config")
_CONVERSE_OPTIONS = ("toolConfig", "outputConfig")
#: These stand for earlier content that the provider keeps.
_REFERENCES = ("previous_response_id", "conversation", "cachedContent", "cached_content")

#: The fields of a turn or a block that hold more of them. Any other, such as a call's arguments, holds only data.
_NESTED = frozenset(
    ("content", "parts", "output", "outputs", "source", "summary", "tool_calls", "function", "reasoning_details",
     "functionResponse", "function_response", "images", "toolResult", "reasoningContent", "reasoningText")
)  # fmt: skip
#: The model is not shown these. A signature only vouches for the text beside it.
_UNSHOWN = frozenset(
    ("type", "role", "id", "call_id", "tool_use_id", "tool_call_id", "status", "cache_control", "signature", "state",
     "toolUseId", "cachePoint")
)  # fmt: skip
#: These hold encrypted text in base64, which the provider decrypts and bills.
_ENCRYPTED = frozenset(("encrypted_content", "thoughtSignature", "thought_signature", "data", "redactedContent"))
_ENCRYPTED_BYTES_PER_TOKEN = 6

_FILE_BLOCKS: dict[str, MediaKind] = {
    **dict.fromkeys(("image", "image_url", "input_image", "computer_screenshot", "image_generation_call"), "image"),
    **dict.fromkeys(("document", "document_url", "file", "file_url", "input_file"), "document"),
    **dict.fromkeys(("input_audio", "audio_url"), "audio"),
    **dict.fromkeys(("input_video", "video_url"), "video"),
}
_CONVERSE_FILES: dict[str, MediaKind] = {"image": "image", "document": "document", "video": "video", "audio": "audio"}
#: Within a file's block: the fields that hold its bytes or its URL, and those that name their type.
_CONTENTS = ("data", "file_data", "result", "input_audio")
_LINKS = ("url", "image_url", "file_url", "audio_url", "video_url", "document_url", "fileUri", "file_uri")
_MEDIA_TYPES = ("media_type", "mimeType", "mime_type")

#: Other requests get a turn after this many blocks.
_BLOCKS_AT_A_TIME = 4000


def count_request(request: Request, tokenizer: Tokenizer) -> int:
    """Counts the system prompt, tools, calls, results and thoughts as text, and files as files."""
    texts = [f"{tool.name} {tool.description or ''} {to_text(tool.schema)}" for tool in request.tools]
    if request.output and request.output.schema:
        texts.append(to_text(request.output.schema))
    files = _gather(request.system, texts) + sum(_gather(message.parts, texts) for message in request.messages)
    framing = MESSAGE_TOKENS * (len(request.messages) + bool(request.system)) + TOOL_TOKENS * len(request.tools)
    return tokenizer.count("\n".join(texts)) + files + framing


def _gather(parts: Iterable[Part], texts: list[str]) -> int:
    """Adds the parts' text to `texts`, and returns the tokens of their files."""
    tokens = 0
    for part in parts:
        match part:
            case Text(text) | Reasoning(text):
                texts.append(text)
            case ToolCall(_, name, arguments):
                texts += [name, arguments]
            case ToolResult(_, inner):
                tokens += _gather(inner, texts)
            case Media():
                tokens += file_tokens(part, texts)
            case _:
                assert_never(part)
    return tokens


class PromptSize(Struct, frozen=True, gc=False):
    """The size of a prompt. It keeps only a small sample of the text, so a stream can hold it to its end."""

    text_bytes: int
    sample: str
    #: The tokens that are not text: of files, encrypted state and the framing of turns. Of those, the ones of sound.
    other_tokens: int
    audio_tokens: int
    #: How many documents, recordings and earlier conversations it refers to, whose size only the provider knows.
    references: int

    def tokens(self, tokenizer: Tokenizer | None = None) -> int:
        """The estimate. Without a tokenizer it is rougher, and takes only microseconds."""
        if not self.sample:
            return self.other_tokens
        in_sample = tokenizer.count(self.sample) if tokenizer else rough_count(self.sample)
        return round(in_sample * self.text_bytes / len(self.sample.encode())) + self.other_tokens


class PartialSize(Struct, frozen=True):
    """The size of a prompt's beginning, from which measuring can go on with the result that it would have had."""

    text: TextSample = TextSample()
    other_tokens: int = 0
    audio_tokens: int = 0
    references: int = 0


_NOTHING = PartialSize()


def measure_prompt(body: Json, earlier: PartialSize = _NOTHING) -> PromptSize:
    """Measures a request's body, which need not be valid. Other greenlets may run meanwhile.

    `earlier` is the size of the turns before those that the body holds.
    """
    size = measure_part(body, earlier)
    return PromptSize(size.text.length, size.text.to_text(), size.other_tokens, size.audio_tokens, size.references)


def measure_part(body: Json, earlier: PartialSize = _NOTHING) -> PartialSize:
    """As `measure_prompt`, for a body that holds only some turns, which others will follow."""
    walk = _Walk()
    for name in _HISTORY:
        if turns := body.get(name):
            walk.visit(turns)
            if type(turns) is list and type(turns[0]) is dict:
                walk.other_tokens += MESSAGE_TOKENS * len(turns)
    options = _CONVERSE_OPTIONS if "inferenceConfig" in body else _GEMINI_OPTIONS
    walk.texts += [encode(value) for name in (*_DECLARATIONS, *options) if (value := body.get(name))]
    return PartialSize(
        earlier.text.extended(walk.texts),
        earlier.other_tokens + walk.other_tokens,
        earlier.audio_tokens + walk.audio_tokens,
        earlier.references + walk.references + any(map(body.get, _REFERENCES)),
    )


class _Walk:
    """Gathers the text of turns and blocks, and adds up the tokens of the rest."""

    def __init__(self) -> None:
        self.texts: list[bytes] = []
        self.other_tokens = self.audio_tokens = self.references = self._blocks = 0

    def visit(self, value: Any) -> None:
        """Takes a text, a turn, a block, or a list of them."""
        for entry in value if type(value) is list else (value,):
            self._blocks += 1
            if not self._blocks % _BLOCKS_AT_A_TIME:
                gevent.sleep(0.001)
            if type(entry) is dict:
                self._block(entry)
            elif type(entry) is str:
                self.texts.append(entry.encode())
            elif type(entry) is list and entry and type(entry[0]) is int:  # an input to embed, given as its tokens
                self.other_tokens += len(entry)
            elif type(entry) is list:
                self.visit(entry)
            elif type(entry) is int:
                self.other_tokens += 1

    def _block(self, block: Json) -> None:
        if len(block) == 2 and "role" in block and "content" in block:  # a plain turn, as most are
            self.visit(block["content"])
            return
        kind = block.get("type")
        if type(kind) is str and kind in _FILE_BLOCKS:
            block = self._typed_file(block, kind)
        elif kind == "item_reference":
            self.references += 1
        for name, value in block.items():
            if name in _UNSHOWN:
                continue
            if type(value) is str:
                if name in _ENCRYPTED and kind != "text":
                    self.other_tokens += len(value) // _ENCRYPTED_BYTES_PER_TOKEN
                else:
                    self.texts.append(value.encode())
            elif name in _NESTED and (name != "output" or _holds_blocks(kind, value)):
                self.visit(value)
            elif name in GEMINI_FILE_FIELDS and type(value) is dict:
                self._file(value, None)
            elif name in _CONVERSE_FILES and type(value) is dict and type(value.get("source")) is dict:
                self._file({"data": value["source"].get("bytes")}, _CONVERSE_FILES[name])
            elif value:
                self.texts.append(encode(value))

    def _typed_file(self, block: Json, kind: str) -> Json:
        """Counts the file of a block whose type names one, and gives the rest of the block."""
        inner = "source" if "source" in block else kind
        if type(file := block.get(inner)) is not dict:
            self._file(block, "image" if block.get("kind") == "image" else _FILE_BLOCKS[kind])  # as topics write it
            return {name: value for name, value in block.items() if name not in _CONTENTS and name not in _LINKS}
        if file.get("type") in ("text", "content"):
            return block
        self._file(file, _FILE_BLOCKS[kind])
        return {name: value for name, value in block.items() if name != inner}

    def _file(self, file: Json, kind: MediaKind | None) -> None:
        media, texts = _read_file(file, kind), list[str]()
        tokens = file_tokens(media, texts)
        self.other_tokens += tokens
        self.audio_tokens += tokens if media.kind == "audio" else 0
        if media.data is None:
            self.references += media.kind != "image"
            texts.append(media.url or "")  # a model that can't fetch it is shown the URL
        self.texts += map(str.encode, texts)


def _holds_blocks(kind: object, output: object) -> bool:
    """Whether a Responses item's `output` holds blocks. Any other is shown to the model as JSON."""
    if type(output) is dict:
        return output.get("type") == "computer_screenshot"
    return kind != "shell_call_output"


def _read_file(file: Json, kind: MediaKind | None) -> Media:
    """`kind` is what the file's place says, which its media type overrules."""
    content, link, name = _first(file, _CONTENTS), _first(file, _LINKS), _first(file, ("filename",))
    if media_type := _first(file, _MEDIA_TYPES).lower():
        kind = kind_of(media_type)
    if (given := content or link)[:5].lower() == "data:":
        return from_url(kind or "document", given, name)
    if not content or content.startswith(("https://", "http://")):
        if kind in (None, "document") and not media_type:
            kind = kind_of(guess_type(given.partition("?")[0]))
        return Media(kind or "document", url=given)
    if media_type or kind not in (None, "document"):
        return Media(kind or "document", media_type, content, filename=name)
    return from_base64(content, name, None)


def _first(fields: Json, names: tuple[str, ...]) -> str:
    return next((value for value in map(fields.get, names) if value and type(value) is str), "")

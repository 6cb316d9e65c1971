"""What routing can know about a request. Each fact is worked out only when asked for, and none by a tokenizer."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from copy import copy
from functools import cached_property
from itertools import takewhile
from typing import Protocol, TypeVar

from gateway.catalog.data import tiers
from gateway.catalog.patterns import LONG_CONTEXT_SUFFIX, matching, without_suffix
from gateway.dialects.dialect import RequestDialect
from gateway.dialects.gemini.field_names import child, spelled
from gateway.dialects.identifiers import digest
from gateway.dialects.readable import readable_part
from gateway.dialects.unsupported import file_kinds
from gateway.dialects.wire import history_of, is_output, values_in
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json, Media, ToolResult
from gateway.neutral.request import Request
from gateway.usage.prompt_size import PromptSize, measure_prompt

T = TypeVar("T")

#: What a request can need of a model, named as the traits that say whether the model has it.
CAPABILITIES = ("vision", "audio", "video", "documents", "speech", "tools", "web_search", "reasoning")

#: For each kind of default, the model name that asks for it. Agents' tiers are set to these names.
TIER_MODELS = {kind: f"default-{kind}" for kind in ("completion", "reasoning", "background")}
#: Some agents ask any model for a high effort, which must not lift these to the reasoning default or to a sibling.
LOWER_TIERS = (TIER_MODELS["completion"], TIER_MODELS["background"])

_MEDIA_KINDS = {"vision": "image", "audio": "audio", "video": "video", "documents": "document"}
_MEDIA_WORDS = ("image", "audio", "video", "document", "file")
_EFFORT_FIELDS = ("output_config", "reasoning", "reasoning_effort", "generationConfig", "generation_config")
#: How many entries at the start of a history can hold its system text or its tools, before the model's first.
_OPENING = 8
_HIGH_EFFORTS = ("high", "xhigh", "max")


class RoutedBody(Protocol):
    """The ways in which routing reads a request's body, none of which need decode its old turns."""

    def abridged(self) -> Json: ...

    def find(self, finder: Callable[..., Iterable[T]], *arguments: Hashable) -> list[T]: ...

    def measure(self) -> PromptSize: ...


class RouteInput:
    """The facts of one request by which it is routed."""

    def __init__(
        self,
        model: str,
        dialect: RequestDialect,
        body: RoutedBody | None = None,
        key: str = "",
        endpoint: str = "",
        session: str | None = None,
        allowed: tuple[str, ...] = (),
        key_id: str = "",
    ) -> None:
        self.model = without_suffix(model.strip())
        #: The suffix `[1m]` if the name came with it, else empty.
        self.suffix = "" if self.model == model.strip() else LONG_CONTEXT_SUFFIX
        self.dialect = dialect
        self.key = key
        self.endpoint = endpoint
        #: Patterns of the models that the key may use. An empty list allows all.
        self.allowed = allowed and tuple(map(without_suffix, allowed))
        self._key_id = key_id or key
        self._source = body
        self._body: Callable[[], Json] = body.abridged if body else dict
        self._session = session
        #: A capability that counts as not needed.
        self.spared: str | None = None

    @cached_property
    def prompt_size(self) -> PromptSize:
        """The prompt as measured by its structure."""
        return self._source.measure() if self._source else measure_prompt({})

    @cached_property
    def tokens(self) -> int:
        return self.prompt_size.tokens()

    @cached_property
    def tool_count(self) -> int:
        """Tools that only pass through count too."""
        body, (request, read) = self._body(), self._opening
        unread = sum(_length(body.get(name)) - _length(read.get(name)) for name in ("tools", "functions"))
        return len(request.tools) + unread

    @cached_property
    def system_text(self) -> str:
        return "\n".join([part.text for part in self._request.system]).lower()

    @cached_property
    def reasoning(self) -> bool:
        """A high effort or a top-tier name. Merely thinking is not enough, since some agents always ask for it."""
        return not self.background and (self._high_effort or bool(matching(tiers().reasoning, self._own_name)))

    @cached_property
    def background(self) -> bool:
        """A small model's name, or one of the calls that agents make on the side."""
        if matching(tiers().background, self._own_name):
            return True
        if self._body().get("tools") or not self.system_text:
            return False
        return any(words in self.system_text[:1000] for words in tiers().side_calls)

    @property
    def thinking(self) -> bool:
        return self._request.thinking is not None and not self._request.thinking.off

    @property
    def offers_search(self) -> bool:
        if self.dialect.search and not self.dialect.search.is_offered(self._body()):
            return False
        return any(tool.kind == "web_search" for tool in self._request.hosted_tools)

    def apart_from(self, capability: str) -> "RouteInput":
        """The same facts, for a request that does without this capability."""
        rest = copy(self)
        rest.spared = capability
        return rest

    def needs(self, capability: str) -> bool:
        if capability == self.spared:
            return False
        if capability in _MEDIA_KINDS:
            return _MEDIA_KINDS[capability] in self._media
        if capability == "speech":
            body = self._body()
            config = child(body, "generationConfig")
            return "audio" in str(body.get("modalities") or config.get(spelled(config, "responseModalities"))).lower()
        if capability == "web_search":  # beside other tools, search is an offer and not the point of the request
            return self.offers_search and not self.tool_count
        return bool(self.tool_count) if capability == "tools" else self._high_effort

    @cached_property
    def conversation(self) -> str:
        """The same on every turn: the client's own name for the conversation, else its first user message."""
        body = self._body()
        name = self._session or body.get("prompt_cache_key")
        if not isinstance(name, str) or not name:
            turns = history_of(body)
            turns = turns if isinstance(turns, list) else [{"text": turns}]
            first: Json = next(filter(is_naming, turns), {})
            holders = values_in([first], dict)
            name = "".join([text for at in holders if isinstance(text := at.get("text") or at.get("content"), str)])
        return conversation_id(self._key_id, name)

    @property
    def _own_name(self) -> str:
        return self.model.rpartition("/")[2]

    @cached_property
    def _high_effort(self) -> bool:
        if self.model.lower() in LOWER_TIERS:
            return False
        thinking = None if self._body().keys().isdisjoint(_EFFORT_FIELDS) else self._request.thinking
        return thinking is not None and thinking.effort in _HIGH_EFFORTS

    @cached_property
    def _media(self) -> set[str]:
        return set(self._source.find(_media_kinds, self.dialect)) if self._source else set()

    @property
    def _request(self) -> Request:
        return self._opening[0]

    @cached_property
    def _opening(self) -> tuple[Request, Json]:
        """The request without most of its history, on which only its files depend."""
        body = self._body()
        if not body:
            return Request(), body
        history = history_of(body)
        opening = {
            name: list(takewhile(_is_input, value[:_OPENING])) if value is history and type(value) is list else value
            for name, value in body.items()
        }
        return _parse(opening, self.dialect, Degradations())


def is_naming(turn: object) -> bool:
    """Whether a turn is the user's, of which the first names a conversation."""
    return isinstance(turn, dict) and turn.get("role", "user") == "user"


def _is_input(turn: object) -> bool:
    return not (type(turn) is dict and is_output(turn))


def _media_kinds(body: Json, dialect: RequestDialect) -> set[str]:
    """A glance at the history's block types, which all dialects but Gemini have, spares most requests the parse."""
    holders = values_in(history_of(body), dict)
    types = " ".join({kind for holder in holders if type(kind := holder.get("type")) is str})
    if not any(word in types for word in _MEDIA_WORDS) and "contents" not in body:
        return set()
    degradations = Degradations()
    parts = [part for message in _parse(body, dialect, degradations)[0].messages for part in message.parts]
    parts += [file for part in parts if isinstance(part, ToolResult) for file in part.media]
    uploads = file_kinds(body) if "dropped:uploaded_file" in degradations else set()
    return uploads | {part.kind for part in parts if isinstance(part, Media)}


def _parse(body: Json, dialect: RequestDialect, degradations: Degradations) -> tuple[Request, Json]:
    """The request, and the part of the body that it was read from. The rest may still pass through."""
    with suppress(GatewayError):
        return dialect.parse_request(body, degradations), body
    body = readable_part(body, dialect)
    with suppress(GatewayError):
        return dialect.parse_request(body, degradations), body
    return Request(), body


def conversation_id(key_id: str, name: str) -> str:
    """The id under which the log groups the requests of one key's conversation."""
    return digest(f"{key_id} {name}", 24)


def _length(value: object) -> int:
    return len(value) if isinstance(value, list) else 0

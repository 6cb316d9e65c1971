"""The tools that a request offered, and the repairs of one reply's calls to them."""

import re
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import msgspec

from gateway.dialects.repair.arguments import ArgumentFitter
from gateway.dialects.repair.places import SchemaNode, plain_name
from gateway.dialects.wire import decode, encode
from gateway.neutral.degradations import Degradations

if TYPE_CHECKING:
    from gateway.dialects.repair.recovery import Recovery

#: What chat templates put around a name: a namespace before it, and a call's number or a control token after it.
_DECORATED = re.compile(r"\s*(?:(?:functions?|tools?|default_api)[.:/])?([^\s<]+?)(?::\d+)?\s*(?:<\|.*)?", re.DOTALL)
_MAX_NAME_LENGTH = 256
#: Stands for the schema of a tool that is no function, such as one that the provider runs.
NO_FUNCTION = False

_decode_schemas = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class OfferedTools:
    """Fits the calls of one reply to the tools of its request, and names each repair.

    The schemas are kept as bytes: they stay as the client wrote them, and an open stream holds little memory.
    `markup` names the forms in which the model may write a call as text.
    """

    def __init__(self, schemas: Mapping[str, object], markup: Sequence[str], degradations: Degradations) -> None:
        self.markup = tuple(markup)
        self.degradations = degradations
        #: The tools that the model knows under another name, by that name.
        self.aliases: Mapping[str, str] = {}
        #: The JSON of the schemas, by the tools' names.
        self.data = encode(schemas)
        self._decoded: dict[str, msgspec.Raw] | None = None

    def find(self, name: str) -> str | None:
        """The offered tool that a name means, if exactly one can be meant."""
        if (name := self.aliases.get(name, name)) in (schemas := self._schemas()):
            return name
        if len(name) > _MAX_NAME_LENGTH or not (bare := _DECORATED.fullmatch(name)):
            return None
        if (name := self.aliases.get(bare[1], bare[1])) in schemas:
            return name
        alike = [offered for offered in schemas if plain_name(offered) == plain_name(name)]
        return alike[0] if len(alike) == 1 else None

    def find_function(self, name: str) -> str | None:
        """As `find`, among the tools that markup may call."""
        found = self.find(name)
        return found if found and bytes(self._schemas()[found]) != encode(NO_FUNCTION) else None

    def fit_name(self, name: str) -> str:
        """The name that the client gets."""
        found = self.find(name) or name
        if found != self.aliases.get(name, name):
            self.degradations.repair("reply.tool_name")
        return found

    def place(self, name: str) -> SchemaNode:
        """What a tool takes as its arguments. One that was not offered takes anything."""
        schema = decode(self._schemas().get(name, b"{}"))
        root = schema if isinstance(schema, dict) else {}
        return SchemaNode([root], root)

    def fitter(self, name: str) -> ArgumentFitter:
        """A reader for the arguments of one call."""
        return ArgumentFitter(self.place(name), name)

    def finish(self, fitter: ArgumentFitter) -> str:
        """The arguments that the client gets."""
        arguments = fitter.finish()
        for kind in fitter.repairs:
            self.degradations.repair(f"reply.tool_arguments.{kind}")
        return arguments

    def fit_arguments(self, name: str, arguments: str) -> str:
        """As `finish`, for arguments that came in one piece."""
        fitter = self.fitter(name)
        fitter.feed(arguments)
        return self.finish(fitter)

    def recovery(self) -> "Recovery | None":
        """A finder of the calls in one answer's markup, if the model is known to write any."""
        if not self.markup:
            return None
        from gateway.dialects.repair.recovery import Recovery  # other models need not load `regex`

        return Recovery(self)

    def _schemas(self) -> dict[str, msgspec.Raw]:
        if self._decoded is None:
            self._decoded = _decode_schemas(self.data)
        return self._decoded


class FittedFragments:
    """Passes on the fragments of one call's arguments, each as soon as no repair can change it."""

    def __init__(self, tools: OfferedTools, name: str) -> None:
        self._tools = tools
        self._fitter = tools.fitter(name)
        self._waiting: deque[str] = deque()
        self._sent = 0

    @property
    def is_whole(self) -> bool:
        """Whether the arguments' object has closed."""
        return self._fitter.is_whole

    def add(self, fragments: Iterable[str]) -> list[str]:
        """The fragments that can be sent now, unchanged."""
        for fragment in fragments:
            self._waiting.append(fragment)
            self._fitter.feed(fragment)
        ready = []
        while self._waiting and self._sent + len(self._waiting[0]) <= self._fitter.settled:
            ready.append(self._waiting.popleft())
            self._sent += len(ready[-1])
        return ready

    def end(self) -> tuple[str, list[str]]:
        """All of the arguments, and what to send for each waiting fragment. After a repair, the first has the rest."""
        arguments, rest = self._tools.finish(self._fitter), list(self._waiting)
        return arguments, [arguments[self._sent :], *[""] * (len(rest) - 1)] if self._fitter.repairs else rest

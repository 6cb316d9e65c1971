"""What a dialect must know so that the gateway can stand in for a provider's web search.

The model sees a function, its calls and their results. The client sees its dialect's own search. A `SearchForm` edits a
request in the client's dialect from the second view into the first, so it serves converted and passing requests alike.
What the model read is kept in entries, which the form names and finds again in a later turn's history.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import ClassVar, Literal, NamedTuple

from msgspec import Struct

from gateway.dialects.fields import maybe
from gateway.dialects.identifiers import digest
from gateway.dialects.wire import to_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import bad_field
from gateway.neutral.events import Finish, Reply, ReplyPart
from gateway.neutral.parts import Json, Text, ToolCall
from gateway.neutral.request import Tool
from gateway.neutral.search import SearchOffer, WebSearch
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage

#: The name of the degradation for results that the model no longer gets.
LOST_RESULTS = "web_search_results"

#: Which round a request is for: the first, one after a search, or one in which no search is left.
Step = Literal["first", "later", "last"]
#: Entries by name. `restore` takes out each one that it uses, so a history can't multiply one by repeating its id.
Entries = dict[str, Json]

_PLACES = ("city", "region", "country", "timezone")
_GONE = "The results of this earlier search are no longer available. Search again if you need them."


class SearchCall(Struct, frozen=True):
    """One search in both views: the model's call with the text that answers it, and what the client is shown."""

    call: ToolCall
    output: str
    shown: WebSearch


class Round(Struct, frozen=True):
    """One reply of the model: the parts that the client is shown, and then its searches."""

    target: Target
    parts: list[ReplyPart]
    searches: list[SearchCall]


class SearchForm(ABC):
    """One dialect's search tool, and its searches in a history.

    A method that edits a body replaces values at its top level, and leaves the values themselves as they are.
    """

    #: Whether a reply has blocks of its own for searches, between its texts. Otherwise the rounds' texts run together.
    has_blocks: ClassVar[bool] = True
    #: Whether a citation claims that the text rests on its source, so that only the pages it names may have one.
    cites_strictly: ClassVar[bool] = False

    @abstractmethod
    def is_offered(self, body: Json) -> bool:
        """Whether the request offers the search tool. It looks at nothing but the tools."""

    @abstractmethod
    def read_offer(self, body: Json) -> SearchOffer:
        """The settings of the tool. Raises a 400 for one of the wrong type."""

    @abstractmethod
    def other_tools(self, body: Json) -> set[str]:
        """The names of the request's other tools."""

    @abstractmethod
    def offer_function(self, body: Json, function: Tool, step: Step) -> None:
        """Puts the function in the place of the search tool. A choice that forces a search holds for the first round.

        In the last round the function can't be called: it is left out, or forbidden if it is the only tool.
        """

    @abstractmethod
    def entry_names(self, body: Json) -> list[str]:
        """The names of the entries that the history may refer to."""

    def past_searches(self, body: Json) -> list[bool]:
        """Empty only if the history surely holds no search, so that `restore` edits each turn on its own."""
        return [True]

    @abstractmethod
    def write_entries(self, body: Json, rounds: Sequence[Round]) -> Entries:
        """What must be kept of the reply to this request, by name."""

    @abstractmethod
    def append_reply(self, body: Json, rounds: Sequence[Round]) -> None:
        """Adds a reply to the history, as its client would."""

    @abstractmethod
    def restore(self, body: Json, entries: Entries, name: str, supplied: bool, degradations: Degradations) -> None:
        """Turns the history's searches into calls of the function `name`, and their results.

        Unless search is `supplied`, the target has its own, and the searches that a provider ran stay as they are.
        """


def shown_reply(rounds: Sequence[Round]) -> Reply:
    """The rounds as the one reply that their client is shown."""
    parts = [part for one in rounds for part in (*one.parts, *(search.shown for search in one.searches))]
    return Reply(parts, Finish("end", Usage()))


def read_location(source: Json, where: str) -> dict[str, str]:
    """The `user_location` of a search tool. The chat dialect has its fields one level deeper."""
    at = f"{where}.user_location"
    location = maybe(source, "user_location", dict, where) or {}
    location = maybe(location, "approximate", dict, at) or location
    return {name: value for name in _PLACES if (value := maybe(location, name, str, at))}


def read_limit(source: Json, name: str, where: str = "") -> int | None:
    """A limit on the uses of a tool."""
    limit = maybe(source, name, int, where)
    if limit is not None and limit < 0:
        raise bad_field(f"{where}.{name}".lstrip("."), "must not be negative.")
    return limit


def unused_settings(source: Json, known: Set[str]) -> list[str]:
    """The names of a tool's other settings, where they hold something."""
    return [name for name, value in source.items() if name not in known and value not in (None, [], {})]


def tables_in(value: object) -> list[Json]:
    """The objects of a list that nobody has checked yet."""
    return [item for item in value if type(item) is dict] if type(value) is list else []


class KeptSearch(Struct, frozen=True):
    """The entry for one search, in a dialect whose replies have a block for it."""

    call_id: str
    arguments: str
    output: str
    is_error: bool = False
    #: Whether the model asked for it together with the search before it.
    joins: bool = False

    @classmethod
    def in_place_of(cls, block_id: str, query: object, pages: Iterable[str]) -> "KeptSearch":
        """What stands for a search that has no entry: no more than the client's own block says."""
        output = "\n".join([_GONE, *pages])
        return cls(f"call_{digest(block_id, 24)}", to_text({"query": query}), output)


def entries_by_id(rounds: Sequence[Round]) -> Entries:
    """An entry for each search, under its id, with the fields of `KeptSearch`."""
    return {
        search.shown.id: {
            "call_id": search.call.id,
            "arguments": search.call.arguments,
            "output": search.output,
            "is_error": search.shown.failure is not None,
            "joins": position > 0,
        }
        for one in rounds
        for position, search in enumerate(one.searches)
    }


class HistoryTurn(NamedTuple):
    """A turn of a history, which may take up several of its messages. `calls` are the ids and names of its calls."""

    is_models: bool
    text: str
    calls: Sequence[tuple[object, object]]
    messages: list[Json]


class BlocklessForm(SearchForm):
    """The form of a dialect whose history shows nothing of a search.

    An entry holds all the messages behind one answer. It is named after what was said up to and in that answer. An
    empty one is named after the answer alone, and shows that it had searches when what came before it has been edited.
    """

    has_blocks = False
    #: The field that holds the history.
    history: ClassVar[str]

    @abstractmethod
    def read_turns(self, body: Json) -> Iterator[HistoryTurn]:
        """The whole history, in order."""

    @abstractmethod
    def write_turn(self, parts: list[ReplyPart], target: Target) -> Json:
        """The message for what the model said in one round."""

    @abstractmethod
    def write_results(self, searches: Sequence[SearchCall]) -> list[Json]:
        """The messages that answer a round's searches."""

    def join_results(self, own: Json, clients: Json) -> list[Json]:
        """The last message of searches' results, and the client's message that follows it."""
        return [own, clients]

    def entry_names(self, body: Json) -> list[str]:
        return [one for name, turn in _named(self.read_turns(body)) if name for one in (name, _answer_name(turn))]

    def write_entries(self, body: Json, rounds: Sequence[Round]) -> Entries:
        messages: list[Json] = []
        for one in rounds:
            if parts := [*one.parts, *(search.call for search in one.searches)]:
                messages.append(self.write_turn(parts, one.target))
            if one.searches:
                messages += self.write_results(one.searches)
        answered = dict(body)
        self.append_reply(answered, rounds)
        awaits = bool(rounds[-1].searches) and any(isinstance(part, ToolCall) for part in rounds[-1].parts)
        *_, name, answer_name = self.entry_names(answered)
        return {name: {"messages": messages, "awaits_results": awaits}, answer_name: {}}

    def append_reply(self, body: Json, rounds: Sequence[Round]) -> None:
        parts = [part for part in shown_reply(rounds).parts if isinstance(part, (Text, ToolCall))]
        history = [message for turn in self.read_turns(body) for message in turn.messages]
        body[self.history] = [*history, self.write_turn([*parts], rounds[-1].target)]

    def restore(self, body: Json, entries: Entries, name: str, supplied: bool, degradations: Degradations) -> None:
        if not entries:
            return
        if not supplied:  # a model that searches by itself need not take functions beside that
            degradations.drop(LOST_RESULTS)
            return
        history: list[Json] = []
        awaits = False
        for entry_name, turn in _named(self.read_turns(body)):
            if entry := entries.pop(entry_name, None):
                history += entry["messages"]
            elif awaits and not turn.is_models:
                history[-1:] = [*self.join_results(history[-1], turn.messages[0]), *turn.messages[1:]]
            else:
                history += turn.messages
                if turn.is_models and _answer_name(turn) in entries:
                    degradations.drop(LOST_RESULTS)
            awaits = bool(entry and entry["awaits_results"])
        body[self.history] = history


def _named(turns: Iterable[HistoryTurn]) -> Iterator[tuple[str, HistoryTurn]]:
    """Each turn, and for the model's the name of its entry. White space is left out, since clients trim it."""
    name = ""
    for turn in turns:
        if turn.text or turn.is_models:
            name = _name_after(name, turn)
        yield name if turn.is_models else "", turn


def _answer_name(turn: HistoryTurn) -> str:
    return _name_after("answer", turn)


def _name_after(earlier: str, turn: HistoryTurn) -> str:
    return digest(to_text([earlier, "".join(turn.text.split()), turn.calls]), 32)

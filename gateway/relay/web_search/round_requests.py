"""Decides which targets get the gateway's search, and makes the request for each round."""

from collections.abc import Sequence
from dataclasses import replace

from gateway.dialects.search import Entries, Round, SearchForm, Step
from gateway.dialects.wire import decode, decode_leniently, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.relay.body import Body
from gateway.relay.output_limit import asked_limit
from gateway.relay.request import RelayRequest
from gateway.relay.translate import passes_through
from gateway.relay.web_search.function import search_function
from gateway.relay.web_search.store import SearchStore
from gateway.relay.yielding import yield_if_large

#: What earlier searches are calls of, for a target that has a `web_search` of its own.
_PAST_NAME = "earlier_web_search"


class SearchRequests:
    """A request that offers search, as it is sent in each round. It holds the client's body until `release`."""

    def __init__(self, request: RelayRequest, form: SearchForm, store: SearchStore) -> None:
        body = request.body.abridged()
        self.form = form
        self.offer = form.read_offer(body)
        self._others = form.other_tools(body)
        self.function = search_function(self._others)
        self._output_limit = asked_limit(body, request.dialect.name)
        self._has_not_searched = not request.body.find(form.past_searches)
        self._request = request
        self._data = request.body.data
        self._store = store
        #: The entries that the history refers to, once they have been looked up, and the names of the new ones.
        self._stored: dict[str, bytes] | None = None
        self._kept: set[str] = set()

    def supplies(self, target: Target) -> bool:
        """Whether the target gets the function: it takes functions, and no search of its own serves this request."""
        return target.traits.tools is not False and not self._has_own_search(target)

    def first(self, searches: bool = True) -> RelayRequest:
        """The first round, whose body depends on the target that it is tried at. Unless it `searches`, its reply
        may pass through."""
        request = replace(self._request, prepare=lambda *given: self._prepare(*given) and searches)
        return replace(request, prepares_by_steps=self._has_not_searched)

    def output_left(self, target: Target, usage: Usage) -> int | None:
        """The tokens that rounds with this usage leave of the answer's output limit, if it has one."""
        limit = (target.params and target.params.max_tokens) or self._output_limit
        return max(limit - usage.output_tokens, 0) if limit else None

    def after(self, rounds: Sequence[Round], step: Step, output_left: int | None) -> RelayRequest:
        """The round that follows these. Its history is made as the next turn's will be, so that one extends it."""
        body = self._body()
        entries = self._entries(body) | decode(encode(self.form.write_entries(body, rounds)))
        self.form.append_reply(body, rounds)
        self.form.restore(body, entries, self.function.name, True, Degradations())
        self.form.offer_function(body, self.function, step)
        return replace(self._request, body=Body.of(body), prepare=lambda *_: True, output_left=output_left)

    def keep(self, rounds: Sequence[Round]) -> bool:
        """Stores what later turns need of these rounds. Says whether that worked."""
        entries = self.form.write_entries(self._body(), rounds)
        new = {name: encode(entry) for name, entry in entries.items() if name not in self._kept}
        self._kept.update(new)
        return self._store.keep(self._request.caller, new)

    def release(self) -> None:
        """Frees the body and the earlier results, once it is clear that no further round will need them."""
        self._data, self._stored = b"", None

    def _prepare(self, body: Json, target: Target, degradations: Degradations) -> bool:
        if not self.supplies(target):
            if target.traits.tools is not False:
                self.form.restore(body, self._entries(body), _PAST_NAME, False, degradations)
            return False
        self.form.restore(body, self._entries(body), self.function.name, True, degradations)
        self.form.offer_function(body, self.function, "first")
        for name in self.offer.unused:
            degradations.drop(f"web_search.{name}")
        if self.offer.index_only:  # the queries go to the engine, and not to that vendor's index
            degradations.drop("web_search.external_web_access")
        return True

    def _has_own_search(self, target: Target) -> bool:
        """A target must be known to search, since many servers ignore the tool in silence.

        Its search will not do if the conversion to it would lose the request's domains.
        """
        traits, offer = target.traits, self.offer
        if not (target.dialect in (traits.search_dialects or ()) if traits.web_search is None else traits.web_search):
            return False
        if self._passes_through(target):
            return True
        if offer.index_only or offer.blocked_domains:
            return False
        match target.dialect:
            case "messages":
                return "web_search" not in self._others
            case "gemini":
                mixes = bool(traits.web_search) and traits.thinking == "effort"
                return not offer.allowed_domains and (mixes or not self._others)
            case "converse":
                return not offer.allowed_domains
            case "chat":  # a search that the client must answer itself is of no use to one of another dialect
                return not offer.allowed_domains and "builtin_search" not in traits.quirks
        return True

    def _passes_through(self, target: Target) -> bool:
        if target.traits.openai_forms is not False:
            return passes_through(self._request, target)
        # That depends on the body, which the request itself gives up during its first attempt.
        return passes_through(replace(self._request, body=Body(self._data)), target)

    def _entries(self, body: Json) -> Entries:
        """New copies, since they become part of a body that is then edited."""
        if self._stored is None:
            self._stored = self._store.find(self._request.caller, self.form.entry_names(body))
        return {name: decode(entry) for name, entry in self._stored.items()}

    def _body(self) -> Json:
        yield_if_large(len(self._data))
        body: Json = decode_leniently(self._data)
        return body

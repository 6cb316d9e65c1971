"""Runs a reply round by round: the model asks for searches, the gateway runs them, and the model goes on."""

from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from gateway.dialects.identifiers import new_id
from gateway.dialects.search import LOST_RESULTS, Round, SearchCall
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import CutCall, Event, Finish, ReplyPart, TextDelta, ToolCallEnd, ToolCallStart, fold
from gateway.neutral.parts import ToolCall
from gateway.neutral.search import SearchStart
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.relay.context import Handler, RelayContext
from gateway.relay.stream import ReplyEnd, ReplyHead, ReplyStream, StreamBatch
from gateway.relay.subrequests import call_again
from gateway.relay.waiting import Batches, Waiter
from gateway.relay.web_search.citations import Citer
from gateway.relay.web_search.function import answer_call, query_of
from gateway.relay.web_search.round_requests import SearchRequests
from gateway.routing.plan import Plan, Step

#: The searches of one answer if its request sets no limit, and the most that it can ask for.
DEFAULT_USES, MAX_USES = 8, 50
#: A model that asks for a search in this many rounds after its last one is given no further round.
REFUSED_ROUNDS = 3


class SearchingReply:
    """One reply, made of as many rounds as its model needs. The client gets each round's events as they arrive.

    A round's searches run side by side once it has ended, and are shown after everything else that it holds. If it also
    calls the client's tools, the reply ends there, and the model gets all the results in the next turn.
    """

    def __init__(self, requests: SearchRequests, context: RelayContext, call_next: Handler) -> None:
        self._context = context
        self._call_next = call_next
        self._plan = context.plan
        self._degradations = context.root.recorder.degradations
        self._requests: SearchRequests | None = requests
        #: The round that is open, and the greenlets that search or open the next.
        self._round: ReplyStream | None = call_next(requests.first(), context)
        self._waiter = Waiter(context.cancel_scope)
        self._head: ReplyHead | None = None
        self._batches: Batches[None] | None = None
        self._citer = Citer()

    def open(self) -> ReplyHead:
        """Opens the first round. If its target searches by itself, the reply is only handed on."""
        requests, self._requests = self._requests, None
        assert requests is not None and self._round is not None
        head = self._round.open()
        if head.target and requests.supplies(head.target):
            self._degradations.supply("web_search")
            if (requests.offer.max_uses or 0) > MAX_USES:
                self._degradations.clamp("web_search.max_uses")
            self._head, self._batches = head, self._run(requests, head.target)
        else:
            requests.release()
        return head

    def read(self, wait: float) -> StreamBatch:
        """The next batch of whichever round is under way; an empty one while searches run."""
        if self._batches is None:
            assert self._round is not None
            return self._round.read(wait)
        self._waiter.seconds = wait
        return next(self._batches)

    def close(self, error: GatewayError | None) -> None:
        """Ends the searches and the round that are still under way."""
        self._batches = None  # its frame holds this object and the prompt
        try:
            self._waiter.kill()
        finally:
            self._close_round(error)
        # The writer notes its losses with the first round's, which the record took long ago.
        for action, _, name in (one.partition(":") for one in (self._head.degradations if self._head else ())):
            if action == "dropped":
                self._degradations.drop(name)

    def _run(self, requests: SearchRequests, target: Target) -> Batches[None]:
        limit = requests.offer.max_uses
        left, refused = min(DEFAULT_USES if limit is None else limit, MAX_USES), 0
        rounds: list[Round] = []
        usage = Usage()
        while True:
            reader = _RoundReader(requests.function.name, self._citer, not requests.form.has_blocks)
            parts, finish = yield from self._read_round(reader)
            usage += finish.usage
            output_left = requests.output_left(target, usage)
            calls_client = any(isinstance(part, (ToolCall, CutCall)) for part in parts)
            if output_left == 0 and reader.searches and not calls_client:  # no room is left to use their results
                finish = replace(finish, reason="length")
            is_whole = finish.reason in ("end", "tool_use")
            calls = reader.searches if is_whole else []
            if not is_whole and reader.has_searched:
                self._degradations.drop("reply.cut_tool_call")
            goes_on = bool(calls) and not calls_client
            refused += bool(calls) and left <= 0
            if goes_on and refused >= REFUSED_ROUNDS:
                self._degradations.clamp("web_search.rounds")
                goes_on, finish = False, replace(finish, reason="length")
            if goes_on:
                self._close_round(None)
            if citations := self._citer.end_text(else_all=not goes_on and not requests.form.cites_strictly):
                yield StreamBatch(citations)
            searches = yield from self._search(calls, requests, left)
            rounds.append(Round(target, parts, searches))
            left -= len(calls)
            is_due = searches if requests.form.has_blocks else not goes_on and rounds[0].searches
            if is_due and not requests.keep(rounds):
                self._degradations.drop(LOST_RESULTS)
            if not goes_on:
                yield StreamBatch(end=ReplyEnd([replace(finish, usage=usage)]))
                return
            request = requests.after(rounds, "last" if refused else "later", output_left)
            self._round = call_again(
                request, self._context, self._call_next, _led_by(self._plan, target), "search_round"
            )
            head = yield from self._waiter.result_of(self._waiter.spawn(self._round.open))
            target = head.target or target

    def _read_round(self, reader: "_RoundReader") -> Batches[tuple[list[ReplyPart], Finish]]:
        assert self._round is not None
        while (batch := self._round.read(self._waiter.seconds)).end is None:
            yield StreamBatch(reader.take(batch.events))
        *events, finish = *batch.events, *batch.end.events
        if shown := reader.take(events):
            yield StreamBatch(shown)
        reply = fold([*reader.passed, finish])
        return reply.parts, reply.finish

    def _search(self, calls: list[ToolCall], requests: SearchRequests, left: int) -> Batches[list[SearchCall]]:
        starts = [SearchStart(new_id(""), query_of(call)) for call in calls]
        tasks = [
            self._waiter.spawn(partial(answer_call, call, start, requests.offer, left - position, self._context))
            for position, (call, start) in enumerate(zip(calls, starts, strict=True))
        ]
        searches = []
        for start, task in zip(starts, tasks, strict=True):
            yield StreamBatch([start])
            search: SearchCall = yield from self._waiter.result_of(task)
            self._citer.add_sources(search.shown.sources)
            searches.append(search)
            yield StreamBatch([search.shown])
        return searches

    def _close_round(self, error: GatewayError | None) -> None:
        reply, self._round = self._round, None
        if reply:
            reply.close(error)


class _RoundReader:
    """Takes the calls of the search function out of one round's events, and puts citations in."""

    def __init__(self, name: str, citer: Citer, sets_text_apart: bool) -> None:
        #: The model's other events, and its whole calls of the function.
        self.passed: list[Event] = []
        self.searches: list[ToolCall] = []
        #: Whether it has begun any such call.
        self.has_searched = False
        self._name = name
        self._citer = citer
        self._needs_break = sets_text_apart and citer.has_text
        self._call: ToolCallStart | None = None

    def take(self, events: Sequence[Event]) -> list[Event]:
        """The events that the client is shown for these."""
        shown: list[Event] = []
        for event in events:
            if type(event) is ToolCallStart and event.name == self._name:
                self._call, self.has_searched = event, True
            elif self._call is None:
                self.passed.append(event)
                shown += self._show(event)
            elif type(event) is ToolCallEnd:
                if event.complete:
                    self.searches.append(ToolCall(self._call.id, self._name, event.arguments))
                self._call = None
        return shown

    def _show(self, event: Event) -> list[Event]:
        if type(event) is not TextDelta:
            return [*self._citer.end_text(), event] if self._citer.pieces else [event]
        if self._needs_break:
            self._needs_break, event = False, TextDelta(f"\n\n{event.text}")
        self._citer.pieces.append(event.text)
        return [event]


def _led_by(plan: Plan, target: Target) -> Plan:
    """The plan for a later round. The target that has the prompt in its cache goes first, as it was last addressed."""
    others = [Step(one) for one in plan.targets if one.name != target.name and one.traits.tools is not False]
    return replace(plan, steps=[Step(target), *others], order="listed", last=[])

"""A provider's queue as all workers share it, and whose turn it is. It does no I/O."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gateway.access.account import Account, Hold
from gateway.access.holders import Holder
from gateway.neutral.errors import GatewayError

T = TypeVar("T")

#: Seconds for which a worker's tickets outlive it.
TICKET_LEASE = 5.0


class Party(NamedTuple):
    """The person and key of a waiting request. People take turns, and each person's keys take turns within theirs."""

    #: A key that belongs to nobody counts as a person.
    person: str
    key: str


class Ticket(Struct, array_like=True, frozen=True, gc=False):
    """One request's position in one provider's queue."""

    worker: str
    number: int
    #: The names of the provider's keys that would serve it, best first.
    keys: tuple[str, ...]
    tokens: int
    money: Decimal
    #: False if its call has been counted as a request already.
    is_new: bool = True


class Queue(Struct, array_like=True):
    """A provider's entry in the shared state. Whoever stands first is next, and goes to the back once served."""

    people: dict[str, dict[str, list[Ticket]]] = {}
    #: When each worker's tickets lapse, unless it renews them.
    leases: dict[str, float] = {}

    @classmethod
    def read(cls, stored: bytes | None, now: float) -> "Queue":
        """Returns the queue that an entry holds, without the tickets of dead workers."""
        queue = _decode(stored) if stored else cls()
        # A lease that is far ahead was written before the clock went back.
        for worker in [one for one, until in queue.leases.items() if not now < until < now + 60 * TICKET_LEASE]:
            queue.keep(worker, {})
        return queue

    def __len__(self) -> int:
        return sum(map(self._count_of, self.people))

    def has_room_for(self, party: Party, size: int) -> bool:
        """Says whether a party may join. Nobody holds more positions than are free, so some are left for the next."""
        free, keys = size - len(self), self.people.get(party.person, {})
        # A person's other keys get the same protection from their busiest one.
        return free > 0 and self._count_of(party.person) - _lead_over(keys, party.key) // 2 < free

    def add(self, party: Party, ticket: Ticket, first: bool = False) -> None:
        """Puts a ticket behind its key's others, or before them."""
        tickets = self.people.setdefault(party.person, {}).setdefault(party.key, [])
        tickets.insert(0 if first else len(tickets), ticket)

    def keep(self, worker: str, tickets: Mapping[int, Ticket]) -> set[int]:
        """Renews those of a worker's tickets that are given, removes its others, and returns the numbers found."""
        found = set()
        for person, keys in list(self.people.items()):
            for key, held in list(keys.items()):
                held[:] = [tickets[one.number] if one.worker == worker else one for one in held
                           if one.worker != worker or one.number in tickets]  # fmt: skip
                found |= {one.number for one in held if one.worker == worker}
                if not held:
                    del keys[key]
            if not keys:
                del self.people[person]
        if not tickets:
            self.leases.pop(worker, None)
        return found

    def note_served(self, party: Party) -> None:
        """Sends a person to the back of the queue, and their key behind their other keys."""
        if (keys := self.people.pop(party.person, None)) is not None:
            self.people[party.person] = keys
            if party.key in keys:
                keys[party.key] = keys.pop(party.key)

    def in_order(self) -> Iterator[Ticket]:
        """Yields the tickets in the order of their turns."""
        return _in_rounds([_in_rounds(keys.values()) for keys in self.people.values()])

    def _count_of(self, person: str) -> int:
        return sum(map(len, self.people.get(person, {}).values()))


_decode = msgspec.msgpack.Decoder(Queue).decode


def entry_of(provider: str) -> str:
    """Names a provider's queue in the shared state."""
    return f"queue:{provider}"


def is_spent(refusal: GatewayError) -> bool:
    """Whether a refusal is for a spent budget, which no wait would cure."""
    return refusal.code == "insufficient_quota"


def as_counted(holder: Holder) -> Holder:
    """Returns the holder as it judges a call that has been counted as a request already."""
    return replace(holder, limits=replace(holder.limits, requests_per_minute=None))


def due(
    tickets: Iterable[Ticket],
    holders: Mapping[str, Sequence[Holder]],
    accounts: Mapping[str, Account],
    now: float,
    overall: Sequence[Holder] = (),
) -> Iterator[tuple[Ticket, str]]:
    """Yields the tickets that need wait no longer for a key, with that key. `holders` are those of each key's calls.

    Each takes its room in `accounts`, as it is about to. What one waits for is closed to all behind it, so that small
    requests can't starve a large one. A key whose budget is spent is yielded too, so that its refusal is heard.
    A key that has left the settings since its ticket was written is judged by the provider's `overall` limits.
    """
    closed: set[str] = set()
    for ticket in tickets:
        for key in ticket.keys:
            own = [one if ticket.is_new else as_counted(one) for one in holders.get(key, overall)]
            refusals = {one.entry: accounts[one.entry].refusal(one, now, tokens=ticket.tokens) for one in own}
            if any(refusal and is_spent(refusal) for refusal in refusals.values()):
                yield ticket, key
            elif not (any(refusals.values()) or closed & refusals.keys()):
                for holder in own:
                    _take_room(accounts[holder.entry], ticket, now)
                yield ticket, key
                break
            elif not closed & refusals.keys():
                closed |= {entry for entry, refusal in refusals.items() if refusal}
        else:
            if _is_all_closed(holders.values(), closed):
                return


def _take_room(account: Account, ticket: Ticket, now: float) -> None:
    account.minute.add(now, ticket.is_new, 0)
    account.holds[f"{ticket.worker} {ticket.number}"] = Hold(1, ticket.tokens, ticket.money)


def _is_all_closed(holders: Iterable[Sequence[Holder]], closed: Collection[str]) -> bool:
    return all(any(holder.entry in closed for holder in own) for own in holders)


def _lead_over(keys: Mapping[str, list[Ticket]], key: str) -> int:
    """Returns by how much the person's busiest key has more tickets than this one."""
    return max(map(len, keys.values()), default=0) - len(keys.get(key, ()))


def _in_rounds(groups: Iterable[Iterable[T]]) -> Iterator[T]:
    """Yields the first of each group, then the second of each, and so on."""
    left = list(map(iter, groups))
    while left:
        going_on = []
        for group in left:
            if (item := next(group, None)) is not None:
                going_on.append(group)
                yield item
        left = going_on

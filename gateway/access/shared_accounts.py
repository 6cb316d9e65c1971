"""The holders' accounts in the shared state, with what this worker holds of each."""

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import TypeVar

import gevent
import msgspec

from gateway.access.account import LEASE, Account, Consumption, Hold
from gateway.access.alerts import Alerts
from gateway.access.holders import Holder
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState

T = TypeVar("T")

#: Seconds between a worker's renewals of its holds.
RENEWAL_INTERVAL = 4.0

_NOTHING = Hold()
_LIFETIME = 40 * 86400.0
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Account).decode

log = logging.getLogger(__name__)


class _Share(msgspec.Struct):
    """This worker's part in an account. It is written whole each time, so a write that failed is made good."""

    holder: Holder
    hold: Hold
    unsettled: list[Consumption]


class Reservation(msgspec.Struct, frozen=True):
    """The room that one request has taken in its holders' accounts."""

    holders: Sequence[Holder]
    tokens: int
    money: Decimal
    #: Whether it is only a place for a request whose body is being read.
    upload: bool = False
    #: Whether its call is over, so that it no longer counts against a limit on concurrency.
    ended: bool = False


class SharedAccounts:
    """Changes accounts in one step each, and keeps this worker's holds in them alive. It judges no limit."""

    def __init__(self, state: SharedState, alerts: Alerts | None) -> None:
        self._state = state
        self._alerts = alerts
        self._shares: dict[str, _Share] = {}
        self._process: int | None = None
        self._worker = ""

    def change(self, holders: Sequence[Holder], work: Callable[[list[Account], float], T]) -> T:
        """Brings the accounts up to date with this worker's shares and lets `work` at them, all in one step."""
        names = [holder.entry for holder in holders]
        merged: dict[str, int] = {}  # requests may end while a server is being asked

        def step(found: Mapping[str, bytes]) -> tuple[dict[str, Entry], tuple[T, list[tuple[Holder, int, Account]]]]:
            now, accounts, warnings, entries = time.time(), [], [], {}
            for at, name in enumerate(names):
                holder, account = holders[at], _decode(found[name]) if name in found else Account()
                accounts.append(account)
                account.advance(holder.limits.budget, now)
                if share := self._shares.get(name):
                    merged[name] = len(share.unsettled)
                    self._merge(share, account, now)
                if self._alerts and (level := account.take_warning(holder.limits.budget)):
                    warnings.append((holder, level, account))
            result = work(accounts, now)
            for at, name in enumerate(names):
                entries[name] = _encode(accounts[at]), _LIFETIME
            return entries, (result, warnings)

        result, warnings = self._state.update(names, step)
        for name in names:
            if share := self._shares.get(name):
                del share.unsettled[: merged.get(name, 0)]
                if not (share.hold.requests or share.unsettled):
                    del self._shares[name]
        if self._alerts:
            for warning in warnings:
                self._alerts.budget(*warning)
        return result

    def start(self) -> None:
        """Names this worker and begins to renew its holds, unless this process has done so."""
        if self._process != os.getpid():  # a greenlet from before a fork would run twice
            self._process, self._worker = os.getpid(), os.urandom(6).hex()
            gevent.spawn(self._renew_forever)

    def add_hold(self, account: Account, reservation: Reservation, now: float) -> None:
        """Adds a reservation to this worker's hold in an account, within a `change`."""
        hold = account.holds[self._worker] = _plus(account.holds.get(self._worker, _NOTHING), reservation, 1)
        hold.until = now + LEASE

    def keep(self, reservation: Reservation) -> None:
        """Notes a reservation that was let in, so that it is renewed until it is settled."""
        for holder in reservation.holders:
            share = self._shares.setdefault(holder.entry, _Share(holder, _NOTHING, []))
            share.holder, share.hold = holder, _plus(share.hold, reservation, 1)

    def settle(self, reservation: Reservation, used: Consumption) -> None:
        """Takes a reservation out of this worker's holds, charges what was used, and publishes both."""
        holders = []
        for holder in reservation.holders:
            share = self._shares[holder.entry]
            share.hold = _plus(share.hold, reservation, -1)
            share.unsettled.append(used)
            holders.append(share.holder)  # with the latest limits
        self.publish(holders)

    def exchange(self, reservation: Reservation, other: Reservation) -> Reservation:
        """Puts another reservation for the same holders in one's place, and returns it. It never waits."""
        for holder in reservation.holders:
            share = self._shares[holder.entry]
            share.hold = _plus(_plus(share.hold, reservation, -1), other, 1)
        return other

    def publish(self, holders: Sequence[Holder]) -> None:
        """Tells other workers what this one holds. If the shared state is out of reach, the next renewal does it."""
        try:
            self.change(holders, lambda *_: None)
        except StoreError as error:
            log.error("Other workers will learn late what a key has used: %s", error)

    def _merge(self, share: _Share, account: Account, now: float) -> None:
        for used in share.unsettled:
            account.charge(share.holder.limits, used, now)
        if share.hold.requests:
            account.holds[self._worker] = msgspec.structs.replace(share.hold, until=now + LEASE)
        else:
            account.holds.pop(self._worker, None)

    def _renew_forever(self) -> None:
        while True:
            gevent.sleep(RENEWAL_INTERVAL)
            if self._shares:
                self.publish([share.holder for share in self._shares.values()])


def read_account(holder: Holder, stored: bytes | None, now: float) -> Account:
    """Returns a holder's account as it stands now, from its entry in the shared state."""
    account = _decode(stored) if stored else Account()
    account.advance(holder.limits.budget, now)
    return account


def _plus(hold: Hold, reservation: Reservation, times: int) -> Hold:
    tokens, money = hold.tokens + times * reservation.tokens, hold.money + times * reservation.money
    uploads, ended = hold.uploads + times * reservation.upload, hold.ended + times * reservation.ended
    return Hold(hold.requests + times, tokens, money, uploads=uploads, ended=ended)

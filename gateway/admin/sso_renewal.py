"""Keeps people from single sign-on admitted, by asking the identity provider with their refresh tokens."""

import hashlib
import logging
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import gevent
import msgspec
import peewee
from msgspec.structs import replace

from gateway.access.admission import grant_for
from gateway.access.sign_in_entries import entries_of, put_entry, swap_entry, take_entry
from gateway.access.users import User, read_users
from gateway.lazy import LazyModule
from gateway.neutral.errors import GatewayError
from gateway.settings.backends import open_store
from gateway.settings.document import Settings
from gateway.settings.home import Home
from gateway.settings.secrets import Secrets
from gateway.settings.sso import SsoSettings
from gateway.store.errors import StoreError
from gateway.store.sql import transaction
from gateway.store.threads import off_loop

if TYPE_CHECKING:
    from gateway.access.oidc import OpenIdProvider, Tokens
    from gateway.admin import sso_people
else:
    sso_people = LazyModule("gateway.admin.sso_people")

T = TypeVar("T")

#: The most seconds between two questions about one person, and between a worker's looks for who is due.
LONGEST_INTERVAL, LONGEST_PAUSE = 3600.0, 60.0

_KIND = "refresh"
#: Seconds for which a token is kept that has not been renewed.
_KEPT = 90 * 86400

log = logging.getLogger(__name__)


class _Stored(msgspec.Struct, frozen=True):
    """One person's refresh token."""

    user_name: str
    sealed: str
    due_at: float
    #: A digest of the rules under which the provider was last asked. Other rules make the token due at once.
    rules: str = ""
    #: When the provider said that it ends by itself.
    expires_at: float | None = None
    #: Whether it was sent and no answer was stored. The provider may then have replaced it.
    unanswered: bool = False

    def is_due(self, rules: str) -> bool:
        """Says whether to ask now. A token that another worker may be sending waits for its time."""
        return self.due_at <= time.time() or (self.rules != rules and not self.unanswered)


def keep_refresh_token(home: Home, settings: SsoSettings, user: User, tokens: "Tokens") -> None:
    """Stores a sign-in's refresh token, encrypted. If that fails, the person is only admitted for the usual time."""
    try:
        text = _text(_sealed(home, settings, user, tokens)) if tokens.refresh_token else None
        with transaction(store := open_store(home)):
            name = f"{_KIND}:{user.id}"
            put_entry(store, name, text, _KEPT) if text else take_entry(store, name)
    except StoreError as error:
        log.warning('The refresh token of "%s" was not kept. %s', user.name, error)


class AdmissionRenewer:
    """Renews admissions in the background. Every worker has one, and each token goes to one of them at a time."""

    def __init__(self, home: Home, settings: Callable[[], Settings], resolve: Callable[[str], str]) -> None:
        self._home = home
        self._settings = settings
        self._resolve = resolve
        self._applied_rules = ""

    def start(self) -> None:
        """Begins to renew in this process."""
        gevent.spawn(self._renew_forever)

    def _renew_forever(self) -> None:
        while True:
            sso = self._settings().sso
            gevent.sleep(min(LONGEST_PAUSE, _interval(sso) / 4) if sso else LONGEST_PAUSE)
            try:
                if sso := self._settings().sso:
                    self._follow_rules(sso)
                    self._renew_due(sso)
            except (GatewayError, StoreError) as error:
                log.warning("Admissions can't be renewed now. %s", error)
            except Exception:
                log.exception("Admissions can't be renewed now.")

    def _follow_rules(self, sso: SsoSettings) -> None:
        """Applies changed rules to the people about whom the provider can't be asked."""
        if (rules := _digest(sso)) == self._applied_rules:
            return
        users, tokens = self._query(lambda store: (read_users(store), entries_of(store, _KIND)))
        for user in users:
            if user.sso and not user.is_lapsed(time.time()) and f"{_KIND}:{user.id}" not in tokens:
                off_loop(sso_people.apply_changed_rules, self._home, sso, user)
        self._applied_rules = rules

    def _renew_due(self, sso: SsoSettings) -> None:
        entries, rules = self._query(lambda store: entries_of(store, _KIND)), _digest(sso)
        if due := {name: text for name, text in entries.items() if _read(text).is_due(rules)}:
            from gateway.access.oidc import OpenIdProvider

            provider = OpenIdProvider(sso, self._resolve)
            for name, text in due.items():
                try:
                    self._renew(sso, provider, name, text)
                except (GatewayError, StoreError) as error:
                    log.warning('The admission of "%s" was not renewed. %s', _read(text).user_name, error)

    def _renew(self, sso: SsoSettings, provider: "OpenIdProvider", name: str, text: str) -> None:
        """Asks about one person. Moving the entry's time first keeps other workers from asking too."""
        from gateway.access.oidc import GrantRefused

        stored = _read(text)
        taken = _text(replace(stored, due_at=time.time() + max(_interval(sso) / 4, 2 * sso.timeout), unanswered=True))
        if not self._query(lambda store: swap_entry(store, name, text, taken)):
            return
        user = next(iter(self._query(lambda store: read_users(store, stored.user_name))), None)
        if not (user and user.sso and user.sso.issuer == sso.issuer and user.disabled_at is None):
            self._drop(name, taken)
            return
        token = off_loop(Secrets(self._home).unseal, stored.sealed, _label(sso, user))
        if token is None or (stored.expires_at and stored.expires_at <= time.time()):
            self._drop(name, taken)
            return
        try:
            tokens = provider.refresh(token)
        except GrantRefused:
            if self._drop(name, taken) and not stored.unanswered:
                off_loop(sso_people.end_admission, self._home, user, "the identity provider no longer admits them")
            return
        tokens = replace(tokens, refresh_token=tokens.refresh_token or token)
        renewed = _text(off_loop(_sealed, self._home, sso, user, tokens))
        if self._query(lambda store: swap_entry(store, name, taken, renewed, _KEPT)):  # or they have signed in anew
            identity = provider.identity(tokens, subject=user.sso.subject)
            off_loop(sso_people.renew_admission, self._home, sso, user, identity)
            # The token outlasts a person's last rule for a while, so that a rule removed by mistake can be put back.
            if user.is_lapsed(time.time() - sso.admission_seconds) and not grant_for(identity, sso.rules):
                self._drop(name, renewed)

    def _drop(self, name: str, text: str) -> bool:
        """Deletes a token, unless a sign-in has replaced it. From then on, `_follow_rules` covers its person."""
        self._applied_rules = ""
        return self._query(lambda store: swap_entry(store, name, text, "") and take_entry(store, name))

    def _query(self, work: Callable[[peewee.Database], T]) -> T:
        def in_transaction() -> T:
            with transaction(store := open_store(self._home)):
                return work(store)

        return off_loop(in_transaction)


def _interval(sso: SsoSettings) -> float:
    return min(LONGEST_INTERVAL, sso.admission_seconds / 4)


def _digest(sso: SsoSettings) -> str:
    return hashlib.sha256(msgspec.json.encode(sso.rules)).hexdigest()[:16]


def _sealed(home: Home, sso: SsoSettings, user: User, tokens: "Tokens") -> _Stored:
    now, lifetime = time.time(), tokens.refresh_lifetime
    sealed = Secrets(home).seal(tokens.refresh_token or "", _label(sso, user))
    wait = min(_interval(sso), lifetime / 2) if lifetime else _interval(sso)
    return _Stored(user.name, sealed, now + wait, _digest(sso), now + lifetime if lifetime else None)


def _label(sso: SsoSettings, user: User) -> str:
    """A token opens only for its person, and for the issuer and client that it came from, so it goes to no other."""
    return f"{user.id} {sso.issuer} {sso.client_id}"


def _read(text: str) -> _Stored:
    return msgspec.json.decode(text, type=_Stored)


def _text(stored: _Stored) -> str:
    return msgspec.json.encode(stored).decode()

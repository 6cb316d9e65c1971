"""People, who sign in as themselves and hold keys."""

from typing import Any

import msgspec
import peewee
from msgspec.structs import replace

from gateway.access.caller import NO_LIMITS, Budget, Caller, KeyGuard, Limits, Role
from gateway.access.terms import TERMS, NothingInCommon
from gateway.store.models import UserRow

#: What the name of a signed-in person's caller begins with. No key's name has a colon.
SIGNED_IN_PREFIX = "user:"


class SsoLink(msgspec.Struct, frozen=True, omit_defaults=True):
    """Who a person is at the identity provider, and which of their terms came from the rules of admission."""

    issuer: str
    subject: str
    #: The role that was set by hand, for somebody who was created by hand and so needs no rule.
    own_role: Role | None = None
    #: Their role after the rules were last applied. If they have another now, it was set by hand.
    last_role: Role | None = None
    #: What the rules gave them then.
    rule_role: Role | None = None
    rule_teams: tuple[str, ...] = ()
    #: What the provider last vouched for, to which changed rules are applied. Only groups that a rule named are kept.
    verified_email: str | None = None
    groups: tuple[str, ...] = ()


class User(msgspec.Struct, frozen=True, omit_defaults=True):
    """A person, with the role, teams, limits and grants that bound all of their keys."""

    name: str
    #: The identity under which their topics are kept. It is made as a key's is.
    id: str
    role: Role = "member"
    teams: tuple[str, ...] = ()
    budget: Budget | None = None
    #: Seconds since the epoch.
    created_at: float = 0
    disabled_at: float | None = None
    #: Whether only a team-admin disabled them, so that one may enable them again.
    disabled_by_team: bool = False
    #: These mean what a key's do.
    models: tuple[str, ...] = ()
    endpoints: tuple[str, ...] = ()
    agents: bool = False
    knowledge_bases: tuple[str, ...] = ()
    provider_ids: tuple[str, ...] = ()
    guard: KeyGuard | None = None
    #: The limits on rate and concurrency that all of their keys share. The budget is not in it.
    rates: Limits = NO_LIMITS
    #: The moment until which single sign-on has admitted them. None, for a person made by hand, has no end.
    admitted_until: float | None = None
    sso: SsoLink | None = None
    #: The address that the identity provider verified, or by which an admin named them.
    email: str | None = None
    password_hash: str = ""

    def is_lapsed(self, now: float) -> bool:
        """Says whether their admission has run out."""
        return self.admitted_until is not None and self.admitted_until <= now

    def is_active(self, now: float) -> bool:
        """Says whether they are neither disabled nor lapsed."""
        return self.disabled_at is None and not self.is_lapsed(now)

    def caller(self, team_budgets: dict[str, Budget]) -> Caller:
        """Returns the caller that stands for the person in the console. What it spends goes to their first team."""
        terms = {name: getattr(self, name) for name in USER_TERMS}
        return self.bound(Caller(SIGNED_IN_PREFIX + self.name, id=self.id, user=self.name, **terms), team_budgets)[0]

    def bound(self, key: Caller, team_budgets: dict[str, Budget]) -> tuple[Caller, str | None]:
        """Returns one of their keys with no more than they have, and any term of which that leaves it nothing.

        A key that names none of their teams counts toward the first, so that it is never free of a team's budget.
        """
        terms: dict[str, Any] = {}
        emptied = None
        for name in USER_TERMS:
            try:
                terms[name] = TERMS[name].narrowed(getattr(key, name), getattr(self, name))
            except NothingInCommon:
                emptied = emptied or name
        team = key.team if key.team in self.teams else next(iter(self.teams), None)
        terms |= {"team": team, "team_budget": team_budgets.get(team or ""), "teams": self.teams}
        return replace(key, **terms, user_budget=self.budget, user_rates=self.rates), emptied


#: The terms that a person has as a key does.
USER_TERMS = tuple(name for name in TERMS if name in User.__struct_fields__)


def read_users(database: peewee.Database, name: str | None = None) -> list[User]:
    """Returns all people or the named one, disabled or not."""
    query = UserRow.select().order_by(UserRow.name) if name is None else UserRow.select().where(UserRow.name == name)
    return [msgspec.json.decode(row["document"], type=User) for row in query.dicts().execute(database)]


def save_user(database: peewee.Database, user: User) -> None:
    """Stores a new or changed person. The caller holds the transaction of `changing_keys`."""
    document = msgspec.json.encode(user).decode()
    query = UserRow.insert(name=user.name, document=document)
    query.on_conflict(conflict_target=[UserRow.name], update={UserRow.document: document}).execute(database)

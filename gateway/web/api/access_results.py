"""The shapes of the results about keys, people and budgets, for the OpenAPI document."""

from typing import Literal

from msgspec import Struct

from gateway.access.caller import Action, KeyGuard, Period, Role
from gateway.access.keyring import KeyStatus


class BudgetStanding(Struct):
    """A budget and its use, in US dollars. The figures are null while the account is out of reach."""

    amount: float
    period: Period
    action: Action
    spent: float | None
    held: float | None
    remaining: float | None
    resets_at: str | None


class OwnStanding(Struct):
    """The caller's own key and budgets."""

    key: str
    role: Role
    #: The person whose key or sign-in it is, and all of that person's teams.
    user: str | None
    teams: list[str]
    team: str | None
    budget: BudgetStanding | None
    user_budget: BudgetStanding | None
    team_budget: BudgetStanding | None


class BlockingBudget(Struct):
    """A used-up budget for which a key's requests are refused."""

    kind: Literal["key", "user", "team", "tag", "gateway"]
    name: str | None
    resets_at: str | None


class _HolderEntry(Struct, kw_only=True):
    """What a key and a person both have."""

    name: str
    role: Role
    models: list[str]
    endpoints: list[str]
    agents: bool
    knowledge_bases: list[str]
    provider_ids: list[str]
    guard: KeyGuard | None
    requests_per_minute: int | None
    tokens_per_minute: int | None
    concurrency: int | None
    budget: BudgetStanding | None
    created_at: str
    #: Likely mistakes in what was just saved. Only the reply to a change has it.
    warnings: list[str] = []


class KeyEntry(_HolderEntry, kw_only=True):
    """A client key's terms and spending, without its secret."""

    hint: str
    #: `disabled` with its person, or `suspended` while that person's terms leave it no role, model or endpoint.
    status: KeyStatus
    user: str | None
    tags: dict[str, str]
    team: str | None
    user_budget: BudgetStanding | None
    team_budget: BudgetStanding | None
    blocked_by: BlockingBudget | None
    #: In US dollars, with a budget or without. It is null while the records can't be read.
    spent_this_month: float | None
    rotated_at: str | None
    expires_at: str | None
    revoked_at: str | None


class IssuedKey(KeyEntry):
    """A client key with its secret, `key`, which is shown this once."""

    key: str


class UserEntry(_HolderEntry, kw_only=True):
    """A person's terms, keys and spending."""

    #: `lapsed` once single sign-on no longer admits them.
    status: Literal["active", "disabled", "lapsed"]
    teams: list[str]
    #: In US dollars, of the records that the caller may see. It is null while the records can't be read.
    spent_this_month: float | None
    #: The names of their keys that are not revoked.
    keys: list[str]
    single_sign_on: bool
    admitted_until: str | None
    disabled_at: str | None


class InvitationLink(Struct):
    """A one-time link with which a person signs in. It is never shown again."""

    name: str
    url: str
    expires_at: str


class NewUserEntry(UserEntry):
    """A person who was just created, with their invitation if one was asked for."""

    invitation: InvitationLink | None = None


class TeamEntry(Struct):
    """A team's people and keys, and their shared budget."""

    name: str
    users: list[str]
    keys: list[str]
    budget: BudgetStanding | None
    #: In US dollars, of the records that the caller may see. It is null while the records can't be read.
    spent_this_month: float | None
    #: Likely mistakes in what was just saved. Only the reply to a change has it.
    warnings: list[str] = []


class AuditEntry(Struct):
    """One administrative change."""

    id: int
    at: str
    key: str
    #: The person whose key or sign-in made it.
    user: str | None
    action: str
    subject: str
    changes: list[str]

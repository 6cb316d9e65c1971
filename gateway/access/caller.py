"""The holder of a key: its role, what it may reach, and its limits."""

from decimal import Decimal
from typing import Literal

from msgspec import Struct
from msgspec.structs import force_setattr, replace

from gateway.neutral.budget import Action as Action
from gateway.neutral.budget import Budget as Budget
from gateway.neutral.budget import Period as Period
from gateway.neutral.errors import GatewayError
from gateway.neutral.limits import NO_LIMITS as NO_LIMITS
from gateway.neutral.limits import Limits as Limits
from gateway.text import msg

Role = Literal["client", "member", "team-admin", "read-only", "admin"]
#: To send requests to models; to manage one's own keys; to manage one's teams; to read everyone's records and the
#: settings; to change them.
Right = Literal["relay", "own", "team", "read", "administer"]
#: What a key can ask of the secret guard.
KeyGuard = Literal["mask", "block"]

RIGHTS: dict[Role, tuple[Right, ...]] = {
    "client": ("relay",),
    "member": ("relay", "own"),
    "team-admin": ("relay", "own", "team"),
    "read-only": ("read",),
    "admin": ("relay", "own", "team", "read", "administer"),
}
#: How the endpoint with no name is written in a key's list.
ROOT_ENDPOINT = "/"
#: Grants every knowledge base, also those made later.
ALL_BASES = "*"

_RIGHT_DESCRIPTIONS: dict[Right, str] = {
    "relay": msg("right_relay"),
    "own": msg("right_own"),
    "team": msg("right_team"),
    "read": msg("right_read"),
    "administer": msg("right_administer"),
}


class Caller(Struct, frozen=True, omit_defaults=True):
    """The key that made a request, with its rights and limits.

    The name is for people, and may pass to another key after a restore. Whatever is kept for a caller goes by `id`.
    """

    name: str
    role: Role = "client"
    team: str | None = None
    #: Seconds since the epoch.
    expires_at: float | None = None
    #: Patterns of models and names of endpoints. An empty list allows all.
    models: tuple[str, ...] = ()
    endpoints: tuple[str, ...] = ()
    #: Whether it may start installed agents, which no role implies.
    agents: bool = False
    #: The names of the knowledge bases that it may read and search. An admin reaches all.
    knowledge_bases: tuple[str, ...] = ()
    limits: Limits = NO_LIMITS
    team_budget: Budget | None = None
    #: Ids, or patterns with `*`, of things at a provider that the gateway never saw made and that it may refer to.
    provider_ids: tuple[str, ...] = ()
    #: The least that the secret guard does with its requests. With None, the settings alone decide.
    guard: KeyGuard | None = None
    #: The key's identity, which survives rotation, backup and restore, and is never given to another key. It is the
    #: name for the owner, and for a key that was stored without an id, whose data is kept under its name.
    id: str = ""
    #: Records carry only the name. Those that began before this moment belong to an earlier key of that name.
    records_since: float = 0
    #: The name of the person whose key it is, or who is signed in.
    user: str | None = None
    #: That person's budget, rates and teams. Like `team_budget`, they are added when the key is read.
    user_budget: Budget | None = None
    user_rates: Limits = NO_LIMITS
    teams: tuple[str, ...] = ()
    #: The key's own tags. For one request, a copy made by `tagged` has that request's tags as well.
    tags: dict[str, str] = {}
    #: Whether `gatewayctl login` made it, so that whoever holds it may end it by logging out.
    from_login: bool = False

    def __post_init__(self) -> None:
        if not self.id:
            force_setattr(self, "id", self.name)

    @property
    def managed_teams(self) -> tuple[str, ...]:
        """The teams of a `team-admin`: its person's, or the key's own if it is nobody's."""
        if self.role != "team-admin":
            return ()
        return self.teams if self.user else (self.team,) if self.team else ()

    def tagged(self, tags: dict[str, str]) -> "Caller":
        """Returns the caller with these tags added. Where it has a tag already, its own value stands.

        Its own come first, so a record's tags are in the order of their rank.
        """
        return replace(self, tags=self.tags | tags | self.tags) if tags else self

    def may(self, right: Right) -> bool:
        """Says whether the key's role has this right."""
        return right in RIGHTS[self.role]

    def require(self, right: Right) -> None:
        """Raises a 403 unless the key's role has this right."""
        if not self.may(right):
            raise forbidden(
                msg("role_not_allowed", name=self.name, role=self.role, what=_RIGHT_DESCRIPTIONS[right]),
                "role_not_allowed",
            )

    def is_admitted_by(self, allowed_keys: tuple[str, ...]) -> bool:
        """Says whether a list of key names admits this key, in any letter case. An empty list admits all."""
        return not allowed_keys or self.name.lower() in map(str.lower, allowed_keys)

    def require_endpoint(self, endpoint: str) -> None:
        """Raises a 403 unless the key may use this endpoint."""
        if self.endpoints and (endpoint or ROOT_ENDPOINT) not in self.endpoints:
            allowed = ", ".join(self.endpoints)
            raise forbidden(
                msg("endpoint_not_allowed", name=self.name, endpoint=endpoint or ROOT_ENDPOINT, names=allowed),
                "endpoint_not_allowed",
            )


OWNER = Caller("owner", "admin", agents=True)


def forbidden(message: str, code: str) -> GatewayError:
    """Returns a 403 that tells clients not to retry, since only an administrator can lift it."""
    return GatewayError(403, message, code=code, headers={"retry-after": "60", "x-should-retry": "false"})


def dollars(amount: Decimal) -> str:
    """Formats an amount with cents, and with as many more digits as it has, up to six."""
    whole, _, fraction = f"{amount:,.6f}".partition(".")
    return f"${whole}.{fraction.rstrip('0'):0<2}"

"""The shapes of the main results, for the OpenAPI document. A test holds the real replies to them."""

from typing import Any, Literal

from msgspec import Struct

from gateway.admin.model_gaps import Gap
from gateway.admin.providers.headroom import Headroom
from gateway.neutral.usage import Usage
from gateway.settings.routing import Order, Recover


class GatewayHealth(Struct):
    """Whether the settings are in force and the store can be read."""

    status: Literal["ok", "degraded"]
    version: str
    settings: Literal["current", "stale"]
    store: Literal["ok", "unavailable"]


class ProviderCooldown(Struct):
    """A provider, key or model that is being avoided after failures."""

    what: str
    seconds: int
    failures: int
    reason: str


class ProviderSummary(Struct):
    """A provider's name, URLs and default model."""

    name: str
    preset: str | None
    region: str | None
    project: str | None
    #: Its `auth`, if it signs in with the host's cloud credentials.
    cloud_auth: str | None
    urls: dict[str, str]
    keys: list[str]
    default_model: str | None


class ProviderEntry(ProviderSummary):
    """A provider. `keys` says where each key comes from, and `settings` is its table without the secrets."""

    cooldowns: list[ProviderCooldown]
    headroom: list[Headroom]
    settings: dict[str, Any]


class EditedProvider(ProviderEntry):
    """A provider that was just changed, with remarks on its new default model."""

    warnings: list[str]


class AddedProvider(ProviderSummary):
    """A provider that was just added, with the routing defaults that it was given."""

    plan: str | None
    listed_models: int
    key_refused: bool
    defaults: dict[str, Any]
    notes: list[str]
    warnings: list[str]


class ProviderModel(Struct):
    """One of a provider's models. A limit or capability of null is unknown."""

    name: str
    #: The model whose traits and prices it has, if its name is a deployment's or the like.
    base_model: str | None
    default: bool
    context_window: int | None
    max_output_tokens: int | None
    capabilities: dict[str, bool | None]


class CheckupStep(Struct):
    """One step of a provider's connection test."""

    name: str
    result: Literal["ok", "failed", "skipped", "unconfirmed"]
    detail: str
    seconds: float


class CheckupReport(Struct):
    """The result of a provider's connection test."""

    target: str
    dialect: str
    ok: bool
    steps: list[CheckupStep]
    gaps: list[Gap]


class RouteEntry(Struct):
    """A rule, a route, a default or a refused name."""

    kind: Literal["rule", "route", "default", "refusal"]
    pattern: str
    endpoint: str | None
    targets: list[str]
    order: Order
    weights: list[float]
    pin: str | None
    params: dict[str, Any]
    recover: Recover | None
    cache: float | None
    when: dict[str, Any] = {}
    #: Why a name is refused. A refusal has no targets.
    reason: str = ""
    #: Whether it is a rule that takes every request, and the names of what no chat request reaches because of that.
    takes_all: bool = False
    hides: list[str] = []
    #: The name of such a rule before it.
    hidden_by: str | None = None
    #: Likely mistakes in what was just saved. Only the reply to a change has it.
    warnings: list[str] = []


class Explanation(Struct):
    """Where a request would go, and why."""

    model: str
    dialect: str
    tokens: int
    needs: list[str]
    reasons: list[str]
    recover: Recover | None
    cache: float | None
    targets: list[dict[str, Any]]
    key: str
    key_exists: bool
    #: Each has `target`, `code` and `reason`.
    passed_over: list[dict[str, str]]


class ProfileEntry(Struct):
    """A saved copy of the routing."""

    name: str
    in_use: bool


class ProfileContents(ProfileEntry):
    """A profile with the routing that it holds."""

    entries: list[RouteEntry]


class EndpointEntry(Struct):
    """An endpoint's paths and dialects."""

    name: str
    paths: list[str]
    dialects: list[str]
    enabled: bool
    built_in: bool
    own_routing: bool


class UsageFigures(Usage, frozen=True, kw_only=True):
    """Sums over requests.

    Input includes cache reads and writes, and output includes reasoning. A `cost` of null is unknown.
    """

    requests: int
    errors: int
    aborted: int
    estimated_requests: int
    unpriced_requests: int
    flat_rate_requests: int
    attempts: int
    failed_attempts: int
    partial_requests: int
    incomplete_charges: int
    attempt_error_rate: float | None
    cost: float | None
    cache_saving: float | None
    response_cache_hits: int
    response_cache_misses: int
    response_cache_saving: float
    plan_value: float | None
    hit_rate: float | None
    error_rate: float | None
    duration_ms: dict[str, float | None]
    first_token_ms: dict[str, float | None]
    #: How much was used of each unit that is no token, such as `web_searches` and `images`.
    units: dict[str, int]


class UsageReport(Struct):
    """A usage report. Each row also has a field for each grouping in `by`, which is a list if there are several.

    `total` covers the rows that `limit` leaves out, too.
    """

    by: str | list[str]
    since: str | None
    until: str | None
    rows: list[UsageFigures]
    total: UsageFigures


class CacheLosses(Struct):
    """What misses of the prompt cache have cost."""

    misses: int
    lost_tokens: int
    loss: float | None


class CacheCause(CacheLosses):
    """One cause of cache misses, with advice."""

    cause: str
    title: str
    advice: str
    examples: list[dict[str, Any]]


class CacheReport(Struct):
    """The causes of cache misses, ranked by money lost."""

    since: str | None
    until: str | None
    causes: list[CacheCause]
    total: CacheLosses


class ContextStep(Struct):
    """The turn with the largest input among some turns that follow each other."""

    number: int
    input_tokens: int
    cache_read_tokens: int


class TargetChange(Struct):
    """A turn that another target answered than the one before."""

    number: int
    id: str
    old: str
    new: str


class LoggedConversation(Struct):
    """A conversation. Each of `turns` is a record with its `number`, its `cache_miss` and its `previous_target`.

    A topic's searches are listed there too, with no `number`, and count in `total`.
    """

    id: str
    first_at: str
    last_at: str
    turn_count: int
    failed_turn_count: int
    search_count: int
    total: dict[str, Any]
    largest_context: int
    cache_hits: int
    context: list[ContextStep]
    #: How many turns each answered.
    targets: dict[str, int]
    target_change_count: int
    #: The latest few.
    target_changes: list[TargetChange]
    turns: list[dict[str, Any]]
    next: str | None

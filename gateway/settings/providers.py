"""The `[providers.NAME]` sections: their schema, their values, and how a preset fills them in."""

import re
from collections.abc import Collection

from marshmallow import fields, validate
from msgspec import Struct

from gateway.catalog.presets import Preset, load_preset, preset_names
from gateway.neutral.parts import Json
from gateway.neutral.request import EFFORTS
from gateway.neutral.target import (
    CALL_MARKUP,
    COMPLETION_FORMS,
    DIALECT_NAMES,
    FIM_FORMS,
    IMAGE_FORMS,
    PREFILL_FORMS,
    RERANK_FORMS,
    Traits,
)
from gateway.settings.agents import Agent, read_agents
from gateway.settings.aws import AwsSignIn, AwsTable, read_aws
from gateway.settings.azure import AzureTable, Entra, implied_auth, read_entra
from gateway.settings.errors import Place, SettingsError, suggest
from gateway.settings.fields import (
    ChoiceField,
    Models,
    Named,
    Several,
    Table,
    TextField,
    duration,
    flag,
    header_name_field,
    headers_field,
    split_models,
    whole_number,
)
from gateway.settings.forwarded_headers import forward_headers_field
from gateway.settings.guard import Mode, mode_field
from gateway.settings.prices import PriceTable
from gateway.settings.provider_limits import ProviderLimits, ProviderLimitsTable, read_limits
from gateway.settings.provider_urls import preset_urls, read_urls
from gateway.settings.server import DeadlinesTable, Server
from gateway.text import msg

#: The built-in provider, which needs no settings.
ECHO = "echo"
#: The `auth` of a provider that is given the caller's own credentials.
CLIENT_AUTH = "client"
#: The values of `auth` that sign in with the host's own cloud credentials.
CLOUD_AUTHS = ("aws", "entra", "google")

#: The settings that hold a secret for such a sign-in, in any form that a key may have.
CLOUD_SECRETS = ("client_secret", "credentials", "aws_access_key_id", "aws_secret_access_key", "aws_session_token")

#: Both go into URLs, so neither may hold anything that ends a host's label or a path's segment.
_REGION = validate.Regexp(r"[a-z][a-z0-9-]{0,38}[a-z0-9]\Z", error=msg("must_be_region"))
_PROJECT = validate.Regexp(r"([a-z0-9][a-z0-9.-]{0,62}:)?[a-z0-9][a-z0-9-]{0,62}\Z", error=msg("must_be_project"))
_PROXY = validate.Regexp(r"(?i)(none|(https?|socks5h?)://\S+)\Z", error=msg("must_be_proxy"))
_AGENT_TRAITS = dict.fromkeys(("tools", "web_search", "vision", "documents", "audio", "video", "speech"), False)
#: Seconds by which the relay's deadlines lie behind the agent's own, which has the clearer error.
_AGENT_MARGIN = 30


class Deadlines(Struct, frozen=True):
    """A provider's timeouts, in seconds, and the limits on one of its replies."""

    connect: float
    first_output: float
    idle: float
    reply: float
    reply_bytes: int


class Provider(Struct, frozen=True):
    """A provider with its preset filled in. `urls` are in order of preference, and `layers` give its models' traits."""

    name: str
    urls: dict[str, str]
    deadlines: Deadlines
    preset: str | None = None
    keys: tuple[str, ...] = ()
    auth: str | None = None
    dialect: str | None = None
    default_model: str | None = None
    #: The models that the settings name, then those that the provider itself listed.
    models: tuple[str, ...] = ()
    layers: tuple[dict[str, Json], ...] = ()
    headers: dict[str, str] = {}
    #: Names and patterns of the client's headers that it is sent.
    forward_headers: tuple[str, ...] = ()
    body: Json = {}
    proxy: str | None = None
    ca_file: str | None = None
    strict: bool = False
    #: What the secret guard does with requests to it. With None, `[guard]` decides.
    guard: Mode | None = None
    #: Whether it takes uploads of files: before other providers, or never. With None its preset decides.
    files: bool | None = None
    #: Whether a subscription pays for its requests, and not their tokens.
    flat_rate: bool = False
    #: Whether it has a batch API. With None, the catalog says so for a preset, and any other provider is tried.
    batches: bool | None = None
    #: Its own limits, if it has any.
    limits: ProviderLimits | None = None
    #: The region or subscription that the settings name.
    plan: str | None = None
    #: Where in a cloud it is, and the platform that adapts its calls.
    region: str | None = None
    project: str | None = None
    platform: str | None = None
    #: The file from which Google's library signs in, or a reference to the content of one.
    credentials_file: str | None = None
    credentials: str | None = None
    #: The version of Azure's API that it is called in, and who signs in there.
    api_version: str | None = None
    entra: Entra | None = None
    #: Who signs in to AWS, and the geography in which Bedrock serves a model that is given by its maker's name.
    aws: AwsSignIn | None = None
    inference_profile: str | None = None
    #: The program that answers in place of a server.
    agent: Agent | None = None
    #: True for the gateway's own `echo`, and not for a user's provider of that name.
    built_in: bool = False

    @property
    def cloud_secrets(self) -> dict[str, str]:
        """The secrets that it signs in to its cloud with, as the settings refer to them, by the setting's name."""
        secrets = {"client_secret": self.entra and self.entra.client_secret, "credentials": self.credentials}
        secrets |= {f"aws_{name}": reference for name, reference in self.aws.references.items()} if self.aws else {}
        return {setting: reference for setting, reference in secrets.items() if reference}


class TraitsTable(Table):
    """The schema of a model's traits: its limits, capabilities, price and quirks."""

    context_window = whole_number(1, 10**9)
    max_output_tokens = whole_number(1, 10**9)
    separate_output = flag()
    vision = flag()
    documents = flag()
    audio = flag()
    video = flag()
    speech = flag()
    reasoning = flag()
    tools = flag()
    web_search = flag()
    json_schema = flag()
    efforts = Several(ChoiceField(lambda: EFFORTS))
    thinking = ChoiceField(lambda: ("budget", "effort"))
    signed_by = TextField(validate=validate.Regexp(r"[\w.-]{0,64}\Z", re.ASCII))
    late_system = flag()
    compaction = flag()
    context_editing = flag()
    history_updates = flag()
    choices = flag()
    openai_forms = flag()
    long_context_beta = TextField(validate=validate.Regexp(r"[\w.-]*\Z", re.ASCII))
    cache_markers = flag()
    cache_key = flag()
    cache_needs_marker = flag()
    cache_minimum = whole_number(0, 10**9)
    cache_lifetime = duration()
    cache_reported = flag()
    dialects = Several(ChoiceField(lambda: DIALECT_NAMES))
    call_markup = Several(ChoiceField(lambda: CALL_MARKUP))
    search_dialects = Several(ChoiceField(lambda: DIALECT_NAMES))
    prefill = ChoiceField(lambda: PREFILL_FORMS)
    completions = ChoiceField(lambda: COMPLETION_FORMS)
    fim = ChoiceField(lambda: FIM_FORMS)
    fim_template = TextField(validate=validate.Regexp(r"(?s)(?=.*\{prompt\})(?=.*\{suffix\})"))
    rerank = ChoiceField(lambda: RERANK_FORMS)
    billed_by_search = flag()
    embeds_singly = flag()
    images = ChoiceField(lambda: IMAGE_FORMS)
    price = fields.Nested(PriceTable)
    quirks = Several(TextField())


class ListedModelTable(TraitsTable):
    """The schema of one entry in a provider's `listed_models`."""

    base_model = TextField(validate=validate.Regexp(r"[^*]{1,256}\Z", error=msg("must_be_base_model")))


class ModelTable(ListedModelTable):
    """The schema of one entry in a provider's `models`."""

    offered = flag()


class ProviderTable(DeadlinesTable, AwsTable, AzureTable, ProviderLimitsTable, TraitsTable):
    """The schema of `[providers.NAME]`. Its traits hold for all of the provider's models."""

    preset = ChoiceField(preset_names)
    plan = TextField()
    flat_rate = flag()
    batches = flag()
    urls = Named(ChoiceField(lambda: DIALECT_NAMES), TextField(), 'urls = { chat = "http://127.0.0.1:8081/v1" }')
    keys = Several(TextField())
    auth = header_name_field()
    region = TextField(validate=_REGION)
    project = TextField(validate=_PROJECT)
    credentials_file = TextField()
    credentials = TextField()
    dialect = ChoiceField(lambda: DIALECT_NAMES)
    default_model = TextField()
    models = Models(TextField(), fields.Nested(ModelTable), 'models = { "smollm" = { max_output_tokens = 4096 } }')
    listed_models = Models(TextField(), fields.Nested(ListedModelTable), 'listed_models = ["smollm"]')
    headers = headers_field('headers = { X-Title = "My team" }')
    forward_headers = forward_headers_field()
    body = Named(TextField(), fields.Raw(), "body = { safe_prompt = true }")
    proxy = TextField(validate=_PROXY)
    ca_file = TextField()
    strict = flag()
    guard = mode_field()
    files = flag()


def read_providers(tables: Json, server: Server, quirks: Collection[str]) -> dict[str, Provider]:
    """Returns the built-in provider, those of the `[providers]` tables, and one for each installed agent."""
    providers = {ECHO: Provider(ECHO, {"chat": ""}, _deadlines({}, server), default_model=ECHO, built_in=True)}
    for name, table in tables.get("providers", {}).items():
        providers[name.lower()] = _provider(name.lower(), table, server, quirks)
    for agent, table in read_agents(tables, set(providers)):
        providers[agent.name] = _agent_provider(agent, table, server)
    return providers


def _provider(name: str, table: Json, server: Server, quirks: Collection[str]) -> Provider:
    place = ("providers", name)
    preset_name = table.get("preset") or _preset_of_name(name, table)
    preset = load_preset(preset_name) if preset_name else Preset(name)
    location = {"region": table.get("region", preset.default_region), "project": table.get("project")}
    urls = read_urls(table, preset, location, place)
    if table.get("dialect", next(iter(urls))) not in urls:
        raise SettingsError(msg("dialect_needs_url", names=", ".join(urls)), (*place, "dialect"))
    traits = {field: table[field] for field in (*Traits.__struct_fields__, "price") if field in table}
    models, listed = table.get("models", {}), table.get("listed_models", {})
    _check_quirks(traits, place, quirks)
    for model, model_traits in models.items():
        _check_quirks(model_traits, (*place, "models", model), quirks)
    for model, known in listed.items():
        if "quirks" in known:
            _check_quirks(known, (*place, "listed_models", model), quirks)
    offered, own_traits = split_models(models, listed)
    auth = _auth(preset, table, place)
    return Provider(
        name=name,
        urls=urls,
        deadlines=_deadlines(table, server),
        preset=preset_name,
        plan=table.get("plan", "").lower() or None,
        keys=table.get("keys", ()),
        auth=auth,
        aws=read_aws(table, auth, place),
        inference_profile=table.get("inference_profile"),
        entra=read_entra(table, auth, place),
        api_version=table.get("api_version"),
        forward_headers=table.get("forward_headers", ()),
        region=location["region"],
        project=location["project"],
        platform=preset.platform,
        credentials_file=table.get("credentials_file"),
        credentials=table.get("credentials"),
        dialect=table.get("dialect"),
        default_model=table.get("default_model"),
        models=offered,
        layers=(
            {"*": preset.traits},
            preset.models,
            {name: known for name, known in listed.items() if known},
            {"*": traits},
            own_traits,
        ),
        headers={key.lower(): value for key, value in (*preset.headers.items(), *table.get("headers", {}).items())},
        body=table.get("body", {}),
        proxy=table.get("proxy"),
        ca_file=table.get("ca_file"),
        strict=table.get("strict", server.strict),
        guard=table.get("guard"),
        files=table.get("files"),
        flat_rate=table.get("flat_rate", _is_subscription(preset, table, place)),
        batches=table.get("batches"),
        limits=read_limits(table),
    )


def _preset_of_name(name: str, table: Json) -> str | None:
    """A provider with its own URLs and none of what a cloud's preset needs only shares that preset's name."""
    if name not in preset_names():
        return None
    required = load_preset(name).requires
    is_other = (
        required and table.get("urls") and not table.keys() & {"region", "project", "credentials", "credentials_file"}
    )
    return None if is_other else name


def _auth(preset: Preset, table: Json, place: tuple[str, str]) -> str | None:
    auth = (
        table.get("auth") or implied_auth(table) or (not table.get("keys") and preset.cloud_auth) or preset.auth or ""
    ).lower()
    if auth in CLOUD_AUTHS and table.get("keys"):
        raise SettingsError(msg("keys_with_cloud_auth", auth=auth), (*place, "keys"))
    given = [field for field in ("credentials", "credentials_file") if field in table]
    if given and auth != "google":
        raise SettingsError(msg("credentials_file_unused"), (*place, given[0]))
    if len(given) > 1:
        raise SettingsError(msg("credentials_given_twice"), (*place, given[0]))
    return auth or None


def _agent_provider(agent: Agent, table: Json, server: Server) -> Provider:
    late = agent.timeout + _AGENT_MARGIN
    price = {"price": table["price"]} if "price" in table else {}
    return Provider(
        name=agent.name,
        urls={"chat": ""},
        deadlines=Deadlines(server.connect_timeout, late, late, late, server.max_reply_bytes),
        default_model=agent.default_model,
        models=agent.models,
        layers=({"*": _AGENT_TRAITS | price}, split_models(table.get("models", {}))[1]),
        strict=server.strict,
        guard=table.get("guard"),
        flat_rate=agent.flat_rate,
        agent=agent,
    )


def _is_subscription(preset: Preset, table: Json, place: tuple[str, str]) -> bool:
    if table.get("auth", "").lower() == CLIENT_AUTH:
        return True
    plans = [plan.urls for plan in preset.plans.values() if plan.flat_rate]
    return bool(plans) and preset_urls(preset, table, place) in plans


def _deadlines(table: Json, server: Server) -> Deadlines:
    names = ("connect_timeout", "first_output_timeout", "idle_timeout")
    connect, first_output, idle = (table.get(name, getattr(server, name)) for name in names)
    return Deadlines(connect, first_output, idle, server.reply_timeout, server.max_reply_bytes)


def _check_quirks(traits: Json, place: Place, known: Collection[str]) -> None:
    traits["quirks"] = [name.lower() for name in traits.get("quirks", ())]
    for name in traits["quirks"]:
        if name.lstrip("-") not in known:
            hint = suggest(name, known, msg("see_quirks_in_manual"))
            raise SettingsError(msg("names_no_quirk", name=name) + " " + hint, (*place, "quirks"))

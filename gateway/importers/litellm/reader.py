"""Reads LiteLLM's deployments as providers, and their names, fallbacks and aliases as routes."""

from pathlib import Path
from typing import NamedTuple

from gateway.catalog.patterns import matching
from gateway.importers.entries import Entry
from gateway.importers.imported_config import (
    ImportedConfig,
    chain,
    model_table,
)
from gateway.importers.litellm.budgets import read_budgets
from gateway.importers.litellm.caching import read_caching
from gateway.importers.litellm.clouds import check_served
from gateway.importers.litellm.left_out import list_left_out
from gateway.importers.litellm.model_names import ModelName, read_model, split_pattern
from gateway.importers.litellm.params import Param, read_params, shared_params
from gateway.importers.litellm.provider_limits import ProviderLimitsReader
from gateway.importers.litellm.providers import ProviderReader
from gateway.importers.litellm.services import read_services
from gateway.importers.litellm.source import LeftOut, ProxySettings
from gateway.neutral.parts import Json

_ORDERS = {"latency-based-routing": "fastest", "cost-based-routing": "cheapest"}
_LIMITS = {"max_input_tokens": "context_window", "max_output_tokens": "max_output_tokens"}
_FLAGS = {"supports_vision": "vision", "supports_function_calling": "tools", "supports_reasoning": "reasoning"}
_RATES = {"input_cost_per_token": "input", "output_cost_per_token": "output"}
_RATES |= {"cache_read_input_token_cost": "cache_read", "cache_creation_input_token_cost": "cache_write"}


class _Deployment(NamedTuple):
    target: str
    order: float
    shares: dict[str, float | None]
    strip_prefix: str
    params: dict[str, Param]


def recognises(config: Entry) -> bool:
    return "model_list" in config or "include" in config


def read(config: Entry, path: Path) -> ImportedConfig:
    return _LiteLlmReader(ProxySettings(config, path)).read()


class _LiteLlmReader:
    def __init__(self, source: ProxySettings) -> None:
        self._source = source
        self._found = source.found
        self._providers = ProviderReader(source)
        self._limits = ProviderLimitsReader(source)
        self._groups: dict[str, list[_Deployment]] = {}
        #: The model names of the deployments that were left out.
        self._lost: list[str] = []

    def read(self) -> ImportedConfig:
        found = self._found
        for entry in self._source.all("model_list"):
            if deployment := self._deployment(entry):
                self._groups.setdefault(entry.text("model_name"), []).append(deployment)
            else:
                self._lost += filter(None, [entry.text("model_name")])
                entry.ignore()
        self._limits.set_budgets()
        self._routes()
        self._refuse_lost()
        if (retries := self._source.holder("num_retries").number("num_retries")) is not None:
            found.server["retries"] = min(int(retries), 10)
        read_caching(self._source)
        read_services(self._source)
        read_budgets(self._source)
        list_left_out(self._source)
        return found

    def _deployment(self, entry: Entry) -> _Deployment | None:
        params, name = entry.table("litellm_params"), entry.text("model_name")
        try:
            given = self._source.value(params, "model")
            named = read_model(given, params.text("custom_llm_provider"), "api_base" in params)
            named, base_model = self._names(named, params, entry.table("model_info"))
            check_served(named, entry.table("model_info").text("mode").lower())
            model = named.name
            target, strip_prefix = split_pattern(name, model)
            shares = {share: self._source.number(params, share) for share in ("weight", "rpm", "tpm")}
            order = self._source.number(params, "order")
            rates, budget = self._limits.own_limits(entry)
            apart = (model, budget) if rates or budget else None
            limits = rates or self._limits.default_limits()
            provider = self._providers.provider_of(entry.place, named, params, limits, apart)
        except LeftOut as why:
            self._found.skip(f"{entry.place} ({name})", str(why), "model")
            return None
        if provider is None:
            return None
        self._limits.add(provider, named.prefix, rates, budget)
        table, traits = self._found.providers[provider], self._traits(params, entry.table("model_info"))
        if base_model:
            traits["base_model"] = base_model
        if target != "*" or traits:
            known = table.get("models", {})
            table["models"] = model_table([], known | {model: traits | known.get(model, {})})
        if target != "*":
            table.setdefault("default_model", model)
        rank = float("inf") if order is None else order
        return _Deployment(f"{provider}:{target}", rank, shares, strip_prefix, read_params(params, self._found))

    def _names(self, named: ModelName, params: Entry, info: Entry) -> tuple[ModelName, str]:
        """The name to call a deployment by, and that of the model behind it where the two differ."""
        base = self._source.value(info, "base_model") or self._source.value(params, "base_model")
        if "/" in base and (base.startswith(("azure", "bedrock", "vertex_ai", f"{named.prefix}/"))):
            base = base.rpartition("/")[2]  # a region or a kind of deployment can stand between the two
        if named.preset == "bedrock" and (own := self._source.value(params, "model_id")):
            return read_model(own, "bedrock", has_address=False), base or named.name
        return named, base

    def _traits(self, params: Entry, info: Entry) -> Json:
        traits: Json = {ours: int(limit) for theirs, ours in _LIMITS.items() if (limit := info.number(theirs))}
        traits |= {ours: flag for theirs, ours in _FLAGS.items() if (flag := info.flag(theirs)) is not None}
        rates = [(ours, holder.number(theirs)) for holder in (info, params) for theirs, ours in _RATES.items()]
        price = {name: round(rate * 1_000_000, 9) for name, rate in rates if rate is not None}
        if {"input", "output"} <= set(price):
            traits["price"] = price
        elif price:
            self._found.skip(f"the price in {info.place}", "A price needs both an input and an output rate.")
        info.ignore("id")
        params.ignore("drop_params")
        return traits

    def _routes(self) -> None:
        found, routes, holder = self._found, self._found.routings[""].routes, self._source.holder("routing_strategy")
        strategy = holder.text("routing_strategy").lower()
        if strategy not in ("", "simple-shuffle", *_ORDERS):
            found.skip(holder.at("routing_strategy"), "Deployments share requests by weight instead.")
        given = self._source.holder("fallbacks").tables("fallbacks")
        fallbacks = {name: entry.texts(name) for entry in given for name in entry.names()}
        general = fallbacks.pop("*", []) or self._source.holder("default_fallbacks").texts("default_fallbacks")
        for name in [*self._groups, *(name for name in fallbacks if name not in self._groups)]:
            if group := self._group(name, f"the fallbacks of {name}"):
                spare = [self._group(one, f"the fallback {one} of {name}") for one in fallbacks.get(name, general)]
                routes[name] = self._chain(name, group, [one for more in spare for one in more], _ORDERS.get(strategy))
        aliases = self._source.holder("model_group_alias").table("model_group_alias")
        for alias in aliases.names():
            value = aliases.raw(alias)
            name = Entry(value if isinstance(value, dict) else {"model": value}, aliases.at(alias)).text("model")
            if group := self._group(name, aliases.at(alias)):
                routes[alias] = routes.get(name) or self._chain(alias, group, [], None)
            elif alias not in self._groups:
                found.routings[""].refused.append(alias)

    def _refuse_lost(self) -> None:
        """Keeps a wildcard or a default from taking a name that has lost all of its deployments."""
        found, routing = self._found, self._found.routings[""]
        for name in dict.fromkeys(self._lost):
            if name in self._groups:
                found.notes.append(f'Only some deployments of "{name}" were imported. They get all of its requests.')
            elif name == "*":
                found.refuse_other_names(routing)
            else:
                routing.refused.append(name)

    def _group(self, name: str, place: str) -> list[_Deployment]:
        """The deployments that serve a name, the lowest order first."""
        patterns = [name] if name in (*self._groups, *self._lost) else matching([*self._groups, *self._lost], name)
        if not patterns or patterns[0] not in self._groups:
            self._found.skip(place, f'No imported deployment serves "{name}".')
            return []
        group = sorted(self._groups[patterns[0]], key=lambda one: one.order)
        if "*" in name:
            return group
        return [one._replace(target=one.target.replace("*", name[len(one.strip_prefix) :])) for one in group]

    def _chain(self, name: str, group: list[_Deployment], spare: list[_Deployment], order: str | None) -> Json:
        """Builds a chain in which the deployments of the lowest order share the requests, and the rest stand by."""
        first = [one for one in group if one.order == group[0].order]
        table = chain(*(one.target for one in (*group, *spare)))
        if params := shared_params(name, [one.params for one in group], [one.params for one in spare], self._found):
            table["params"] = params
        if "*" in name and (prefixes := [one.strip_prefix for one in group if one.target.endswith(":*")]):
            table["strip_prefix"] = prefixes[0]
        share = next((share for share in first[0].shares if any(one.shares[share] for one in first)), None)
        weights: dict[str, float] = {}
        for one in first:
            weights[one.target] = weights.get(one.target, 0) + ((one.shares[share] or 0) if share else 1)
        if len(weights) == 1:
            return table
        if order and len(weights) == len(table["targets"]):
            return table | {"order": order}
        if order:
            self._found.skip(f"routing_strategy for {name}", "A chain with stand-bys shares requests by weight.")
        scale = max(1, max(weights.values()) / 1_000_000)
        values = [weights.get(target, 0) for target in table["targets"]]
        return table | {"weights": [value / scale for value in values] if scale > 1 else values}

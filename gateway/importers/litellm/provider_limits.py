"""Reads the limits of LiteLLM's deployments and the budgets of its providers, as providers' own limits."""

from collections import defaultdict
from decimal import ROUND_DOWN, Decimal

from msgspec.structs import replace

from gateway.importers.entries import Entry
from gateway.importers.litellm.budgets import SPENDING_NOTE, read_budget
from gateway.importers.litellm.durations import strictest
from gateway.importers.litellm.source import ProxySettings
from gateway.neutral.budget import Budget
from gateway.neutral.parts import Json
from gateway.settings.budgets import as_setting
from gateway.settings.provider_limits import MAX_COUNTS

#: Each of a deployment's rates, with the setting that it becomes and the most that this takes.
_RATES = {
    "rpm": ("requests_per_minute", MAX_COUNTS["requests_per_minute"]),
    "tpm": ("tokens_per_minute", MAX_COUNTS["tokens_per_minute"]),
    "max_parallel_requests": ("concurrency", MAX_COUNTS["concurrency"]),
}
_DEFAULT = "default_max_parallel_requests"
_ENFORCED = "A deployment's rpm and tpm are enforced here, over all workers. Requests beyond them wait in a queue."
_SHARED = f"{_DEFAULT} holds for all the deployments of a provider together here."
_NO_ZERO = "A budget here is above 0. To stop a provider's use, take it out of the routes."


class ProviderLimitsReader:
    """Reads each deployment's limits, and at the end shares out the budgets of `provider_budget_config`."""

    def __init__(self, source: ProxySettings) -> None:
        self._source = source
        self._found = source.found
        #: The providers that each of LiteLLM's became, and the budgets that hold for each of ours.
        self._providers: dict[str, dict[str, None]] = defaultdict(dict)
        self._budgets: dict[str, list[Budget]] = defaultdict(list)

    def own_limits(self, deployment: Entry) -> tuple[Json, Budget | None]:
        """A deployment's rates, as a provider's settings, and its budget."""
        params, rates = deployment.table("litellm_params"), {}
        for name, (setting, most) in _RATES.items():
            given = [self._source.number(one, name) for one in (deployment, params, deployment.table("model_info"))]
            if limits := [limit for limit in given if limit]:
                rates[setting] = min(max(int(min(limits)), 1), most)
            elif 0 in given:
                self._found.skip(params.at(name), "A limit here is above 0.", "safeguard")
        return rates, self._budget(params, "max_budget", "budget_duration", deployment.place)

    def default_limits(self) -> Json:
        """The settings for a deployment with no rates of its own."""
        limit = self._source.number(self._source.holder(_DEFAULT), _DEFAULT)
        if limit:
            self._note(_SHARED)
        return {"concurrency": min(max(int(limit), 1), _RATES["max_parallel_requests"][1])} if limit else {}

    def add(self, provider: str, prefix: str, rates: Json, budget: Budget | None) -> None:
        """Notes the provider that a deployment got."""
        self._providers[prefix][provider] = None
        if budget and budget not in self._budgets[provider]:
            self._budgets[provider].append(budget)
        if rates.keys() - {"concurrency"}:
            self._note(_ENFORCED)

    def set_budgets(self) -> None:
        """One of LiteLLM's providers that became several gives each an equal share, so that the sum is kept to."""
        config = self._source.holder("provider_budget_config").table("provider_budget_config")
        for prefix in config.names():
            if not (names := list(self._providers.get(prefix.lower(), ()))):
                self._found.skip(config.at(prefix), "No imported deployment is of that provider.")
                config.ignore(prefix)
            elif budget := self._budget(config.table(prefix), "budget_limit", "time_period", prefix):
                if len(names) > 1:
                    share = (budget.amount / len(names)).quantize(Decimal("1e-9"), ROUND_DOWN)
                    budget = replace(budget, amount=max(share, Decimal("1e-9")).normalize() + 0)
                    self._note(f"The budget of {prefix} is split evenly between {', '.join(names)}.")
                for name in names:
                    self._budgets[name].append(budget)
        for name, budgets in self._budgets.items():
            if budget := strictest(budgets):
                self._found.providers[name]["budget"] = as_setting(budget)
                self._note(SPENDING_NOTE)
                if len(budgets) > 1:
                    self._note(f"{name} has one budget that keeps within both: ${budget.amount:f} {budget.period}.")

    def _budget(self, row: Entry, amount: str, duration: str, what: str) -> Budget | None:
        return read_budget(self._source, row, amount, duration, what, _NO_ZERO)

    def _note(self, text: str) -> None:
        if text not in self._found.notes:
            self._found.notes.append(text)

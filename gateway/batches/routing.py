"""Chooses the target for each request of a batch, all at one provider that has a batch API."""

from functools import cache

from msgspec.structs import replace

from gateway.access.caller import Caller, forbidden
from gateway.batches.forms import Form
from gateway.batches.methods import METHODS, Method
from gateway.batches.values import Contents
from gateway.catalog import data
from gateway.dialects.references import Need
from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.relay.admission import blocking_holder
from gateway.relay.ownership import Claims
from gateway.routing.candidates import key_name, order_candidates
from gateway.routing.plan import Plan, plan, plan_by_name
from gateway.routing.route_input import RouteInput
from gateway.routing.targets import allows_target, target_named
from gateway.settings.document import Settings
from gateway.settings.providers import CLIENT_AUTH, Provider
from gateway.text import msg
from gateway.usage.record import PassedOver

NO_BATCH_API = "no_batch_api"


class BatchRouter:
    """Routes the requests of one batch. The first decides the provider, and each model's name keeps its target.

    Only a route's own targets count. A default's fallback stands in for a target that fails, and here none has.
    """

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form = form
        self._settings = settings
        self.provider: Provider | None = None
        #: The provider's keys that may send the batch, best first.
        self.keys: list[str | None] = []
        self.passed_over: dict[str, PassedOver] = {}
        self._chosen: set[str] = set()

    def choose(self, planned: Plan, route_input: RouteInput, method: Method, claims: Claims) -> Target:
        """Returns the target for one request. Raises GatewayError if it has none at the batch's provider."""
        planned = replace(planned, last=[], larger=[])
        obstacles = {step.target: self._obstacle(step.target, method) for step in planned.steps}
        for target, why in obstacles.items():
            planned = planned.without([target], NO_BATCH_API, why) if why else planned
        if not planned.steps:
            target, why = next(iter(obstacles.items()))
            message = f'the model "{route_input.model}" leads to {target.name}, which {why}.'
            raise GatewayError(400, message, code=NO_BATCH_API, field="model")
        if self.provider is None:
            self._begin(planned, route_input)
        assert self.provider is not None
        if elsewhere := [target for target in planned.targets if target.provider != self.provider.name]:
            planned = planned.without(elsewhere, "other_provider", "is not at the batch's provider")
        if not planned.steps:
            message = (
                f'the model "{route_input.model}" leads to {elsewhere[0].name}, but the requests before it go to the '
                f'provider "{self.provider.name}". A batch runs at one provider, so make one for each.'
            )
            raise GatewayError(400, message, code="mixed_providers", field="model")
        self._keep_holding_keys(self.provider, claims)
        target = self._same_as_before(planned, route_input)
        self.passed_over |= {one.target: one for one in planned.excluded_before(target)}
        dialect = dialect_for(method, self.provider)
        return target if target.dialect == dialect else replace(target, dialect=str(dialect))

    def _begin(self, planned: Plan, route_input: RouteInput) -> None:
        candidates = order_candidates(planned, route_input, self._settings, lambda _: None)
        first = candidates[0].target
        self.provider = self._settings.providers[first.provider]
        self.keys = [one.key for one in candidates if one.target == first]

    def _same_as_before(self, planned: Plan, route_input: RouteInput) -> Target:
        """OpenAI refuses a file with two models, so the targets of a weighted route must not take turns."""
        names = {f"{route_input.model} {target.name}": target for target in planned.targets}
        if earlier := next((target for name, target in names.items() if name in self._chosen), None):
            return earlier
        target = order_candidates(planned, route_input, self._settings, lambda _: None)[0].target
        self._chosen.add(f"{route_input.model} {target.name}")
        return target

    def _keep_holding_keys(self, provider: Provider, claims: Claims) -> None:
        """Keeps the provider keys whose account has the files and responses that a request names."""
        for reference, makers in claims.own:
            if reference.need < Need.FILE:
                continue
            holders = {maker.provider_key for maker in makers if maker.provider == provider.name}
            # If the settings have a holder no longer, the key that replaced it may well be of the same account.
            if holders and holders.isdisjoint(key_name(provider.name, key) for key in provider.keys):
                continue
            self.keys = [key for key in self.keys if key_name(provider.name, key) in holders]
            if not self.keys:
                message = (
                    f'{reference.field}: this is kept by an account at the provider "{makers[-1].provider}" other '
                    f'than the one at "{provider.name}" that the batch goes to.'
                )
                raise GatewayError(400, message, code="held_elsewhere", field=reference.field)

    def _obstacle(self, target: Target, method: Method) -> str | None:
        provider = self._settings.providers[target.provider]
        if provider.auth == CLIENT_AUTH:
            return "uses the caller's own sign-in, so the gateway could not fetch a batch's results to book them"
        # Nothing is known of a provider without a preset, so it is tried.
        known = provider.preset is None or provider.preset in _presets()[self._form.name]
        has_api = known if provider.batches is None else provider.batches
        if provider.agent or provider.built_in or not has_api or not dialect_for(method, provider):
            return f"has no batch API in {self._form.title} form for {method.path}"
        return None


@cache
def _presets() -> dict[str, list[str]]:
    return data.read("batches")


def dialect_for(method: Method, provider: Provider) -> str | None:
    """The dialect in which a provider takes a method's requests as they are, if it has one."""
    return next((name for name in method.provider_dialects if provider.urls.get(name)), None)


def plan_for(method: Method, settings: Settings, route_input: RouteInput) -> Plan:
    """The plan that the same request would get outside a batch."""
    return (plan if method.is_conversation else plan_by_name)(settings, route_input)


def check_still_allowed(caller: Caller, contents: Contents, settings: Settings) -> None:
    """Raises GatewayError if a key may no longer send the requests that were checked when it uploaded them."""
    caller.require_endpoint(contents.endpoint)
    if contents.unpriced and (payer := blocking_holder(caller, settings)):
        message = msg("file_was_unpriced", what=payer.title, target=contents.unpriced)
        raise forbidden(message, "model_not_priced")
    if not caller.models or caller.models == contents.allowed:
        return
    method = METHODS[contents.method]
    for routed in contents.models:
        asked = RouteInput(
            routed.requested, method.dialect, key=caller.name, endpoint=contents.endpoint, allowed=caller.models
        )
        target = target_named(settings, f"{contents.provider}:{routed.model}", contents.dialect)
        if not allows_target(settings, asked, target) and all(
            one.name != target.name for one in plan_for(method, settings, asked).targets
        ):
            raise forbidden(f'The key "{caller.name}" may no longer use {target.name}.', "model_not_allowed")

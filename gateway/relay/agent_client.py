"""The client for an installed agent. It decides who may start one, and keeps a run from being repeated."""

from functools import partial

from gateway.access.caller import Caller
from gateway.neutral.errors import GatewayError, Unconvertible, Unrepeatable
from gateway.providers.agents.connector import AgentConnector
from gateway.providers.agents.limits import NO_RETRY, NotAllowed, given_variables
from gateway.providers.agents.program import MARK
from gateway.providers.agents.run import HARMLESS, LOOP, LOOP_FIX
from gateway.providers.agents.run_options import RunOptions
from gateway.providers.cancellation import Cancelled, not_repeatable
from gateway.providers.client import ProviderClient
from gateway.relay.context import RelayContext
from gateway.relay.request import RelayRequest
from gateway.settings.providers import Provider
from gateway.text import msg

#: A shorter value of a variable is taken for a plain setting.
_SECRET_LENGTH = 12


def check_caller(caller: Caller, client: str) -> None:
    """`client` is the request's User-Agent."""
    if MARK in client:
        raise Unconvertible("model", f"{LOOP}, which would be a loop. {LOOP_FIX}", "agent_loop")
    if not caller.agents:
        why = msg("agents_not_allowed", name=caller.name, same=caller.name)
        raise NotAllowed("model", why, "agents_not_allowed")


class AgentClient(ProviderClient):
    """A provider client that runs an installed coding agent.

    If the caller or the request is not allowed, it raises `Unconvertible`, so that failover tries the next target.
    """

    def __init__(self, provider: Provider, request: RelayRequest, context: RelayContext) -> None:
        agent, services, cancel_scope = provider.agent, context.services, context.cancel_scope
        assert agent is not None
        check_caller(request.caller, context.source.client)
        if context.route_input.tool_count or context.route_input.offers_search:
            why = msg("agent_takes_no_tools")
            raise Unconvertible("tools", why)
        super().__init__(provider, None, services.connectors, services.credentials, cancel_scope, None, context.capture)
        working = partial(services.tasks.working, cancel_scope.cancel)
        options = request.run_options or RunOptions()
        self._agent = AgentConnector(agent, services.home, request.caller.id, options, working)
        self._connector = self._agent
        self._keys = [value for value in given_variables(agent).values() if len(value) >= _SECRET_LENGTH]

    def sanitize_error(self, error: GatewayError) -> GatewayError:
        error, run = super().sanitize_error(error), self._agent.run
        if run is None or (error.code in HARMLESS and not run.active):
            return error
        if isinstance(error, Cancelled):
            error.message = not_repeatable(error.message)
            error.headers = dict(NO_RETRY)
            return error
        return Unrepeatable(error.status, error.message, code=error.code, headers=NO_RETRY)

"""Sends the requests of set-up's last step from inside a worker, where a signed-in person has no key to send."""

from collections.abc import Collection

from gateway.access.caller import Caller
from gateway.client_setup.applied_changes import AppliedStore, latest_at
from gateway.client_setup.clients import CLIENTS
from gateway.client_setup.gateway_http import small_request
from gateway.client_setup.local import LocalGateway
from gateway.client_setup.trial import TrialFailed, TrialRequest, TrialResult, agent_requests, curl_request, run_trial
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.responder import Responder
from gateway.relay.services import Services
from gateway.text import msg


class RelayedTrial:
    """The requests of curl, of the named agents and of those that are connected.

    A connected agent's go under its own key, with that key's models and budgets. The others are the actor's.
    """

    def __init__(self, installation: Installation, names: Collection[str]) -> None:
        gateway, store = LocalGateway(installation), AppliedStore(installation.home)
        self._settings, self._actor = installation.settings.load(), installation.actor
        self._requests, self._callers = [curl_request(gateway)], dict[str | None, Caller]()
        for client in CLIENTS.values():
            applied = latest_at(store.load(client.name), client.folder())
            if applied and not applied.is_team:
                self._callers[client.name] = gateway.seen_by(client.name).caller
                self._requests += agent_requests(gateway, client, applied.model)
            elif client.name in names:
                self._requests += agent_requests(gateway, client, None)

    def run(self, services: Services) -> list[TrialResult]:
        """Call it on the event loop."""
        return run_trial(self._requests, lambda request: self._send(request, services))

    def _send(self, asked: TrialRequest, services: Services) -> str:
        caller, dialect = self._callers.get(asked.client, self._actor), CLIENT_DIALECTS[asked.dialect]
        body = small_request(asked.dialect, asked.model)[1]
        context = RelayContext(RequestSource(caller, "gatewayctl setup", dialect.name), self._settings, services)
        request = RelayRequest(Generate, dialect, Body.of(body), asked.model, False, caller, keeps_payload=False)
        record = context.recorder.record
        try:
            reply = Responder(request, context, dialect.writer(body, asked.model)).respond()
            reply.read_all()
            if record.status != "ok":
                raise GatewayError(record.http_status, record.error or msg("stream_broke_off"))
        except GatewayError as error:
            attempt = record.answering_attempt()
            raise TrialFailed(error, attempt.target if attempt else None) from None
        attempt = record.answering_attempt()
        return attempt.target if attempt else asked.model

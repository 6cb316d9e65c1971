"""Tells the operator of budgets that run out and providers that fail: in the log, and through a webhook."""

import logging
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

import gevent
import msgspec

from gateway.access.account import Account
from gateway.access.caller import dollars
from gateway.access.holders import Holder
from gateway.neutral.errors import GatewayError
from gateway.providers.credentials import split_reference
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState

#: Seconds after which an outage that goes on is told again, and for which a provider that came back is left in peace.
REMINDER_INTERVAL, QUIET_TIME = 3600, 300
WEBHOOK_TIMEOUT = 10
#: Seconds before each attempt at a delivery.
WEBHOOK_PAUSES = (0, 2, 20)

log = logging.getLogger(__name__)


class Alerts:
    """Sends alerts to the log and the webhook, without waiting.

    An alert holds only the gateway's own words, names and figures, and so no secret. `resolve` reads a webhook that is
    given as `env:` or `file:`.
    """

    def __init__(self, state: SharedState, webhook: Callable[[], str | None], resolve: Callable[[str], str]) -> None:
        self._state = state
        self._webhook = webhook
        self._resolve = resolve

    def send(self, event: str, text: str, **details: object) -> None:
        """Logs an alert, and delivers it to the webhook in the background."""
        log.warning("%s", text, extra={"fields": {"event": event, **details}})
        if url := self._webhook():
            try:
                url = self._resolve(url) if split_reference(url)[0] else url
            except GatewayError:
                log.error("A notice did not reach the webhook, as its address can't be read. Check server.webhook.")
                return
            body = {"event": event, "text": text, "time": datetime.now(UTC), **details}
            gevent.spawn(_deliver, url, msgspec.json.Encoder(decimal_format="number").encode(body))

    def budget(self, holder: Holder, level: int, account: Account) -> None:
        """Reports that a holder's spending has reached `level` per cent of its budget."""
        budget, spending = holder.limits.budget, account.spending
        assert budget and spending
        text = f"{holder.title} has spent {dollars(spending.spent)} of its {budget.period} budget of "
        text += f"{dollars(budget.amount)}{', and is now refused' if level == 100 and holder.blocks else ''}."
        figures = {"spent": spending.spent, "budget": budget.amount, "period": budget.period}
        whose: dict[str, object] = {holder.kind: holder.name or True}
        self.send("budget_spent" if level == 100 else "budget_warning", text, **whose, **figures)

    def outage(self, provider: str, scope: str, status: int) -> None:
        """Reports an outage, once for all workers. `scope` is the part of the provider whose recovery ends it."""

        def alert() -> None:
            if self._swap(_subject(provider, scope), None, (scope.encode(), REMINDER_INTERVAL)):
                text = f"{_subject(provider, scope)} is failing with status {status}. See: gatewayctl providers list"
                self.send("provider_down", text, provider=provider, status=status)

        gevent.spawn(alert)

    def recovery(self, provider: str, scope: str) -> None:
        """Reports the end of an outage, if its beginning was reported."""

        def alert() -> None:
            if self._swap(_subject(provider, scope), scope.encode(), (b"", QUIET_TIME)):
                self.send("provider_up", f"{_subject(provider, scope)} works again.", provider=provider)

        gevent.spawn(alert)

    def _swap(self, subject: str, expected: bytes | None, entry: Entry) -> bool:
        name = f"outage:{subject}"

        def swap(found: Mapping[str, bytes]) -> tuple[dict[str, Entry], bool]:
            return ({name: entry}, True) if found.get(name) == expected else ({}, False)

        try:
            return self._state.update([name], swap)
        except StoreError:
            return False


def _subject(provider: str, scope: str) -> str:
    """Names what is failing. A refused key is told apart, so that one dead key does not hide a real outage."""
    return f"A key of the provider {provider}" if scope.startswith(f"{provider}#") else f"The provider {provider}"


def _deliver(url: str, body: bytes) -> None:
    """Posts an alert, with retries. The URL is a password, so neither it nor an error that could quote it is logged."""
    from gateway.outbound import OutboundSession  # commands that read a provider's health need not load requests

    headers = {"Content-Type": "application/json"}
    for pause in WEBHOOK_PAUSES:
        gevent.sleep(pause)
        try:
            with (
                OutboundSession() as http,
                http.post(url, body, headers=headers, timeout=WEBHOOK_TIMEOUT, stream=True) as reply,
            ):
                status = reply.status_code
        except (OSError, ValueError) as error:  # requests' errors are OSErrors
            problem = type(error).__name__
            continue
        if 200 <= status < 300:
            return
        problem = f"status {status}"
        if status < 500 and status != 429:
            break
    log.error("A notice did not reach the webhook (%s). Check server.webhook.", problem)

"""The further calls that a stage makes for a request.

Each is held to the key's list of models and its budget, and its attempts and charges go onto the request's record. It
must end before the request does.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import partial

import gevent

from gateway.access.caller import forbidden
from gateway.neutral.billing import UNITS
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Reply, fold
from gateway.neutral.request import Request
from gateway.neutral.usage import Usage
from gateway.providers.cancellation import Cancelled, ClientDisconnected
from gateway.relay.admission import blocking_holder
from gateway.relay.allowance import Demand
from gateway.relay.context import Handler, RelayContext, route_input_of
from gateway.relay.internal import read_events, stream_events
from gateway.relay.recorder import as_gateway_error
from gateway.relay.request import RelayRequest
from gateway.relay.stages.limits import enforce_limits
from gateway.relay.stages.record import record_request
from gateway.relay.stream import ReplyStream
from gateway.routing.plan import Plan
from gateway.text import msg
from gateway.usage.money import ZERO
from gateway.usage.rates import Rates
from gateway.usage.record import Charge, Purpose, storable


class _Overdue(Cancelled):
    """The error that stops a subrequest whose time is up, so that no other target is tried."""


def ask(request: Request, model: str, context: RelayContext, purpose: Purpose, timeout: float) -> Reply:
    """A whole answer from any model, by way of the whole pipeline.

    Raises GatewayError if there is none within `timeout` seconds. One that is `Cancelled` ends the whole request.
    """
    with _time_limit(model, timeout):
        return fold([event for read in stream_events(request, model, context.child(purpose)) for event in read])


def ask_targets(
    request: RelayRequest, context: RelayContext, call_next: Handler, plan: Plan, purpose: Purpose, timeout: float
) -> Reply:
    """As `ask`, for a neutral request and the targets of a plan, so that no rule or route can send it elsewhere."""
    with _time_limit(plan.targets[0].name, timeout):
        reads = read_events(call_again(request, context, call_next, plan, purpose), context)
        return fold([event for read in reads for event in read])


@contextmanager
def _time_limit(model: str, timeout: float) -> Iterator[None]:
    message = f"{model} did not answer within {round(timeout, 1):g} seconds."
    try:
        with gevent.Timeout(timeout, _Overdue(504, message, code="upstream_timeout")):
            yield
    except _Overdue:
        raise GatewayError(504, message, code="upstream_timeout") from None


def call_again(
    request: RelayRequest, context: RelayContext, call_next: Handler, plan: Plan, purpose: Purpose
) -> ReplyStream:
    """Passes one more request to the later stages, with this plan. Its reply must be closed, like any other.

    Raises GatewayError if the key's budget has no room for it.
    """
    child = context.child(purpose)
    child.plan, child.route_input = plan, route_input_of(request, context)
    child.claims, child.needs_events = context.claims, context.needs_events
    child.recorder.note_conversation(child.route_input.conversation)
    return record_request(request, child, partial(enforce_limits, call_next=call_next))


@contextmanager
def charge_fee(
    context: RelayContext, provider: str, name: str, purpose: Purpose, price: Decimal | None, unit: str = "web_searches"
) -> Iterator[None]:
    """Surrounds a call to something that is no model, and charges one `unit` for it unless the block raises.

    `price` is US dollars for the call, or None if unknown. Raises GatewayError if the key's budget has no room for it.
    """
    recorder, allowance, demand = context.recorder.child(purpose), context.allowance, Demand(0, price or ZERO)
    if price is None and (payer := blocking_holder(context.source.caller, context.settings)):
        why = msg("blocks_unpriced", what=payer.title, target=f"{provider}:{name}")
        raise forbidden(why, "model_not_priced")
    if allowance:
        allowance.extend(demand, context.root.recorder.record)
    began, error, fee = time.monotonic(), None, None
    try:
        yield
        rates = None if price is None else Rates(ZERO, ZERO, ZERO, ZERO, ZERO, units={unit: price * UNITS[unit].per})
        fee = Charge(0, provider, storable(name), Usage(), rates, price, units={unit: 1})
    except BaseException as fault:
        error = as_gateway_error(fault) if isinstance(fault, Exception) else ClientDisconnected()
        raise
    finally:
        if allowance:
            allowance.release(demand, demand.money if fee else ZERO)
        recorder.add_fee(storable(f"{provider}:{name}"), began, error, fee)
        recorder.finish(error)

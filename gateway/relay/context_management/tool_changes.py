"""Applies the changes of tools within a history early, for a stage that must know which tools are in force."""

from dataclasses import replace

from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.context_management.fitting import CONTEXT_FORMS
from gateway.relay.request import RelayRequest
from gateway.relay.translate import refuse_if_strict
from gateway.relay.try_order import due_target


def with_tools_in_force(request: RelayRequest, context: RelayContext) -> RelayRequest:
    """The request with its history's changes of tools applied, for a stage that serves one of the tools."""
    forms = CONTEXT_FORMS.get(request.dialect.name)
    if forms is None or not forms.changes_tools(request.body.abridged()):
        return request
    target, degradations = due_target(context), context.recorder.degradations
    forms.fit_history(body := request.body.take(), request.body.holds, target, degradations)
    refuse_if_strict(context.settings.providers[target.provider], degradations)
    return replace(request, body=Body.of(body))

"""Tells from a provider's refusal which of a request's forms it lacks, so that the gateway can supply that one."""

import re

from gateway.dialects.choices import CHOICE_FORMS
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.neutral.errors import CONTEXT_OVERFLOW, GatewayError, Unconvertible
from gateway.neutral.target import Target
from gateway.relay.request import RelayRequest
from gateway.relay.translate import passes_through

_ABOUT_TOOLS = re.compile(r"namespace|custom|function|tool", re.IGNORECASE)


def lacked_form(request: RelayRequest, target: Target, error: GatewayError) -> str | None:
    """The trait to turn off for another try of a request that passed through, if there is one."""
    if error.status not in (400, 422) or error.code == CONTEXT_OVERFLOW or isinstance(error, Unconvertible):
        return None
    if not passes_through(request, target):
        return None
    body, traits, form = request.body.abridged(), target.traits, CHOICE_FORMS.get(target.dialect)
    if traits.choices is not False and form and form.asked(body) > 1:  # each provider words this refusal differently
        return "choices"
    may_lack = traits.openai_forms is None and _ABOUT_TOOLS.search(error.message)
    has_forms = PROVIDER_DIALECTS[target.dialect].has_openai_forms
    return "openai_forms" if may_lack and (has_forms(body) or has_forms(request.body.peek())) else None

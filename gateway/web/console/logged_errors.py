"""Shows an error from a record, which holds the English that the client was sent, in the reader's language."""

from markupsafe import Markup, escape

from gateway.web.console.language import gettext, language
from gateway.web.console.messages import translated
from gateway.web.console.stored_messages import is_known, split_provider_error


def logged_error(message: str, status: int | None = None) -> Markup:
    """Translates a message whole, or else names its kind and quotes it. Templates use it as a filter.

    A message with no status is the reason for which a target was passed over.
    """
    if language() == "en" or is_known(message):
        return translated(message)
    provider, words = split_provider_error(message)
    quote = Markup('<q lang="en">{}</q>').format(words)
    if provider:
        return Markup(_kind(status) + gettext("logs.provider_message", name=escape(provider), quote=quote))
    return Markup(_kind(status) + gettext("logs.original_message", quote=quote))


def _kind(status: int | None) -> str:
    match status:
        case None:
            return gettext("logs.fault_passed_over")
        case 400 | 415 | 422:
            return gettext("logs.fault_request")
        case 401 | 403:
            return gettext("logs.fault_refused")
        case 404 | 410:
            return gettext("logs.fault_missing")
        case 413:
            return gettext("logs.fault_size")
        case 402 | 429:
            return gettext("logs.fault_limit")
        case 408 | 504:
            return gettext("logs.fault_timeout")
        case 499:
            return gettext("logs.fault_stopped")
        case 502:
            return gettext("logs.fault_provider")
        case 503 | 529:
            return gettext("logs.fault_unavailable")
    return gettext("logs.fault_other")

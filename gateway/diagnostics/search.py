"""The doctor's check of `[search]`. It runs no search, since most cost money."""

import os
from collections.abc import Iterator

from gateway.admin.search import cannot_search
from gateway.daemon.lock import live_instance
from gateway.diagnostics.finding import Finding
from gateway.neutral.errors import GatewayError
from gateway.providers.credentials import Credentials, split_reference
from gateway.settings.document import Settings
from gateway.settings.home import Home
from gateway.settings.secrets import Secrets
from gateway.text import msg


def check_search(home: Home, settings: Settings) -> Iterator[Finding]:
    """Checks that the engine's key can be read, or that the model is not known to lack search."""
    if (search := settings.search) is None:
        return
    name = search.engine or search.target
    if search.target and cannot_search(settings, search.target):
        yield Finding("search", "problem", msg("search_target_cannot_search", name=name), msg("run_search_set"))
        return
    instance, (kind, source) = live_instance(home), split_reference(search.key or "")
    if kind == "env" and source not in os.environ and instance and source in instance.variables:
        yield Finding("search", "skipped", msg("key_variable_not_in_shell", name=name))
        return
    try:
        if search.key:
            Credentials(Secrets(home).get).resolve(search.key)
    except GatewayError as error:
        fix, why = msg("run_search_set_key", name=name), msg("it_does", message=error.message)
        yield Finding("search", "problem", msg("provider_key_unreadable", name=name), fix, why)
    else:
        yield Finding("search", "ok", msg("search_is_set", name=name))

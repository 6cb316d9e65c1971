"""The Flask application with every path: the relay's, stored resources, the native API and the console.

A worker imports this module only at the first request that needs it. `deferred.py` lists those paths.
"""

from flask import Flask

from gateway.relay.yielding import give_way
from gateway.web import batches, conversations, files, gemini_resources, knowledge
from gateway.web.api import batches as batches_api
from gateway.web.api import (
    budgets,
    clients,
    invitations,
    keys,
    login,
    prices,
    prompt,
    providers,
    records,
    resources,
    response_cache,
    routes,
    search,
    sso,
    topics,
    user_import,
    users,
)
from gateway.web.api import guard as guard_api
from gateway.web.api import mcp as mcp_api
from gateway.web.api import models as models_api
from gateway.web.api import settings as settings_api
from gateway.web.console import pages
from gateway.web.context import AppServices
from gateway.web.proxies import Proxies
from gateway.web.relay_app import RELAY_BLUEPRINTS, build_relay_app

#: The blueprints of the native API that administer the gateway.
ADMINISTRATION = (
    settings_api.blueprint,
    providers.blueprint,
    models_api.blueprint,
    routes.blueprint,
    routes.profiles_blueprint,
    routes.endpoints_blueprint,
    search.blueprint,
    guard_api.blueprint,
    response_cache.blueprint,
    mcp_api.blueprint,
    keys.blueprint,
    users.blueprint,
    invitations.blueprint,
    sso.blueprint,
    user_import.blueprint,
    budgets.blueprint,
    resources.blueprint,
    prices.blueprint,
    records.blueprint,
    batches_api.blueprint,
)
DEFERRED_BLUEPRINTS = (
    conversations.blueprint,
    files.blueprint,
    gemini_resources.blueprint,
    batches.blueprint,
    knowledge.blueprint,
    login.blueprint,
    topics.blueprint,
    clients.blueprint,
    prompt.blueprint,
    prompt.sessions_blueprint,
    *ADMINISTRATION,
)
#: Every blueprint but the console's.
BLUEPRINTS = (*RELAY_BLUEPRINTS, *DEFERRED_BLUEPRINTS)


def build_full_app(gateway: AppServices, proxies: Proxies) -> Flask:
    """Builds the application. It must be called through `GatewayMiddleware`."""
    app = build_relay_app(gateway, proxies)
    for blueprint in DEFERRED_BLUEPRINTS:
        app.register_blueprint(blueprint)
        give_way()  # compiling the rules takes a while
    pages.install(app)
    return app

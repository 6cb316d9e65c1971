"""Puts the console's pages on the application."""

from flask import Flask

from gateway.web.console import (
    audit,
    batches,
    budgets,
    chains,
    chat,
    clients,
    guard,
    keys,
    knowledge,
    login,
    logs,
    mcp,
    overview,
    passwords,
    people,
    providers,
    reports,
    resources,
    response_cache,
    routes,
    search,
    settings,
    setup,
    sign_in,
    sso,
    sso_sign_in,
    user_import,
)
from gateway.web.console.base import console
from gateway.web.console.form_values import written
from gateway.web.console.language import gettext_html
from gateway.web.console.logged_errors import logged_error
from gateway.web.console.messages import labelled_rates, setting_label, translated, worded
from gateway.web.console.model_lists import known_models
from gateway.web.console.permissions import is_shared, may_open, may_post, role_names
from gateway.web.views import public

PAGES = (
    sign_in.blueprint,
    sso_sign_in.blueprint,
    passwords.blueprint,
    login.blueprint,
    overview.blueprint,
    logs.blueprint,
    reports.blueprint,
    batches.blueprint,
    chat.blueprint,
    setup.blueprint,
    providers.blueprint,
    search.blueprint,
    guard.blueprint,
    routes.blueprint,
    chains.blueprint,
    response_cache.blueprint,
    keys.blueprint,
    budgets.blueprint,
    user_import.blueprint,
    people.blueprint,
    resources.blueprint,
    clients.blueprint,
    mcp.blueprint,
    settings.blueprint,
    audit.blueprint,
    sso.blueprint,
    knowledge.blueprint,
)

for page in PAGES:
    console.register_blueprint(page)


def install(app: Flask) -> None:
    """Registers the console's pages, and the functions that its templates call."""
    app.add_template_global(gettext_html, "_")
    for template_filter in (labelled_rates, logged_error, setting_label, translated, worded, written):
        app.add_template_filter(template_filter)
    for function in (is_shared, known_models, may_open, may_post, role_names):
        app.add_template_global(function)
    app.register_blueprint(console)
    app.view_functions["console.static"] = public(lambda filename: console.send_static_file(filename))

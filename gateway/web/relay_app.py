"""The Flask application that a worker starts with: the paths that call a model, and the probes."""

from flask import Flask

from gateway.web import dialects, mcp, media, middleware, models, ollama, responses, status, text_operations
from gateway.web.context import AppServices
from gateway.web.proxies import Proxies

RELAY_BLUEPRINTS = (
    dialects.messages,
    dialects.chat,
    responses.blueprint,
    dialects.gemini,
    dialects.embeddings,
    media.blueprint,
    text_operations.blueprint,
    ollama.blueprint,
    mcp.blueprint,
    models.blueprint,
    status.metrics,
    status.blueprint,
)


def build_relay_app(gateway: AppServices, proxies: Proxies) -> Flask:
    """Builds the application. It must be called through `GatewayMiddleware`."""
    app = Flask(__name__, static_folder=None)
    middleware.install_hooks(app, proxies)
    app.extensions["gateway"] = gateway
    for blueprint in RELAY_BLUEPRINTS:
        app.register_blueprint(blueprint)
    return app

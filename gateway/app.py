"""The application factory: the one place where the parts are wired together."""

import logging
from functools import cache, partial
from typing import TYPE_CHECKING

import peewee
from flask import Flask

from gateway.access.sessions import ConsoleSessions
from gateway.admin.first_run import adopt_environment
from gateway.batches.service import BatchService
from gateway.batches.store import BatchStore
from gateway.cluster.monitor import ClusterMonitor
from gateway.installation import Installation
from gateway.responses_store.background import BackgroundResponses
from gateway.responses_store.conversations import Conversations
from gateway.responses_store.store import StoredResponses
from gateway.settings.document import Settings
from gateway.settings.home import Home
from gateway.settings.live import LiveSettings
from gateway.store.database import open_when_usable
from gateway.store.errors import NewerStore, StoreError
from gateway.store.urls import database_url
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.monitor import Monitor
from gateway.topics.service import TopicService
from gateway.web.context import AppServices
from gateway.web.deferred import DeferringDispatcher, import_views
from gateway.web.log import configure_log, follow_log_level, log_record
from gateway.web.middleware import GatewayMiddleware
from gateway.web.proxies import Proxies
from gateway.web.relay_app import build_relay_app
from gateway.wiring import build_authenticator, build_services

if TYPE_CHECKING:
    from gateway.knowledge.service import KnowledgeService


class _WorkerInstallation(Installation):
    """An installation whose store may be unusable when the worker starts.

    gunicorn's master exits if a worker fails to start. So the worker relays what it can, and opens the store later.
    """

    _deferred: peewee.Database | None = None

    def open_store(self) -> peewee.Database:
        if self._deferred is None:
            try:
                return super().open_store()
            except StoreError as error:
                if isinstance(error, NewerStore) or database_url():
                    raise
                logging.getLogger(__name__).error("%s Until then, records wait and client keys get a 503.", error)
                self._deferred = open_when_usable(self.home.database, super().open_store, error)
        return self._deferred


def create_app(home: Home | None = None, *, defer: bool = False) -> Flask:
    """Builds the Flask application, and whatever a first run needs. It starts no task, so it is safe before a fork.

    With `defer` it serves the same paths, but holds only the relay's, and loads the others at their first use.
    """
    configure_log()
    gateway, proxies = _build_app_services(home or Home.from_environment()), Proxies()

    def full_app() -> Flask:
        import_views()
        from gateway.web.full_app import build_full_app

        return build_full_app(gateway, proxies)

    app = build_relay_app(gateway, proxies) if defer else full_app()
    inner = DeferringDispatcher(app.wsgi_app, full_app) if defer else app.wsgi_app
    app.wsgi_app = GatewayMiddleware(inner, gateway, proxies)  # type: ignore[method-assign]
    return app


def _build_app_services(home: Home) -> AppServices:
    for sentence in adopt_environment(home):
        logging.getLogger(__name__).info("%s", sentence)
    installation = _WorkerInstallation(home)
    installation.owner_key.create()
    cluster = ClusterMonitor(home)
    monitor = Monitor(Metrics(home))
    settings = LiveSettings(installation.settings, partial(_follow_settings, monitor.metrics))
    services = build_services(
        installation,
        lambda: settings.current().server.download_tokenizer,
        settings.current,
        cluster,
        monitor,
    )
    services.record_writer.on_written = log_record
    services.credentials.preload(settings.current().providers.values())
    state = cluster.strict_state

    @cache
    def knowledge_service() -> "KnowledgeService":
        from gateway.knowledge.service import KnowledgeService  # only once a base is used

        return KnowledgeService(home, settings.current, services)

    authenticator = build_authenticator(installation, cluster)
    topic_service = TopicService(
        installation.open_store(), state, settings.current, services, monitor, knowledge_service, authenticator.recheck
    )
    stored = StoredResponses(cluster.state, Conversations(installation.open_store()))
    background = BackgroundResponses(state, stored, services, settings.current, authenticator.recheck)
    console_sessions = ConsoleSessions(installation.open_store(), cluster.state, installation.owner_key)
    batch_service = BatchService(
        BatchStore(installation.open_store(), installation.journal), services, settings.current
    )
    return AppServices(
        settings,
        authenticator,
        services,
        monitor,
        home,
        cluster,
        topic_service,
        stored,
        background,
        knowledge_service,
        console_sessions,
        batch_service,
    )


def _follow_settings(metrics: Metrics, settings: Settings) -> None:
    follow_log_level(settings)
    metrics.use_labels(settings.server.metric_labels, settings.server.metric_label_values)

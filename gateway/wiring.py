"""Wires up the services that the relay needs, for a worker and for the commands that call providers."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

from gateway.access.alerts import Alerts
from gateway.access.auth_throttle import FailedAuthThrottle
from gateway.access.authentication import Authenticator
from gateway.access.batch_holds import batch_holds
from gateway.access.keyring import Keyring
from gateway.access.limiter import Limiter
from gateway.access.recorded_spending import recorded_spending
from gateway.cluster.monitor import ClusterMonitor
from gateway.documents.pdf_reader import PdfReader
from gateway.installation import Installation
from gateway.providers.credentials import Credentials
from gateway.providers.http import Connectors
from gateway.providers.known_keys import KnownKeys
from gateway.relay.admission import Admission
from gateway.relay.context_management.editing import ClearingStore
from gateway.relay.health import Health
from gateway.relay.learnt_limits import LearntLimits
from gateway.relay.ownership import Ownership
from gateway.relay.pipeline import handle
from gateway.relay.provider_ids import ProviderIds
from gateway.relay.rate_limits.readings import RateLimitReadings
from gateway.relay.reasoning_store import ReasoningStore
from gateway.relay.recorder import RequestMonitor
from gateway.relay.rejected_reasoning import RejectedReasoning
from gateway.relay.resources import ResourceRegistry
from gateway.relay.services import Services
from gateway.relay.tasks import TaskRegistry
from gateway.relay.translate import Translator
from gateway.relay.vision.refusals import RefusedFiles
from gateway.relay.vision.store import FileTextStore
from gateway.relay.web_search.store import SearchStore
from gateway.settings.document import Settings
from gateway.settings.secrets import Secrets
from gateway.store.state import SharedState
from gateway.usage.cache.warm import WarmPrompts
from gateway.usage.payloads.store import PayloadStore
from gateway.usage.payloads.writer import PayloadWriter
from gateway.usage.record_writer import RecordWriter, Retention
from gateway.usage.tokenizer import Tokenizer

if TYPE_CHECKING:
    from gateway.guard.state import GuardState
    from gateway.relay.queueing.dispatcher import Dispatcher
    from gateway.relay.response_cache.store import AnswerStore


def build_authenticator(installation: Installation, cluster: ClusterMonitor) -> Authenticator:
    """Builds a worker's authenticator, which reads keys from the local copy if the store is shared."""
    if cluster.replica:
        keyring = Keyring(installation.home, cluster.replica.open(), cluster.catch_up)
    else:
        keyring = Keyring(installation.home, installation.open_store())
    return Authenticator(installation.owner_key, keyring, FailedAuthThrottle(cluster.state))


def _guard_state(installation: Installation, state: SharedState) -> "GuardState":
    from gateway.guard.state import GuardState  # only once the guard is on

    return GuardState(state, Secrets(installation.home).installation_secret)


def _dispatcher(state: SharedState, limiter: Limiter, settings: Callable[[], Settings] | None) -> "Dispatcher":
    from gateway.relay.queueing.dispatcher import Dispatcher  # only once a provider has limits

    return Dispatcher(state, limiter, settings)


def _response_cache(state: SharedState) -> "AnswerStore":
    from gateway.relay.response_cache.store import AnswerStore  # only once a route has a cache

    return AnswerStore(state)


def build_services(
    installation: Installation,
    may_download_tokenizer: Callable[[], bool],
    settings: Callable[[], Settings] | None = None,
    cluster: ClusterMonitor | None = None,
    monitor: RequestMonitor | None = None,
) -> Services:
    """Builds the relay's services. Only a worker gives `settings`, `cluster` and `monitor`, and sends alerts."""
    state = cluster.state if cluster else installation.open_state()
    credentials = Credentials(Secrets(installation.home).get)
    known_keys = KnownKeys(credentials, installation.owner_key.read)
    alerts = Alerts(state, lambda: settings().server.webhook, credentials.resolve) if settings else None
    record_store = installation.open_record_store()
    file_texts = FileTextStore(state, installation.open_store())
    retention = Retention(record_store, lambda: installation.settings.load().server.record_days, file_texts.prune)
    record_writer = RecordWriter(installation.journal, record_store, retention)
    spent = partial(recorded_spending, installation.open_store(), installation.journal)
    held = partial(batch_holds, installation.open_store())
    limiter = Limiter(state, spent, alerts, cluster.switched_at if cluster else float, held)
    tasks = TaskRegistry()
    return Services(
        connectors=Connectors(),
        credentials=credentials,
        known_keys=known_keys,
        translator=Translator(ReasoningStore(state), RejectedReasoning(state)),
        clearings=ClearingStore(state),
        health=Health(state, alerts),
        rate_limits=RateLimitReadings(state),
        warm_prompts=WarmPrompts(state),
        ownership=Ownership(ProviderIds(state, installation.open_store()), ResourceRegistry(installation.open_store())),
        searches=SearchStore(state),
        record_writer=record_writer,
        admission=Admission(limiter),
        tokenizer=Tokenizer(installation.home, may_download_tokenizer, hurried=lambda: tasks.closed),
        home=installation.home.path,
        handle=handle,
        guard_state=cache(partial(_guard_state, installation, state)),
        dispatcher=cache(partial(_dispatcher, state, limiter, settings)),
        response_cache=partial(_response_cache, state),
        payloads=PayloadWriter(
            PayloadStore(installation.home.payloads), known_keys.with_other_secrets, waits=monitor is None
        ),
        file_texts=file_texts,
        learnt_limits=LearntLimits(state),
        refused_files=RefusedFiles(state),
        pdf_reader=PdfReader(processes=2),
        monitor=monitor,
        tasks=tasks,
    )

"""The long-lived parts that every request of a worker shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.documents.pdf_reader import PdfReader
from gateway.providers.credentials import Credentials
from gateway.providers.http import Connectors
from gateway.providers.known_keys import KnownKeys
from gateway.relay.admission import Admission
from gateway.relay.context_management.editing import ClearingStore
from gateway.relay.health import Health
from gateway.relay.learnt_limits import LearntLimits
from gateway.relay.memo.store import ConversationMemo
from gateway.relay.ownership import Ownership
from gateway.relay.rate_limits.readings import RateLimitReadings
from gateway.relay.recorder import RequestMonitor
from gateway.relay.tasks import TaskRegistry
from gateway.relay.translate import Translator
from gateway.relay.vision.refusals import RefusedFiles
from gateway.relay.vision.store import FileTextStore
from gateway.relay.web_search.store import SearchStore
from gateway.usage.cache.recent import RecentTurns
from gateway.usage.cache.warm import WarmPrompts
from gateway.usage.payloads.writer import PayloadWriter
from gateway.usage.record_writer import RecordWriter
from gateway.usage.tokenizer import Tokenizer

if TYPE_CHECKING:
    from gateway.guard.state import GuardState
    from gateway.relay.context import Handler
    from gateway.relay.queueing.dispatcher import Dispatcher
    from gateway.relay.response_cache.store import AnswerStore


@dataclass(frozen=True)
class Services:
    """The parts that the relay uses for every request."""

    connectors: Connectors
    credentials: Credentials
    known_keys: KnownKeys
    translator: Translator
    clearings: ClearingStore
    health: Health
    rate_limits: RateLimitReadings
    warm_prompts: WarmPrompts
    learnt_limits: LearntLimits
    ownership: Ownership
    searches: SearchStore
    record_writer: RecordWriter
    tokenizer: Tokenizer
    admission: Admission
    payloads: PayloadWriter
    file_texts: FileTextStore
    refused_files: RefusedFiles
    pdf_reader: PdfReader
    home: Path
    #: The pipeline itself, for the stages that make subrequests.
    handle: "Handler"
    #: Gives what the secret guard keeps, which is loaded on first use.
    guard_state: Callable[[], "GuardState"]
    #: Gives the response cache's answers, whose code is loaded on first use.
    response_cache: Callable[[], "AnswerStore"]
    #: Gives what hands out places at providers that have limits, which is loaded on first use.
    dispatcher: Callable[[], "Dispatcher"]
    #: Only a worker has one.
    monitor: RequestMonitor | None = None
    tasks: TaskRegistry = field(default_factory=TaskRegistry)
    memo: ConversationMemo = field(default_factory=ConversationMemo)
    recent_turns: RecentTurns = field(default_factory=RecentTurns)

    def flush(self) -> None:
        """Writes out what still waits in memory. It blocks, and is for a process that is about to exit."""
        self.record_writer.flush()
        self.ownership.ids.flush()
        self.rate_limits.flush()
        self.payloads.finish(seconds=2)

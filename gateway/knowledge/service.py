"""A process's access to the knowledge bases, and which of them a caller may reach."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from gateway.access.caller import ALL_BASES, Caller
from gateway.knowledge.embedding import Embedder
from gateway.knowledge.index import Index
from gateway.knowledge.jobs import TextJob
from gateway.knowledge.postgres_index import PostgresIndex
from gateway.knowledge.sqlite_index import SqliteIndex
from gateway.knowledge.values import KnowledgeBase, Unreadable
from gateway.knowledge.worker_pool import WorkerPool
from gateway.neutral.errors import GatewayError
from gateway.relay.services import Services
from gateway.settings.backends import open_postgres
from gateway.settings.document import Settings
from gateway.settings.errors import suggest
from gateway.settings.home import Home
from gateway.store.urls import database_url
from gateway.text import msg
from gateway.usage.record import Record, storable


def open_index(home: Home) -> Index:
    """Opens the index: in PostgreSQL if a database is configured, and else in SQLite."""
    if url := database_url():
        return PostgresIndex(open_postgres(url))
    return SqliteIndex(home.knowledge)


class KnowledgeService:
    """Finds a caller's bases, and holds the index and the worker pool. Call `index` through `run`: it blocks."""

    def __init__(self, home: Home, settings: Callable[[], Settings], services: Services) -> None:
        self.settings = settings
        self.index = open_index(home)
        self.worker_pool = WorkerPool()
        self.run = self.worker_pool.run
        #: The ids of the bases for which a run of this process waits. It will find all that is added meanwhile.
        self.waiting: set[str] = set()
        self._home, self._services = home, services

    def bases(self, caller: Caller) -> list[KnowledgeBase]:
        granted = {name.casefold() for name in caller.knowledge_bases}
        everything = caller.role == "admin" or ALL_BASES in granted
        return [base for base in self.run(self.index.bases) if everything or base.name.casefold() in granted]

    def find(self, caller: Caller, id_or_name: str) -> KnowledgeBase:
        """Finds a base by id or name. One that is not granted is reported like one that does not exist."""
        bases = self.bases(caller)
        if base := pick(bases, id_or_name):
            return base
        hint = suggest(id_or_name, [base.name for base in bases], msg("see_kb_list"))
        why = msg("no_such_base_for_key", name=storable(id_or_name, 100), key=caller.name) + " " + hint
        raise GatewayError(404, why, code="knowledge_base_not_found")

    def embedder(
        self,
        caller: Caller,
        endpoint: str = "",
        conversation: str | None = None,
        on_record: Callable[[Record], None] | None = None,
    ) -> Embedder:
        return Embedder(caller, self.settings(), self._services, self.worker_pool, endpoint, conversation, on_record)

    def check_size(self, size: int) -> None:
        if size > (limit := self.settings().knowledge.max_file_bytes):
            raise Unreadable(msg("document_too_large", size=f"{size:,}", limit=f"{limit:,}"))

    def read_text(self, name: str, data: bytes) -> tuple[str, str | None]:
        """Turns a file into one text, in a child process, and gives a warning if it has one. Raises Unreadable."""
        self.check_size(len(data))
        answer = self.worker_pool.ask(TextJob(name, data), self.settings().knowledge.read_timeout)
        if answer.problem is not None:
            raise Unreadable(answer.problem)
        return answer.text, answer.parsed.note

    @contextmanager
    def embedding_lock(self, base: KnowledgeBase) -> Iterator[None]:
        """Locks a base for embedding, so that two runs never pay for the same chunks."""
        with ExitStack() as stack:
            try:
                stack.enter_context(self._home.lock(f"knowledge-{base.id}"))
            finally:
                self.waiting.discard(base.id)
            yield

    def close(self) -> None:
        self.worker_pool.close()
        self.index.close()


def pick(bases: list[KnowledgeBase], id_or_name: str) -> KnowledgeBase | None:
    wanted = id_or_name.strip().casefold()
    return next((base for base in bases if wanted in (base.id, base.name.casefold())), None)

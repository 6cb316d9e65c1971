"""The registry of resources: the files and cached contents that keys have made at providers through the gateway.

The provider holds the content. The registry says whose each one is, and which provider key reaches it.
"""

import time
from collections.abc import Collection
from typing import Any, Literal

import msgspec
import peewee
from msgspec import Struct

from gateway.neutral.parts import Json
from gateway.store.models import ResourceRow
from gateway.store.sql import transaction
from gateway.store.threads import off_loop
from gateway.usage.record import storable

Kind = Literal["file", "cached_content"]
#: The API whose form a resource has.
Form = Literal["openai", "anthropic", "gemini"]

#: For how many seconds a resource that is gone still marks a place in a list, for a client that deletes as it pages.
CURSOR_LIFETIME = 86400
MAX_ID_LENGTH = 512

_BATCH = 300


class Resource(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One file or cached content."""

    #: The provider's id, which is also the client's.
    id: str
    #: The identity of the key that made it.
    owner: str
    kind: Kind
    form: Form
    provider: str
    #: As `gateway.routing.candidates.key_name` names it.
    provider_key: str
    #: The provider's dialect under whose URL it lies.
    dialect: str
    created_at: float = msgspec.field(default_factory=time.time)
    expires_at: float | None = None
    #: What people know it by, and a file's size in bytes.
    name: str = ""
    size: int | None = None
    purpose: str = ""
    #: For a cached content, the model that was asked for and the provider's name for it.
    requested: str = ""
    model: str = ""
    #: The provider's latest description of it, which lists are made of.
    document: Json = {}
    #: What the gateway itself notes about it. No client sees this.
    details: Json = {}


class Page(Struct, frozen=True):
    """A part of a list, and whether more follows in the direction in which it was read."""

    resources: list[Resource]
    has_more: bool


class ResourceSelection(Struct, frozen=True, kw_only=True):
    """Which resources a list holds. None stands for any."""

    owner: str | None = None
    kind: Kind | None = None
    form: Form | None = None
    purpose: str | None = None
    ids: Collection[str] | None = None


_decode = msgspec.json.Decoder(Resource).decode


def is_storable_id(resource_id: object) -> bool:
    """Whether a value can be a resource's id. Any other text names nothing."""
    return isinstance(resource_id, str) and 0 < len(resource_id) <= MAX_ID_LENGTH and resource_id.isprintable()


class ResourceRegistry:
    """The resources of all keys. Its methods wait for the store off the event loop, and raise StoreError."""

    def __init__(self, database: peewee.Database) -> None:
        self._database = database

    def save(self, resource: Resource) -> None:
        """Adds a resource, or replaces its owner's entry of that id."""
        off_loop(self._save, resource)

    def update(self, resource: Resource) -> None:
        """Replaces a resource's entry, unless it has been removed meanwhile."""
        row = ResourceRow
        self._run(row.update(_columns(resource)).where(_is(resource.owner, resource.id), _is_live()))

    def remove(self, resource: Resource) -> None:
        """Forgets a resource, but for its place in lists."""
        row = ResourceRow
        self._run(row.update(document="", expires_at=time.time()).where(_is(resource.owner, resource.id)))

    def get(self, owner: str, resource_id: str) -> Resource | None:
        """One of a key's resources. Another key's is None, like one that has expired or never was."""
        return next(iter(self.page(ResourceSelection(owner=owner, ids=[resource_id]), 1).resources), None)

    def find(self, ids: Collection[str]) -> list[Resource]:
        """The resources with these ids, whoever owns them."""
        batches = peewee.chunked(ids, _BATCH)
        return [one for batch in batches for one in self.page(ResourceSelection(ids=batch), None).resources]

    def page(
        self, selection: ResourceSelection, limit: int | None, after: str | None = None, ascending: bool = False
    ) -> Page:
        """The resources that follow the one with the id `after`, newest first unless `ascending`.

        Raises LookupError if `after` marks no place in the owner's list.
        """
        return off_loop(self._page, selection, limit, after, ascending)

    def _page(self, selection: ResourceSelection, limit: int | None, after: str | None, ascending: bool) -> Page:
        row = ResourceRow
        query = row.select(row.document).where(_is_live())
        for name in ("owner", "kind", "form", "purpose"):
            if (value := getattr(selection, name)) is not None:
                query = query.where(getattr(row, name) == storable(value))
        if selection.ids is not None:
            query = query.where(row.id.in_(list(filter(is_storable_id, selection.ids))))
        order = (row.created_at, row.id) if ascending else (row.created_at.desc(), row.id.desc())
        with transaction(self._database):
            if after is not None:
                here, place = peewee.Tuple(row.created_at, row.id), self._place(selection.owner, after)
                query = query.where(here > place if ascending else here < place)
            rows = list(query.order_by(*order).limit(limit and limit + 1).tuples().execute(self._database))
        return Page([_decode(document) for (document,) in rows[:limit]], limit is not None and len(rows) > limit)

    def _place(self, owner: str | None, resource_id: str) -> Any:
        row = ResourceRow
        query = row.select(row.created_at).where(row.id == resource_id if owner is None else _is(owner, resource_id))
        if not is_storable_id(resource_id) or (created_at := query.scalar(self._database)) is None:
            raise LookupError(resource_id)
        return peewee.Tuple(created_at, resource_id)

    def _save(self, resource: Resource) -> None:
        """Each save also deletes some of the entries that are long gone."""
        row, columns = ResourceRow, _columns(resource)
        gone = row.select(row.id, row.owner).where(row.expires_at < time.time() - CURSOR_LIFETIME).limit(_BATCH)
        with transaction(self._database):
            row.insert(columns).on_conflict(conflict_target=[row.id, row.owner], update=columns).execute(self._database)
            row.delete().where(peewee.Tuple(row.id, row.owner).in_(gone)).execute(self._database)

    def _run(self, query: Any) -> None:
        def run() -> None:
            with transaction(self._database):
                query.execute(self._database)

        off_loop(run)


def _columns(resource: Resource) -> dict[str, object]:
    repeated = {name: getattr(resource, name) for name in ("id", "owner", "kind", "form", "created_at", "expires_at")}
    return {**repeated, "purpose": storable(resource.purpose), "document": msgspec.json.encode(resource).decode()}


def _is(owner: str, resource_id: str) -> Any:
    return (ResourceRow.id == resource_id) & (ResourceRow.owner == owner)


def _is_live() -> Any:
    row = ResourceRow
    return (row.document != "") & (row.expires_at.is_null() | (row.expires_at > time.time()))

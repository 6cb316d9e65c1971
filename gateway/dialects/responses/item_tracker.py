"""Keeps track of the output items of a provider's Responses reply while it is read."""

from collections.abc import Iterator

from gateway.dialects.calls import Call
from gateway.neutral.parts import Json


class DecodedItem:
    """One output item of a provider's reply, as far as it has been read.

    `told` counts the characters so far, by channel and part. `start` is the item's place in the reply's text.
    """

    __slots__ = ("call", "citations", "done", "id", "kind", "opening", "start", "told")

    def __init__(self, kind: str, item_id: str | None = None) -> None:
        self.kind = kind
        self.id = item_id
        self.told: dict[tuple[str, int], int] = {}
        self.call: Call | None = None
        self.start = self.citations = 0
        #: The fields with which it was announced.
        self.opening: Json = {}
        self.done = False

    def length(self, channel: str, before: int | None = None) -> int:
        parts = self.told.items()
        return sum([size for (name, part), size in parts if name == channel and (before is None or part < before)])


class ItemTracker:
    """Follows items by `output_index`, since some providers change ids on every event; else by id; else by order."""

    def __init__(self) -> None:
        self._items: list[DecodedItem] = []
        self._known: dict[int | str, DecodedItem] = {}

    def add(self, event: Json, kind: str) -> DecodedItem:
        item = DecodedItem(kind, _id_in(event))
        self._items.append(item)
        for key in (event.get("output_index"), item.id):
            if key is not None:
                self._known[key] = item
        return item

    def at(self, output_index: int) -> DecodedItem | None:
        return self._known.get(output_index)

    def find(self, event: Json, kind: str) -> DecodedItem:
        """The item that an event is about, which need not have been announced."""
        item = self._known.get(event.get("output_index", ""))
        if item is not None and item.kind == kind:
            return item
        item = self._known.get(_id_in(event) or "")
        if item is not None and item.kind == kind:
            return item
        latest = self._items[-1] if self._items else None
        if latest and latest.kind == kind and not latest.done:
            unnamed = latest not in self._known.values()
            if unnamed or (event.get("output_index") is None and not (latest.id and _id_in(event))):
                return latest
        return self.add(event, kind)

    def find_ending(self, event: Json) -> DecodedItem:
        """The item that `output_item.done` ends. Some providers give every item the same index."""
        fields = event["item"]
        item = self.find(event, fields["type"])
        other = item.id != fields.get("id") or (item.call and item.call.id != fields.get("call_id"))
        return self.add(event, fields["type"]) if item.done and other else item

    def untold_calls(self) -> list[DecodedItem]:
        """The calls of which nothing came after their announcement, which may have held all of the arguments."""
        return [item for item in self._items if item.call and not item.done and not item.told]

    def match(self, output: list[Json]) -> Iterator[tuple[DecodedItem, Json]]:
        """Pairs the final output with the items seen: calls by call id, and the rest in order within their type."""
        final_ids = {fields.get("call_id") for fields in output}
        by_call_id: dict[str, DecodedItem] = {}
        unpaired: dict[str, list[DecodedItem]] = {}
        for item in reversed(self._items):
            if item.call and item.call.id and item.call.id in final_ids:
                by_call_id[item.call.id] = item
            else:
                unpaired.setdefault(item.kind, []).append(item)
        for fields in output:
            rest = unpaired.get(fields["type"])
            yield (
                by_call_id.get(fields.get("call_id", "")) or (rest.pop() if rest else DecodedItem(fields["type"])),
                fields,
            )


def _id_in(event: Json) -> str | None:
    item_id: str | None = event.get("item_id") or (event.get("item") or {}).get("id")
    return item_id

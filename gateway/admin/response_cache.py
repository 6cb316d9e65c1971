"""Shows what the response cache holds, and clears it. No operation shows a request or an answer."""

from gateway.access.audit import connected
from gateway.access.caller import OWNER
from gateway.admin.key_options import read_name
from gateway.admin.keys import existing_key
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.relay.response_cache.store import AnswerStore, largest_answer


def read_response_cache(installation: Installation) -> Json:
    """Returns the cache's bounds, and how much each key has in it, the most first."""
    keys: dict[str, Json] = {}
    for holding in AnswerStore(installation.open_state()).holdings():
        row = keys.setdefault(holding.name, {"key": holding.name, "answers": 0, "bytes": 0})
        row["answers"] += len(holding.answers)
        row["bytes"] += sum(one.size for one in holding.answers)
    max_bytes = installation.settings.load().server.response_cache_bytes
    return {
        **{name: sum(row[name] for row in keys.values()) for name in ("answers", "bytes")},
        "max_bytes": max_bytes,
        "max_answer_bytes": largest_answer(max_bytes),
        "keys": sorted(keys.values(), key=lambda row: (-row["bytes"], row["key"])),
    }


def clear_response_cache(installation: Installation, key_name: str | None = None) -> Json:
    """Deletes the cached answers of one key, or of all, and returns their number."""
    store = AnswerStore(installation.open_state())
    if key_name is not None:
        key_name = read_name("key_name", key_name)
        if key_name != OWNER.name and all(one.name != key_name for one in store.holdings()):
            with connected(database := installation.open_store()):
                existing_key(database, key_name, field="key_name")
    with installation.audited("response_cache.clear", key_name or "*"):
        pass  # the store's transaction does not wait for the shared state
    return {"deleted": store.clear(key_name)}

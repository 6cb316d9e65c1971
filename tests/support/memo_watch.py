"""A gunicorn configuration under which each worker notes what its conversation memo does, in a file of its home."""

from collections import Counter
from pathlib import Path

FLAGS = ("-c", __file__)
_FILE = "memo-events"


def memo_events(*gateways):
    """How often their workers found a conversation, reused its translation and evicted one, even those that died."""
    files = [gateway.home / _FILE for gateway in gateways]
    counts = Counter(event for file in files if file.exists() for event in file.read_text().split())
    return {f"memo {event}": counts[event] for event in ("hits", "reuses", "evictions")}


def _note(event):
    with Path(_FILE).open("a") as file:
        file.write(f"{event}\n")


def post_worker_init(_worker):
    from gateway.relay.memo.store import ConversationMemo
    from gateway.relay.memo.translated import TranslatedTurns

    find, keep, complete = ConversationMemo.find, ConversationMemo.keep, TranslatedTurns.complete

    def finding(*arguments):
        if found := find(*arguments):
            _note("hits")
        return found

    def keeping(memo, owner, conversation, most_bytes):
        others = memo.recent.entries.keys() - {conversation}
        keep(memo, owner, conversation, most_bytes)
        assert memo.recent.memory == sum(entry.memory for entry in memo.recent.entries.values()) <= most_bytes
        for _ in others - memo.recent.entries.keys():
            _note("evictions")

    def completing(*arguments):
        _note("reuses")
        return complete(*arguments)

    ConversationMemo.find, ConversationMemo.keep, TranslatedTurns.complete = finding, keeping, completing

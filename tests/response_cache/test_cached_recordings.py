"""Real providers' replies say the same after the cache has turned them into the other form, and back."""

import json

import pytest

from gateway.dialects.assembly import ASSEMBLERS
from gateway.dialects.reader import ReplyReader
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.neutral.degradations import Degradations
from gateway.neutral.events import Finish, fold
from gateway.neutral.parts import Reasoning, Text, ToolCall
from gateway.relay.response_cache.collector import Collector
from gateway.relay.stream import ReplyEnd, StreamBatch
from tests.support import outside
from tests.support.streams import every_provider

pytestmark = pytest.mark.outside


def read(dialect, data, stream, passing=False):
    reader = ReplyReader(PROVIDER_DIALECTS[dialect].decoder("issuer", Degradations(), passing), stream)
    reader.feed(data)
    return reader, reader.finish()


def said(dialect, data, stream):
    reader, stop = read(dialect, data, stream)
    parts = fold([*reader.decoder.events, Finish(stop, reader.decoder.usage)]).parts
    texts = ["".join(part.text for part in parts if type(part) is kind) for kind in (Text, Reasoning)]
    calls = [(part.name, json.loads(part.arguments)) for part in parts if type(part) is ToolCall]
    return texts, calls, stop, reader.decoder.usage


def kept(dialect, data, stream):
    reader, _ = read(dialect, data, stream, passing=True)
    collector = Collector(dialect, 8 << 20)
    collector.add(StreamBatch(frames=reader.frames, end=ReplyEnd(frames=reader.last_frames, document=reader.document)))
    return collector.document if collector.finish() else None


@every_provider
def test_a_recorded_reply_is_kept_whole_or_not_at_all(provider):
    cases = [json.loads(path.read_bytes()) for path in outside.shared("recordings").glob(f"{provider}/*.json")]
    # A stream in the form of an array never passes through.
    cases = [case for case in cases if "error" not in case["expect"] and not case["response"].startswith("[")]
    whole = [case for case in cases if case["expect"]["stop"] in ("end", "tool_use")]
    left_out = []
    for case in cases:
        data, stream = case["response"].encode(), case["stream"]
        if (document := kept(provider, data, stream)) is None:
            left_out += [case["id"]] * (case in whole)
            continue
        assert case["expect"]["stop"] not in ("length", "content_filter"), case["id"]
        expected, frames = said(provider, data, stream), ASSEMBLERS[provider].frames(json.loads(document))
        assert said(provider, document, False) == expected, case["id"]
        assert said(provider, b"".join(frames), True) == expected, case["id"]
    assert len(left_out) < len(whole) / 10, left_out

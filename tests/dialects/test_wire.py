"""JSON is read as it really arrives."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.dialects import wire
from gateway.dialects.wire import MAX_DEPTH, EventDecoder, decode_body, decode_leniently, decode_object
from gateway.neutral.errors import GatewayError
from tests.support.splitting import cuts, split


def mended(text):
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


@given(st.lists(st.sampled_from(["a", "\\", "\\ud83d", '"', "\ud83d", "\ude00", "é"])).map("".join), st.booleans())
def test_only_lone_surrogates_are_replaced(text, mark):
    assert decode_leniently(b"\xef\xbb\xbf" * mark + json.dumps([text]).encode()) == [mended(text)]


@pytest.mark.parametrize("fields", [["text"], ["reasoning", "detail"]], ids="+".join)
@given(st.lists(st.sampled_from(["a", "\\", '"', "\ud83d\ude00", "\ud840\udc01"])).map("".join), cuts)
def test_pairs_split_between_events_are_joined_in_each_field_that_repeats_them(fields, units, at):
    decoder = EventDecoder()
    events = [decoder.decode(json.dumps(dict.fromkeys(fields, piece)).encode()) for piece in split(units, at)]
    assert {"".join(event[name] for event in events) for name in fields} == {mended(units)}


def test_a_half_is_joined_only_once():
    decoder = EventDecoder()
    assert [decoder.decode(data) for data in (rb'"\ud83d"', rb'"\ude00"', rb'"\ude00"')] == ["", "😀", "\ufffd"]


def test_bytes_that_are_not_utf8_do_not_end_a_stream():
    assert EventDecoder().decode(b'{"text": "a\xffb"}') == {"text": "a\ufffdb"}


@pytest.mark.parametrize(
    ("data", "why"),
    [(b"", "it is empty"), (b"{", "not valid JSON"), (b'{"a": "\xff"}', "UTF-8"), (b"[]", "must be a JSON object")],
)
def test_a_bad_body_is_a_400_that_says_why(data, why):
    with pytest.raises(GatewayError, match=why) as caught:
        decode_body(data)
    assert caught.value.status == 400


@pytest.mark.parametrize(("opening", "closing"), [(b"[", b"]"), (b'{"a":', b"}")])
def test_nesting_is_allowed_up_to_the_limit(opening, closing):
    def nested(depth):
        return b'{"a":' + opening * (depth - 1) + b"1" + closing * (depth - 1) + b"}"

    assert decode_body(nested(MAX_DEPTH)) == json.loads(nested(MAX_DEPTH))
    for depth in (MAX_DEPTH + 1, 100_000):
        with pytest.raises(GatewayError, match="levels deep"):
            decode_body(nested(depth))


@pytest.mark.parametrize("text", ["", "[]", "null", '{"a": 1', "{}{}", "[" * 100_000], ids=range(6))
def test_text_that_is_not_one_object_gives_none(text):
    assert decode_object(text) is None


@pytest.mark.parametrize(
    "value",
    [
        b'"plain"',
        b'"\\ud83d"',
        b'{"a": 1, "b": [], "a": {"c": 2.5}}',
        b"1e999",
        b'"\xff"',
        b"[1,]",
        b"[" * 20 + b"]" * 20,
    ],
)
@pytest.mark.parametrize("start", [b"", b" \n", b"\xef\xbb\xbf"])
def test_decoding_in_steps_gives_the_same_value_or_error(monkeypatch, start, value):
    monkeypatch.setattr(wire, "_BYTES_AT_A_TIME", 8)
    data, pauses = start + b'{"messages": [{"content": "Hi"}, {"rows": [1, null, %b]}], "model": "m"}' % value, []

    def outcome(decode, *more):
        try:
            return repr(decode(data, *more))
        except ValueError as error:
            return type(error), str(error)

    assert outcome(wire.decode_in_steps, lambda: pauses.append(1)) == (expected := outcome(wire.decode_leniently))
    assert pauses or type(expected) is tuple

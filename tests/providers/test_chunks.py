"""HTTP's chunked coding is undone, wherever the reads fall."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.providers.chunks import ChunkReader
from tests.support.splitting import cuts, split

CHUNKS = st.lists(st.binary(min_size=1, max_size=40) | st.sampled_from([b"\r\n", b"0\r\n\r\n", b"\r"]), max_size=6)


@given(CHUNKS, st.sampled_from([b"%x", b"%04X", b"%x;name=value"]), st.sampled_from([b"", b"Sum: 1\r\n"]), cuts)
def test_the_body_is_the_same_for_any_split_and_ends_on_its_last_byte(chunks, size, trailer, at):
    data = b"".join(b"%b\r\n%b\r\n" % (size % len(chunk), chunk) for chunk in chunks) + b"0\r\n%b\r\n" % trailer
    reader = ChunkReader()
    assert b"".join(map(reader.feed, split(data[:-1], at))) == b"".join(chunks)
    assert not reader.ended
    assert (reader.feed(data[-1:]), reader.ended) == (b"", True)


def test_part_of_a_chunk_is_given_at_once():
    assert ChunkReader().feed(b"ff\r\nabc") == b"abc"


def test_bytes_after_the_end_are_not_body():
    assert ChunkReader().feed(b"1\r\na\r\n0\r\n\r\n1\r\nb\r\n") == b"a"


@pytest.mark.parametrize(
    "data", [b"xyz\r\n", b"\r\n", b"-1\r\n", b"-2\r\n", b"1" * 5000, b"1\r\nabcz\r\n"], ids=range(6)
)
def test_bad_framing_is_refused(data):
    with pytest.raises(ValueError):
        ChunkReader().feed(data)


@given(st.lists(st.sampled_from([b"data: x\n\n", b"a", b"0", b"y" * 700]), min_size=1, max_size=200), st.data())
def test_a_burst_read_at_once_equals_the_same_bytes_read_in_small_pieces(bodies, data):
    for odd in data.draw(st.lists(st.sampled_from([b"1\r\nb", b"\r\n", b"\r"]), max_size=1)):
        bodies.insert(data.draw(st.integers(0, len(bodies))), odd)
    framed = b"".join(b"%x\r\n%b\r\n" % (len(body), body) for body in bodies) + b"0\r\n\r\n"
    cut = data.draw(st.integers(0, len(framed)))

    for pieces in ([framed[:cut], framed[cut:]], [framed[at : at + 7] for at in range(0, len(framed), 7)]):
        reader = ChunkReader()
        assert (b"".join(map(reader.feed, pieces)), reader.ended) == (b"".join(bodies), True)


@given(CHUNKS)
def test_chunks_that_come_one_to_a_read_give_the_same_body(chunks):
    reader = ChunkReader()
    assert [reader.feed(b"%x\r\n%b\r\n" % (len(chunk), chunk)) for chunk in chunks] == chunks
    assert (reader.feed(b"0\r\n\r\n"), reader.ended) == (b"", True)


def test_a_piece_of_a_chunk_that_looks_like_a_whole_one_is_content():
    reader = ChunkReader()
    assert [reader.feed(data) for data in (b"ff\r\n", b"1\r\na\r\n")] == [b"", b"1\r\na\r\n"]

"""HTTP's chunked coding is undone, wherever the reads fall."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.chunked import read_chunked
from tests.support.splitting import cuts, split

CHUNKS = st.lists(st.binary(min_size=1, max_size=40) | st.sampled_from([b"\r\n", b"0\r\n\r\n", b"\r"]), max_size=6)
SIZES = st.sampled_from([b"%x\r\n", b"%04X\r\n", b"%x;name=value\r\n", b"%x\n"])
END = b"0\r\n\r\n"


def framed(bodies):
    return b"".join(b"%x\r\n%b\r\n" % (len(body), body) for body in bodies)


@given(CHUNKS, SIZES, st.sampled_from([b"", b"Sum: 1\r\n"]), cuts)
def test_the_body_is_the_same_for_any_split_and_ends_on_its_last_byte(chunks, size, trailer, at):
    data = b"".join(b"%b%b\r\n" % (size % len(chunk), chunk) for chunk in chunks) + b"0\r\n%b\r\n" % trailer
    assert read_chunked(split(data, at)) == (b"".join(chunks), "whole")
    assert read_chunked(split(data[:-1], at)) == (b"".join(chunks), "cut")


def test_each_read_gives_all_the_chunks_that_have_arrived():
    assert read_chunked([framed([b"a", b"b"]), framed([b"c"]) + END], list) == ([b"ab", b"c"], "whole")


def test_bytes_after_the_end_are_not_body():
    assert read_chunked([b"1\r\na\r\n0\r\n\r\n1\r\nb\r\n"]) == (b"a", "whole")


@pytest.mark.parametrize("data", [b"xyz\r\n", b"\r\n", b"-1\r\n", b"-2\r\n", b"1" * 5000], ids=range(5))
def test_bad_framing_is_refused(data):
    assert read_chunked([data]) == (b"", "corrupt")


@pytest.mark.parametrize("ending", [b"XX", b"\n", b"\n\n", b"\rX", b""])
@pytest.mark.parametrize("before", [1, 500])
def test_a_chunk_that_does_not_end_in_crlf_is_never_given(ending, before):
    begun, rest = framed([b"a"] * before) + b"3\r\nbad", ending + framed([b"z"] * 9) + END
    assert read_chunked([begun + rest]) == read_chunked([begun, rest]) == (b"a" * before, "corrupt")


@pytest.mark.parametrize("size", [65_535, 65_536, 65_537, 131_073, 300_000])
def test_a_huge_chunk_flows_but_is_whole_only_with_its_crlf(size):
    begun = b"%x\r\n%b" % (size, b"a" * size)
    assert read_chunked([begun, b"\r", b"\n", END]) == (b"a" * size, "whole")
    given, ending = read_chunked([begun, b"XX", END])
    assert (size - 65_537 <= len(given) < size, ending) == (True, "corrupt")


@given(st.lists(st.sampled_from([b"data: x\n\n", b"a", b"0", b"y" * 700]), min_size=1, max_size=200), st.data())
def test_a_burst_read_at_once_equals_the_same_bytes_read_in_small_pieces(bodies, data):
    for odd in data.draw(st.lists(st.sampled_from([b"1\r\nb", b"\r\n", b"\r"]), max_size=1)):
        bodies.insert(data.draw(st.integers(0, len(bodies))), odd)
    whole = framed(bodies) + END
    cut = data.draw(st.integers(0, len(whole)))
    for pieces in ([whole[:cut], whole[cut:]], [whole[at : at + 7] for at in range(0, len(whole), 7)]):
        assert read_chunked(pieces) == (b"".join(bodies), "whole")


@given(CHUNKS, SIZES, st.data())
def test_reads_of_exactly_one_chunk_equal_the_same_bytes_read_one_by_one(chunks, size, data):
    reads = [b"%b%b\r\n" % (size % len(chunk), chunk) for chunk in chunks]
    odd = st.sampled_from([b"6\r\n", b"0\r\n", b"-2\r\n", b"2\r\nabXX", b"1\r\nab\r\n", b"1"])
    for read in data.draw(st.lists(odd, max_size=1)):
        reads.insert(data.draw(st.integers(0, len(reads))), read)
    assert read_chunked([*reads, END]) == read_chunked([bytes([byte]) for byte in b"".join(reads) + END])


def test_the_middle_of_a_huge_chunk_is_not_taken_for_a_chunk():
    body = b"a" * 140_000 + b"1\r\nb\r\n" + b"c"
    reads = [b"%x\r\n%b" % (len(body), body[:-7]), body[-7:-1], b"c\r\n" + END]
    assert read_chunked(reads) == (body, "whole")

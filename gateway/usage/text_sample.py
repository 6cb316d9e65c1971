"""A small sample of a growing list of texts, by which their tokens are estimated."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from msgspec import Struct

_MOST_SLICES, _SLICE_BYTES, _LONGEST_WORD = 36, 80, 24
#: Texts of up to this length in all are their own sample.
_WHOLE_BYTES = 24 * _SLICE_BYTES
#: A slice begins up to so many bytes after its place on the grid, so as not to fall in step with a pattern.
_SHIFT_BYTES = 997


class TextSample(Struct, frozen=True):
    """Slices of some texts, as if a line break stood between them, from a grid that widens as they grow.

    A wider grid keeps every other slice, so adding the texts in several parts gives the same sample as adding them all.
    """

    #: How many bytes the texts have, with a line break after each.
    end: int = 0
    #: The texts themselves while they are short. After that, the slices by their places on the grid.
    texts: Sequence[bytes] = ()
    slices: dict[int, str] = {}

    @property
    def length(self) -> int:
        return max(self.end - 1, 0)

    def to_text(self) -> str:
        if self.texts:
            return b"\n".join(self.texts).decode()
        return "".join([self.slices[place] for place in sorted(self.slices)])

    def extended(self, more: Sequence[bytes]) -> "TextSample":
        """The sample with these texts added."""
        start, texts = (0, [*self.texts, *more]) if self.texts else (self.end, more)
        end = start + sum(map(len, texts)) + len(texts)
        if end <= _WHOLE_BYTES:
            return TextSample(end, texts)
        step = _SLICE_BYTES
        while end > step * _MOST_SLICES:
            step *= 2
        slices = {place: text for place, text in self.slices.items() if not place % step}
        starts = list(accumulate([len(text) + 1 for text in texts], initial=start))
        for place in range(max(start - _SHIFT_BYTES, 0) // step * step, end, step):
            if start <= (at := place + int(place // _SLICE_BYTES * 0.618 % 1 * _SHIFT_BYTES)) < end:
                index = bisect_right(starts, at) - 1
                slices[place] = _slice(texts[index], at - starts[index])
        return TextSample(end, (), slices)


def _slice(text: bytes, start: int) -> str:
    """One that reaches its text's end takes the line break, and so is never empty."""
    if (end := start + _SLICE_BYTES) >= len(text):
        return text[_word_start(text, max(len(text) - _SLICE_BYTES, 0)) :].decode(errors="ignore") + "\n"
    return text[_word_start(text, start) : _word_start(text, end)].decode(errors="ignore")


def _word_start(text: bytes, place: int) -> int:
    """The space at or shortly before a place, if there is one. A word that is cut in two takes more tokens."""
    space = text.rfind(b" ", max(place - _LONGEST_WORD, 0), place + 1)
    return place if space < 0 else space

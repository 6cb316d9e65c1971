"""Turns a file's bytes into text, in whichever encoding it was saved."""

import codecs
import re
from contextlib import suppress

from charset_normalizer import from_bytes

from gateway.knowledge.values import Unreadable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(
    rb"""(?im)(?:<meta[^>]{0,200}charset|<\?xml[^>]{0,80}encoding|^#.{0,40}coding) ?[=:] ?["']?([\w-]+)"""
)
#: Files that declare these are, in practice, in their Windows supersets.
_SUPERSETS = {"iso8859-1": "cp1252", "gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}
_SUPERSETS |= {"iso2022_jp": "iso2022_jp_ext", "big5": "cp950"}
#: What only a file in one of these encodings holds.
_ESCAPES = {b"\x1b$B": "iso2022_jp", b"\x1b$@": "iso2022_jp", b"\x1b$)C": "iso2022_kr"}
_EAST_ASIAN = ["gb18030", "cp950", "cp932", "euc_jp", "cp949"]
_LEGACY = [*_EAST_ASIAN, "koi8_r", "cp874", *(f"cp{number}" for number in range(1250, 1258))]
#: For an encoding, the one that defines its script's everyday characters, and the bytes with which those begin.
_EVERYDAY = {
    "cp949": ("euc_kr", {0xA1, 0xA3, *range(0xB0, 0xC9)}),
    "gb18030": ("gb2312", {0xA1, 0xA3, *range(0xB0, 0xD8)}),
    "cp932": ("shift_jis", {0x81, 0x82, 0x83, *range(0x88, 0x99)}),
    "euc_jp": ("euc_jp", {0xA1, 0xA4, 0xA5, *range(0xB0, 0xD0)}),
    "cp950": ("big5", {0xA1, *range(0xA4, 0xC7)}),
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAMPLE = 1 << 16


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a note if its encoding was a guess. `encoding` is for files that are neither Unicode nor marked."""
    text, note = _decode(data, encoding)
    if len(_CONTROLS.findall(sample := text[:_SAMPLE])) > len(sample) / 50:
        raise _not_text()
    return text, note


def _decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return data.decode(marked, "replace"), None
    even, odd = data[:_SAMPLE:2].count(0), data[1:_SAMPLE:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), min(len(data), _SAMPLE) / 20):
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace"), None
    if data.isascii() and (shifting := _seven_bit(data, encoding)):
        text = data.decode(shifting, "replace")
        faults = text.count("\ufffd")
        return text, f"was read as {shifting}, with {faults:,} damaged characters." if faults else None
    with suppress(UnicodeDecodeError):
        return data.decode(), None
    if even + odd > 2:
        raise _not_text()
    if encoding:
        try:
            return data.decode(encoding), None
        except UnicodeError:
            raise Unreadable(f"is not in {encoding}.") from None
    if name := _declared(data):
        with suppress(LookupError, UnicodeError):
            text = data.decode(_SUPERSETS.get(name, name), "replace")
            if not (faults := text.count("\ufffd")):
                return text, None
            if _is_mostly_sound(text) and not _is_whole_otherwise(data):
                return text, f"was read as {name}, with {faults:,} damaged characters."
    if _is_mostly_sound(text := data.decode(errors="replace")):
        faults = text.count("\ufffd")
        return text, f"is UTF-8, with {faults:,} damaged characters."
    guess = _guess(data)
    return data.decode(guess, "replace"), f"was read as {guess}, which is a guess."


def _is_mostly_sound(text: str) -> bool:
    """Whether few of its characters beyond ASCII are damaged. In a wrong encoding, some are sound by chance."""
    return text.count("\ufffd") * 4 + 6 < len(text) - len(text.encode("ascii", "ignore"))


def _is_whole_otherwise(data: bytes) -> bool:
    """Whether it has no fault in an East Asian encoding. Most of such a text also decodes in a wrong one."""
    with suppress(Unreadable, UnicodeError):
        guess = _guess(data)
        return codecs.lookup(guess).name in _EAST_ASIAN and bool(data.decode(guess))
    return False


def _declared(data: bytes) -> str | None:
    with suppress(LookupError):
        if found := _DECLARED.search(data[:2048]):
            return codecs.lookup(found[1].decode()).name
    return None


def _seven_bit(data: bytes, encoding: str | None) -> str | None:
    """These encodings use only the bytes of ASCII, and so would pass for UTF-8."""
    escaped = (name for escape, name in _ESCAPES.items() if escape in data)
    declared = _declared(data) if b"\x1b" in data or b"~{" in data else None  # or the text only quotes a declaration
    for name in (encoding and codecs.lookup(encoding).name, declared, *escaped):
        if name and name.startswith(("iso2022", "hz", "utf-7")):
            return _SUPERSETS.get(name, name)
    return None


def _guess(data: bytes) -> str:
    """Statistics need more text than a short note has, so the plain cases are settled first."""
    sample = b"\n".join([line for line in data.split(b"\n") if not line.isascii()])[:_SAMPLE]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    sparse = sum(map(len, runs)) < min(1.5 * len(runs), len(sample) / 4)
    if sparse and not re.search(
        r"\ufffd|\w[³¹¿¾¥£¯]\w|[øìò][a-z]*[áíý]|[áíý][a-z]*[øìù]", sample.decode("cp1252", "replace")
    ):
        return "cp1252"
    if not sparse and sum(len(run) % 2 for run in runs if len(run) > 2) * 4 <= len(runs):
        shares = {name: _everyday_share(sample, name) for name in _EVERYDAY}
        if shares[best := max(shares, key=shares.__getitem__)] > 0.9:
            return best
    if found := from_bytes(data, cp_isolation=_LEGACY, preemptive_behaviour=False).best():
        return found.encoding
    raise Unreadable("is in no encoding that could be recognised. Save it as UTF-8.")


def _everyday_share(sample: bytes, encoding: str) -> float:
    standard, leads = _EVERYDAY[encoding]
    wide = [char.encode(standard, "ignore") for char in sample.decode(encoding, "replace") if not char.isascii()]
    return sum(len(code) == 2 and code[0] in leads for code in wide) / max(len(wide), 1)


def _not_text() -> Unreadable:
    return Unreadable("is not text, Markdown, HTML, source code or PDF.")

"""Reads a PDF's text, page by page."""

import re

from gateway.documents.pdf import UnreadablePdf, open_pdf, page_text
from gateway.knowledge.chunking import LONGEST_HEADING, Block, Reading
from gateway.knowledge.readers.text import plain_blocks
from gateway.knowledge.values import Unreadable
from gateway.text import msg


def read(data: bytes) -> Reading:
    """Splits a PDF into blocks. Its headings are its bookmarks, each from its line of the page that it leads to."""
    try:
        with open_pdf(data) as pdf:
            texts = [page_text(page) for page in pdf]
            marks: dict[int | None, list[tuple[int, str]]] = {}
            for mark in pdf.get_toc():
                if place := mark.get_dest():
                    marks.setdefault(place.get_index(), []).append((mark.level, mark.get_title()[:LONGEST_HEADING]))
    except UnreadablePdf as error:
        raise Unreadable(msg("pdf_needs_password") if error.is_locked else msg("pdf_damaged")) from None
    blank = sum(not text.strip() for text in texts)
    if blank == len(texts):
        raise Unreadable(msg("pdf_scanned"))
    blocks, path = list[Block](), list[str]()
    for number, text in enumerate(texts):
        start = after = 0
        for level, title in marks.get(number, ()):
            if line := _heading_line(title).search(text, after):
                if text[after : line.start()].strip():  # headings with nothing between them stay together
                    blocks += plain_blocks(text[start : line.start()], True, number + 1, tuple(path))
                    start = line.start()
                after = line.end()
            path[level:] = [title]
        blocks += plain_blocks(text[start:], True, number + 1, tuple(path))
    return Reading(blocks, [msg("pdf_partly_scanned", blank=blank, count=len(texts))] if blank else [])


def _heading_line(title: str) -> re.Pattern[str]:
    """Matches a bookmark's title as a page prints it: on lines of its own, perhaps after its number."""
    words = r"\s+".join(map(re.escape, title.split()))
    return re.compile(rf"^[\d. ]{{0,20}}{words}[ \r]*$", re.MULTILINE | re.IGNORECASE)

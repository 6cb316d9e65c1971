"""Where in its document a chunk begins: at a line, a page, a slide, a sheet's row or a chapter."""

from collections.abc import Mapping
from typing import Any

from gateway.knowledge.values import Hit
from gateway.text import msg


def place_of(hit: Hit) -> dict[str, Any]:
    """The place as the API gives it. A chunk stores a slide as its page, and a row as its line."""
    chunk = hit.chunk
    place: dict[str, Any] = dict.fromkeys(("line", "page", "slide", "sheet", "row", "chapter"))
    match hit.format:
        case "presentation":
            return place | {"slide": chunk.page}
        case "spreadsheet":
            return place | {"sheet": chunk.section, "row": chunk.line}
        case "epub":
            return place | {"chapter": chunk.section.partition(" > ")[0]}
        case _:
            return place | {"line": chunk.line, "page": chunk.page}


def describe(hit: Hit) -> str:
    """A hit's place in words, such as "slide 3". It is empty where only the headings tell the place."""
    return describe_place(place_of(hit))


def heading_of(place: Mapping[str, Any], source: str) -> str:
    """The headings above a hit. It is empty where they would only repeat its sheet or its file's name."""
    section: str = place.get("section") or ""
    return "" if section in (place.get("sheet"), source.rpartition("/")[2]) else section


def describe_place(place: Mapping[str, Any]) -> str:
    if place.get("sheet"):
        return msg("place_row", sheet=place["sheet"], row=place["row"])
    if place.get("slide"):
        return msg("place_slide", number=place["slide"])
    if place.get("page"):
        return msg("place_page", number=place["page"])
    return msg("place_line", number=place["line"]) if place.get("line") else ""

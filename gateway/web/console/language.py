"""Puts the pages' texts and the operations' messages into the reader's language, by their ids.

`locales/en.toml` has the pages' English, `gateway/text.toml` the operations', and `locales/zh.po` the Chinese of both.
"""

import re
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from flask import request
from markupsafe import Markup

from gateway.text import ENGLISH, Translatable
from gateway.web.console.stored_messages import identify

LANGUAGES = {"en": "English", "zh": "简体中文"}
LOCALES = Path(__file__).with_name("locales")

_CHINESE = re.compile("[\u4e00-\u9fff]")
#: These messages list capabilities, by the names that the settings and the records use.
_NAME_CAPABILITIES = ("passed_lacks", "passed_for_stand_in")
#: In these messages, the arguments name fields of a key or a person, as the API does.
_NAME_FIELDS = {"has_more_than_you": ("field",), "key_was_suspended": ("term", "same")}
#: Chinese puts no space after these: a full stop, a question mark and a colon.
_WIDE_MARKS = ("。", "\uff1f", "\uff1a")
#: What the punctuation that follows a translated message becomes.
_WIDE_FORMS = {".": "。", ". ": "。", ": ": "\uff1a"}


def language() -> str:
    """Returns the language that the reader chose, or else the browser's."""
    chosen = request.cookies.get("gatewayctl-language", "")
    return chosen if chosen in LANGUAGES else request.accept_languages.best_match(LANGUAGES, "en")


def gettext(message_id: str, /, **arguments: object) -> str:
    """Returns a page's text in the reader's language."""
    return _page_text(message_id).format_map(arguments)


def gettext_html(message_id: str, /, **arguments: object) -> Markup:
    """Returns a page's text as HTML, with its arguments escaped. Templates call it as `_`."""
    return Markup(_page_text(message_id)).format(**arguments)


def translate(text: str, locale: str) -> str:
    """Translates a message and the messages among its arguments. The words of others stay as they came."""
    return text if locale == "en" else translate_with(identify(text), catalog(locale))


@cache
def catalog(locale: str) -> dict[str, str]:
    """Returns a language's texts by id. For English, these are only the pages'."""
    if locale == "en":
        pages = tomllib.loads((LOCALES / "en.toml").read_text(encoding="utf-8"))
        return {f"{page}.{name}": text for page, texts in pages.items() for name, text in texts.items()}
    from babel.messages.pofile import read_po  # slow to load, and most workers never translate

    with (LOCALES / f"{locale}.po").open("rb") as file:
        entries = read_po(file, abort_invalid=True)
    return {str(entry.id): str(entry.string) for entry in entries if entry.id and entry.string and not entry.fuzzy}


def _page_text(message_id: str) -> str:
    return catalog(language()).get(message_id) or catalog("en")[message_id]


def translate_with(text: str, texts: dict[str, str]) -> str:
    """Words a message, and the messages within it, with the texts that are given by id."""
    if not isinstance(text, Translatable):
        return text
    if text.id in texts:
        arguments = {name: translate_with(identify(value, name), texts) for name, value in text.arguments.items()}
        if text.id in _NAME_CAPABILITIES and _CHINESE.search(texts.get("name.tools", "")):
            names = re.split(" and |, ", arguments["names"])
            arguments["names"] = "、".join(texts.get(f"name.{name}", name) for name in names)
        for name in _NAME_FIELDS.get(text.id, ()):
            arguments[name] = texts.get(f"name.{arguments[name]}", arguments[name])
        return texts[text.id].format_map(arguments)
    if text.id:
        arguments = {name: translate_with(value, texts) for name, value in text.arguments.items()}
        return text if arguments == text.arguments else ENGLISH[text.id].format_map(arguments)
    whole, follows_translation = "", False
    for part in _parts(text):
        shown = translate_with(identify(part), texts)
        if follows_translation and shown[:2] in _WIDE_FORMS:
            shown = _WIDE_FORMS[shown[:2]] + shown[2:]
        elif whole.endswith(_WIDE_MARKS):
            shown = shown.removeprefix(" ")
        whole, follows_translation = whole + shown, shown != part and bool(_CHINESE.search(shown))
    return whole


def _parts(text: str) -> Iterator[str]:
    """Yields the messages and the plain pieces that were joined into a text."""
    if isinstance(text, Translatable) and not text.id:
        for part in text.arguments.values():
            yield from _parts(part)
    else:
        yield text

"""Shows an operation's message as the console words it: with links for commands, and labels for settings' paths."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from markupsafe import Markup, escape
from werkzeug.routing import BuildError

from gateway.text import Translatable
from gateway.web.console.language import catalog, gettext, language, translate_with
from gateway.web.console.outcome import Link, link
from gateway.web.console.stored_messages import identify
from gateway.web.wording import rewordings, setting_names

_STEP = r'[\w-]+|"[^"]*"'
#: The tables of the settings in which the user chooses the names.
_NAMED = ("providers", "routes", "endpoints", "profiles", "models", "refused", "mcp", "patterns", "agents")
#: The field or setting that a refusal begins with.
_SUBJECT = re.compile(rf"([a-z_]+)((?:\.(?:{_STEP}))*)(:? )", re.ASCII)
#: After a field's name and a colon, these words go on with the name as their subject.
_PREDICATE = re.compile(r": (?=(must|may|can't|is|are|has|holds|takes|needs|names|exists)\b)")
#: In the English, these begin a sentence that stands without the field's name.
_SENTENCE = re.compile(r'[\w.]+: (?=(the|there|this|that|an?|you|only|each|no) |")')


def worded(message: object, label: str | None = None, subject: str | None = None) -> str:
    """Returns a message as plain text in the reader's language. If it begins with `subject`, that is called `label`."""
    text = translate_with(identify(str(message or "")), _texts(language())).strip()
    is_sentence = bool(_SENTENCE.match(str(message)))
    if label and subject and text.startswith((f"{subject} ", f"{subject}:")):
        return _after(label, text.removeprefix(subject), stands_alone=is_sentence)
    found = _SUBJECT.match(text)
    if found and found[1] in setting_names() and (found[2] or found[3] == ": "):
        return _after(
            setting_label(found[1] + found[2]), text[found.end(2) :], stands_alone=is_sentence and found[0] == "name: "
        )
    return text


def translated(message: object, label: str | None = None, subject: str | None = None) -> Markup:
    """Returns what `worded` does as HTML, followed by the links that go with it. Templates use it as a filter."""
    links = dict.fromkeys(filter(None, _links(identify(str(message or "")))))
    anchors = (Markup(' <a class="next" href="{}">{}</a>').format(one.url, one.label) for one in links)
    return escape(worded(message, label, subject)) + Markup().join(anchors)


def setting_label(path: str, with_kinds: bool = False) -> str:
    """Returns a setting's path in words: `routes.t7.weights` is the weights of "t7", or `with_kinds` of that route."""
    steps, words, own = re.findall(_STEP, path), [], False
    for place, step in enumerate(steps, 1):
        if own:
            kind = _kind_labels()[steps[place - 2]] + ("" if language() == "zh" else " ") if with_kinds else ""
            words.append(f"{kind}“{step.strip(chr(34))}”")
        elif place == len(steps) or step not in (*_NAMED, "server"):
            words.append(setting_names().get(step, {}).get(language()) or step.replace("_", " ").capitalize())
        own = not own and step in _NAMED
    return " · ".join(words)


def _kind_labels() -> dict[str, str]:
    """Returns what one entry of each table in `_NAMED` is called."""
    return {
        "providers": gettext("common.provider"),
        "routes": gettext("common.route"),
        "endpoints": gettext("common.endpoint"),
        "profiles": gettext("changes.profile"),
        "models": gettext("common.model"),
        "refused": gettext("changes.refused_name"),
        "mcp": gettext("changes.mcp_server"),
        "patterns": gettext("changes.pattern"),
        "agents": gettext("changes.agent"),
    }


def labelled_rates(rates: str, labels: dict[str, str]) -> str:
    """Returns a price as a change shows it, such as `cache_read = 1`, with labels for its fields' names."""
    return re.sub(r"(\w+)(?: =|(?= \())", lambda found: labels.get(found[1], found[1]), rates)


def _after(label: str, rest: str, stands_alone: bool) -> str:
    """Puts a field's label before the rest of its refusal. A whole sentence about an evident field needs none."""
    if stands_alone and rest.startswith(": "):
        return rest[2:3].upper() + rest[3:]
    if language() == "zh":
        return label + ("\uff1a" + rest[2:] if rest.startswith(": ") else rest.removeprefix(" "))
    return label + (rest[1:] if _PREDICATE.match(rest) else rest)


@cache
def _texts(locale: str) -> dict[str, str]:
    own = {message_id: ways[locale] for message_id, ways in rewordings().items() if locale in ways}
    names = {f"name.{name}": labels[locale] for name, labels in setting_names().items()}
    return own | names if locale == "en" else catalog(locale) | own | names


def _links(text: str) -> Iterator[Link | None]:
    if not isinstance(text, Translatable):
        return
    ways = rewordings().get(text.id, {})
    if page := ways.get("page"):
        name = {"name": text.arguments.get("name")} if page in ("providers.show", "keys.show", "people.show") else {}
        with suppress(BuildError):
            yield link(name.get("name") or page_labels()[page], page, **name)
    for place, argument in text.arguments.items():
        if "en" not in ways or f"{{{place}}}" in ways["en"]:
            yield from _links(argument)


def page_labels() -> dict[str, str]:
    """Returns the label of a link to each page that a message can name."""
    return {
        "budgets.index": gettext("budgets.title"),
        "clients.show": gettext("common.clients"),
        "keys.index": gettext("common.keys"),
        "knowledge.bases": gettext("common.knowledge"),
        "logs.page": gettext("common.logs"),
        "mcp.show": gettext("mcp.title"),
        "overview.page": gettext("common.overview"),
        "people.index": gettext("people.title"),
        "providers.index": gettext("common.providers"),
        "routes.show": gettext("common.routes"),
        "search.show": gettext("search.title"),
        "settings.show": gettext("common.settings"),
        "sso.show": gettext("sso.title"),
    }

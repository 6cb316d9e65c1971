"""Finds the id of a message that comes from the store, which holds only its English.

Records, cooldowns and topics outlive the version that wrote them, so `locales/stored.toml` keeps every wording that
such a message has had.
"""

import re
import tomllib
from functools import cache
from pathlib import Path
from string import Formatter

from gateway.text import Translatable, msg

#: A longer text is no message of ours, and would be slow to match.
_LONGEST = 2000
#: The arguments that may hold a stored message. The others hold names and numbers.
_NESTING = ("message", "why", "what", "way", "period")
#: The arguments that hold sentences, the gateway's own or another's.
_PROSE = ("message", "why", "said")
#: What may stand before a message: a status, the field at fault, a space, or the target that it is about.
_PREFIX = r"(?P<_prefix>\d{3} |[\w.\[\]]+: | ||[\w.-]+:\S+ )"


def identify(text: str, argument: str = "message") -> str:
    """Returns the message that a plain text is a stored wording of, or else the text itself."""
    if isinstance(text, Translatable) or argument not in _NESTING or len(text) > _LONGEST:
        return text
    for message_id, pattern in _patterns():
        if found := pattern.fullmatch(text):
            values = found.groupdict("")
            prefix, rest = values.pop("_prefix"), values.pop("_rest", "")
            message = msg(message_id, **{name: identify(value, name) for name, value in values.items()})
            return prefix + message + (" " + identify(rest) if rest else "")
    return text


def is_known(text: str, argument: str = "message") -> bool:
    """Says whether all of a stored text's sentences have ids, so that its translation leaves none in English."""
    text = identify(text, argument)
    if isinstance(text, Translatable):
        return all(is_known(value, name if text.id else argument) for name, value in text.arguments.items())
    return argument not in _PROSE or bool(re.fullmatch(_PREFIX, text))


def split_provider_error(text: str) -> tuple[str | None, str]:
    """Returns the provider that a stored error begins by naming, if any, and the words that follow."""
    patterns = (pattern for message_id, pattern in _patterns() if message_id == "provider_error")
    for pattern in patterns if len(text) <= _LONGEST else ():
        if (found := pattern.fullmatch(text)) and not found["_prefix"]:
            return found["name"], found["message"]
    return None, text


@cache
def stored_wordings() -> dict[str, list[str]]:
    """Returns each stored message's wordings, by its id."""
    return tomllib.loads((Path(__file__).with_name("locales") / "stored.toml").read_text(encoding="utf-8"))


@cache
def _patterns() -> list[tuple[str, re.Pattern[str]]]:
    """Compiles the wordings, most fixed words first, since a short one may also fit the text of a longer one."""
    wordings = [(wording, message_id) for message_id, known in stored_wordings().items() for wording in known]
    wordings.sort(key=lambda one: -sum(len(words) for words, *_ in Formatter().parse(one[0])))
    return [(message_id, _pattern(wording)) for wording, message_id in wordings]


def _pattern(wording: str) -> re.Pattern[str]:
    pieces = (re.escape(words) + (f"(?P<{name}>.*?)" if name else "") for words, name, *_ in Formatter().parse(wording))
    more_sentences = "(?: (?P<_rest>.+))?" if wording.endswith((".", "?")) else ""
    return re.compile(_PREFIX + "".join(pieces) + more_sentences, re.DOTALL)

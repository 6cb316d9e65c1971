"""Tells a real secret from a name, a placeholder or an example."""

import re

_TEMPLATE = re.compile(
    rb"\A(?:\$(?:[a-z_]+|[A-Z_]+)\d?\Z|\$\(|%\w+%\Z|%\(\w+\)|<.*>\Z|\[.*\]\Z|\{.*\}\Z|:[a-z_]+\Z|(?:env|file|cmd|secret|vault|op):)"
    rb"|\$\{[\w{]|\{[{%] |\{\{[\w.]|\{(?:[a-z_.\[\]]*|[A-Z_]+)\}|<%=|"
    rb"\]\{\d|\{[a-z_.]{4,}\(|\.\.\.|\xe2\x80\xa6|\*\*\*|\xe2\x80\xa2"
)
_EXAMPLE = re.compile(
    rb"(?<![a-z])(?:your|insert|replace|todo)(?![a-z])|change.?(?:me|this|it)|placeholder|redacted|dummy|xxxx"
    rb"|\A(?:my|the|a|some|test|fake|example|sample|wrong|new|old|db|user)?[_-]?(?:pass(?:word|wd)?|secret|token)\Z"
    rb"|\A(?:postgres|mysql|example|required|optional|string|default|disabled|enabled|undefined|hidden|masked)\Z"
)
_WORD = re.compile(rb"[A-Z]?[a-z]{2,14}+(?![a-z])|(?<![A-Z])[A-Z]{1,14}(?![a-z]|[A-Z]{2})|\d{1,5}+(?!\d)")
_PLAIN_PART = re.compile(rb"(?:[a-z]{0,16}|[A-Z]{1,16})\d{0,4}|[A-Z][a-z]+|\d{1,8}[a-zA-Z]?|[0-9a-f]{8}")
_UNSPEAKABLE = re.compile(rb"[B-DF-HJ-NP-TV-XZb-df-hj-np-tv-xz][b-df-hj-np-tv-xz]{5}")
OWN_NAME = re.compile(rb"(?i)pass(?:word|wd)|secret|token|key")
_LONGEST_NAME = 200
_SEPARATORS = re.compile(rb"[-_./:~ ]")


def is_made_up(value: bytes) -> bool:
    """Whether a value is a variable, a template's field or a usual example."""
    return bool(_TEMPLATE.search(value) or _EXAMPLE.search(value.lower())) or len(set(value)) < 3


def names_a_secret(value: bytes) -> bool:
    """Whether a value only says what belongs in its place, as ACCESS_TOKEN does."""
    return bool(OWN_NAME.search(value)) and is_wordy(value) and not re.search(rb"\d", value)


def is_wordy(value: bytes) -> bool:
    """Whether a value reads as words, as the names of things do, and not as random characters."""
    if len(value) > _LONGEST_NAME:
        return False
    parts = _SEPARATORS.split(value)
    return all(_is_camel_case(part) or (len(parts) > 1 and _PLAIN_PART.fullmatch(part)) for part in parts)


def _is_camel_case(part: bytes) -> bool:
    """Random letters also fall into short runs of one case, so the words must be long on average, and have vowels."""
    words = _WORD.findall(part)
    numbers = sum(word.isdigit() for word in words)
    if _UNSPEAKABLE.search(part) or sum(word.isupper() and len(word) > 1 for word in words) > 1:
        return False
    return sum(map(len, words)) == len(part) >= 3.3 * len(words) and numbers <= 1 + len(words) // 6

"""Reads a provider's error, and edits its details. The shapes cross dialect lines, so one reader knows them all."""

import re
from collections.abc import Callable
from http import HTTPStatus
from math import ceil
from string import ascii_letters, digits
from typing import Any

from gateway.dialects.error_codes import TYPES, Cause, Meaning, cause_of, meaning_of
from gateway.dialects.overflow import least_answer, read_overflow
from gateway.dialects.wire import decode_leniently, decode_object, encode, levels, to_text
from gateway.neutral.errors import CONTEXT_OVERFLOW, GatewayError, bad_reply
from gateway.neutral.parts import Json
from gateway.text import msg

#: A field that would take the details past this size, or that is nested deeper than this, is left out.
MAX_DETAILS_BYTES = 32 << 10
MAX_DETAILS_DEPTH = 16

_READ_ELSEWHERE = ("message", "Message", "msg", "detail", "code", "type", "param", "status_code", "error")
#: An error with no object of its own stands among the fields of an event or a reply. Only these are its details.
_LOOSE_DETAILS = ("details", "metadata", "misalignment", "innererror")

MAX_MESSAGE_LENGTH = 4000
_RETRIED_BY_CLIENTS = (408, 409, 429)

#: These two wordings count only where an error's code says nothing.
NO_CREDIT_WORDS = re.compile(
    r"insufficient.(quota|balance|credit)|credit.balance|spend.limit|exceeded_current_quota|billing_hard_limit"
    r"|specified (workspace )?api usage limits|arrearage|^(1008|1113|1308|1310|2056) ",
    re.IGNORECASE,
)
POLICY_WORDS = re.compile(r"moderation|flagged|content.(policy|filter|management)|usage.polic|safety", re.IGNORECASE)
#: Without a status to go by, an outage of the provider's moderation must not be taken for its verdict.
_VERDICT_WORDS = re.compile(r"flagged|violat|blocked|rejected|refused|filtered", re.IGNORECASE)
_OVERFLOW = re.compile(
    r"prompt (is )?too long|exceeds? (the )?(available )?context (window|limit|size)|maximum (context|prompt) length"
    r"|input tokens exceed the configured limit|input token count .{0,20}exceeds|exceeded model token limit"
    r"|context window exceeds limit|prompt exceeds max length|range of input length should be"
    r"|exceed max message tokens|reduce the length of the messages|than the (model's )?context length"
    r"|current length is \d+ while limit is|input is too long|than the maximum model length|`max_new_tokens` must be <="
    r"|too large for model with \d+ maximum|context length is only|exceeds the maximum allowed (input )?length"
    r"|input tokens exceeds maximum length|too many input tokens|too many total text bytes",
    re.IGNORECASE,
)
_RATE_LIMIT = re.compile(r"rate.?limit|per min|too many requests", re.IGNORECASE)
_AWS_TYPE = re.compile(r"(?:[\w.]*#)?(\w{1,64})", re.ASCII)
_RETRY_DELAY = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?)s")
_TRACE = re.compile(r"Traceback \(most recent call last\):\n(?:[ \t].*\n)*|\n\s+at \S.*:\d+\)?(?=\n|$)")


def read_details(error: Json, has_own_object: bool) -> Json:
    """The fields of an error that go on to the client beside its message and code."""
    details, room = {}, MAX_DETAILS_BYTES
    for name, value in error.items():
        wanted = name not in _READ_ELSEWHERE if has_own_object else name in _LOOSE_DETAILS
        if wanted and value is not None and sum(1 for _ in levels(value)) <= MAX_DETAILS_DEPTH:
            size = len(encode({name: value}))
            if size <= room:
                details[name], room = value, room - size
    return details


def edit_texts(value: Any, edit: Callable[[str], str]) -> Any:
    """A copy of decoded JSON in which every string, name or value, has been edited."""
    if isinstance(value, dict):
        return {edit(name): edit_texts(each, edit) for name, each in value.items()}
    if isinstance(value, list):
        return [edit_texts(each, edit) for each in value]
    return edit(value) if isinstance(value, str) else value


def google_details(details: Json | None, kind: str = "") -> list[Json]:
    """The entries of Google's list of details: all, or those of one type, such as `QuotaFailure`."""
    entries = (details or {}).get("details")
    if not isinstance(entries, list):
        return []
    return [one for one in entries if isinstance(one, dict) and str(one.get("@type")).endswith(kind)]


def is_daily_quota(details: Json | None) -> bool:
    """Whether Google names a quota that only the next day renews. Its message and its delay don't tell."""
    violations = str([failure.get("violations") for failure in google_details(details, "QuotaFailure")])
    return "PerDay" in violations or "Daily" in violations


def without_retry_delay(details: Json | None) -> Json | None:
    """The details without the time for which Google asks its client to wait."""
    if not details or not (delays := google_details(details, "RetryInfo")):
        return details
    return {**details, "details": [one for one in details["details"] if one not in delays]}


def portable(details: Json | None) -> Json:
    """The details for a client that is not Google's, which has no use for Google's name of the HTTP status."""
    return {name: value for name, value in (details or {}).items() if name != "status"}


def read_error_body(status: int, data: bytes, aws_type: str = "") -> GatewayError:
    """The error in the body of a reply with a failing status. AWS gives its type only in `x-amzn-errortype`."""
    error = _read_body(status, data)
    if named := _AWS_TYPE.match(aws_type):
        error.kind = error.kind or named[1]
        if error.status == 400 and cause_of(None, named[1]) is Cause.RATE:  # a quota, which AWS reports as a 400
            error.status = 429
    return error


def _read_body(status: int, data: bytes) -> GatewayError:
    try:
        return read_error(decode_leniently(data), status)
    except (ValueError, RecursionError):
        text = data.decode(errors="replace").strip()
    if text.startswith(("data:", "event:")) and (event := decode_object(text.partition("data:")[2].split("\n")[0])):
        return read_error(event, status)
    return read_error("" if text.startswith("<") else text, status)


def read_error(value: Any, status: int | None = None) -> GatewayError:
    """The error in a decoded body or event. Without a `status`, it is inferred from the error's own fields."""
    error, has_own_object = _innermost(value)
    code, kind = _code(error), _name(error.get("type"))
    message = _shorten(_without_trace(_shorten(_message(error), 4 * MAX_MESSAGE_LENGTH)).strip(), MAX_MESSAGE_LENGTH)
    meaning = meaning_of(code, kind)
    if status != 429 and _is_overflow(meaning, code, message):
        status, code = 400, CONTEXT_OVERFLOW
    status = status or _implied_status(error, meaning, f"{code} {kind} {message}")
    if meaning and meaning.cause is Cause.REQUEST and (status >= 500 or status in _RETRIED_BY_CLIENTS):
        status = meaning.status
    field = error.get("param")
    return GatewayError(
        status,
        message or _phrase(status),
        code=code,
        kind=None if kind == "error" else kind,
        field=field if isinstance(field, str) and field else None,
        headers=_retry_hint(error),
        details=edit_texts(read_details(error, has_own_object), _without_trace),
    )


def read_object(data: bytes) -> Json:
    """A provider's whole reply, or one event. Raises GatewayError if it is no JSON object, or reports an error."""
    reply = decode_object(data.decode(errors="replace"))
    if reply is None:
        raise bad_reply(msg("reply_not_json"))
    if reply.get("error") or reply.get("type") == "error":
        raise read_error(reply)
    return reply


def overflow_counts(message: str) -> tuple[int, int] | None:
    """The prompt's size and the most that it may have, which is less, where an overflow's message gives both."""
    sizes = read_overflow(message)
    if sizes is None or sizes.prompt is None:
        return None
    rooms = (sizes.window - answer for answer in (0, min(least_answer(sizes.window), sizes.output), sizes.output))
    return next(((sizes.prompt, room) for room in rooms if sizes.prompt > room > 0), None)


def _shorten(text: str, length: int) -> str:
    """Leaves no part of a word: the first half of a key would not be recognised, and so not be removed."""
    return text if len(text) <= length else text[:length].rstrip(f"{ascii_letters}{digits}-_.+/") or text[:length]


def _without_trace(text: str) -> str:
    return _TRACE.sub("", text)


def _innermost(value: Any) -> tuple[Json, bool]:
    """The error's fields, and whether they stood in an object of their own."""
    if isinstance(value, list) and value:
        value = value[0]
    if not isinstance(value, dict):
        return {"message": value}, False
    inner = value.get("error")
    if isinstance(inner, dict):
        return {"status_code": value.get("status_code"), **inner}, True
    return {"message": inner, **value} if inner else value, False


def _name(value: object) -> str | None:
    return value if isinstance(value, str) and value else None


def _code(error: Json, depth: int = 0) -> str | None:
    """Finds the code where OpenAI, Anthropic or Google puts it, or else in the error that a reseller quotes."""
    details, metadata = error.get("details"), error.get("metadata")
    found = [error.get("code"), isinstance(details, dict) and details.get("error_code")]
    found += [info.get("reason") for info in google_details(error, "ErrorInfo")]
    for quote in (error.get("message"), isinstance(metadata, dict) and metadata.get("raw")):
        quoted = decode_object(quote.strip("[] \n")) if isinstance(quote, str) else quote
        if depth < 3 and isinstance(quoted, dict):
            found.append(_code(_innermost(quoted)[0], depth + 1))
    codes = list(filter(None, map(_name, found)))
    return next(filter(meaning_of, codes), codes[0] if codes else None)


def _is_overflow(meaning: Meaning | None, code: str | None, message: str) -> bool:
    """The Responses dialect has no code for an overflow in a failed response, so some give `invalid_prompt`."""
    if meaning and code != "invalid_prompt":
        return meaning.cause is Cause.OVERFLOW
    return bool(_OVERFLOW.search(message) and not _RATE_LIMIT.search(message))


def _message(error: Json, depth: int = 0) -> str:
    """The error's words. A reseller's error may quote the original one as JSON, which is unwrapped."""
    message = error.get("message") or error.get("Message") or error.get("detail") or error.get("msg") or ""
    if isinstance(message, dict) and depth < 3:
        return _message(_innermost(message)[0], depth + 1)
    if isinstance(message, list):
        return "; ".join(map(_validation_item, message))
    text = message if isinstance(message, str) else to_text(message)
    if depth < 3 and text.startswith(("{", "[")) and (quoted := decode_object(text.strip("[] \n"))):
        return _message(_innermost(quoted)[0], depth + 1) or text
    metadata = error.get("metadata")
    if depth < 3 and isinstance(metadata, dict) and metadata.get("raw"):
        return f"{text}: {_message({'message': metadata['raw']}, depth + 1)}"
    return text


def _validation_item(item: Any) -> str:
    if isinstance(item, dict) and isinstance(item.get("loc"), list):
        return f"{'.'.join(map(str, item['loc']))}: {item.get('msg')}"
    return item if isinstance(item, str) else to_text(item)


def _retry_hint(error: Json) -> dict[str, str]:
    """Turns the delay in Google's error body into a header, where clients of other dialects look for it."""
    for detail in google_details(error):
        if delay := _RETRY_DELAY.fullmatch(str(detail.get("retryDelay"))):
            return {"retry-after": str(ceil(float(delay[1])))}
    return {}


def _implied_status(error: Json, meaning: Meaning | None, words: str) -> int:
    """The status of an error inside a 200: the one that it states, else by its code, its type or its wording."""
    names = [error.get(key) for key in ("status_code", "code", "status", "type")]
    for name in names:
        if re.fullmatch("[45][0-9]{2}", str(name)):
            return int(str(name))
    if meaning:
        return meaning.status
    if status := next(filter(None, (TYPES.get(str(name).lower()) for name in names)), None):
        return status
    if POLICY_WORDS.search(words) and _VERDICT_WORDS.search(words):
        return 400
    return 429 if NO_CREDIT_WORDS.search(words) else 502


def _phrase(status: int) -> str:
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status), "")
    return f"answered {status}{phrase}, with no message."

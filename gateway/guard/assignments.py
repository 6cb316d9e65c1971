"""Finds real-looking values that are assigned to a secret's name, as in `.env`, YAML, XML, code and commands."""

import re
from collections.abc import Callable, Iterator

from gateway.guard.spellings import MIN_LENGTH, Finding, pieces
from gateway.guard.values import OWN_NAME, is_made_up, is_wordy, names_a_secret
from gateway.redaction import NAMED_SECRET, PASSWORD, PASSWORD_NAMES, PRIVATE_KEY, SECRET_NAMES, URL_PASSWORD

_MAX_VALUE = 4096
#: The fewest characters of a password outside a variable, of a value named as a secret, and of a key or a token.
_MIN_PASSWORD, _MIN_NAMED_SECRET, _MIN_SECRET = 8, 12, 16
#: What may follow the telling word in a name.
_SUFFIXES = ("prod", "production", "dev", "staging", "test", "live", "base", "old", "new")


def _backwards(words: tuple[str, ...]) -> bytes:
    return "|".join(word[::-1] for word in words).encode()


#: The text is searched backwards, in lower case and with one mark for every kind of assignment. A single pass from
#: that mark then finds all names, in a fraction of the time that one from each word would take.
_FOLD = bytes.maketrans(b"=>ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"::abcdefghijklmnopqrstuvwxyz")
#: Names with a value of a fixed form: the signature in an Azure SAS URL, and a kubeconfig's private key.
_FIXED_FORMS = {
    "sig": (URL_PASSWORD, re.compile(rb"=((?:[A-Za-z0-9+/=]|%[23][BbDdFf]){43,128}+)")),
    "client-key-data": (PRIVATE_KEY, re.compile(rb""":[ "'\\]{1,20}+(LS0t[A-Za-z0-9+/]{60,32768}+={0,2})""")),
}
_WORDS = (*PASSWORD_NAMES, *SECRET_NAMES, *_FIXED_FORMS)
#: The three characters that may end a name rule out most marks at once.
_ENDINGS = {word[:-4:-1] for word in (*_WORDS, *_SUFFIXES, "str", "_00", *(f"{word}_0" for word in _WORDS))}
#: `sig` counts only in a query. `(?:x|)` is much faster than `(?:x)?`.
_NAME_BACKWARDS = re.compile(
    rb""":[ "'\\\]]{0,40}+(?=[%b\d][%b\d][%b])(?:rts ?:|)(?:(?:\d\d?|%b)_|)(%b)(?!(?<=gis)[^?&;])"""
    % (
        *("".join(sorted(set(letters))).encode() for letters in zip(*_ENDINGS, strict=True)),
        *map(_backwards, (_SUFFIXES, _WORDS)),
    )
)
#: The rest of a name, read backwards, up to an escape such as that for a line's end.
_HEAD_BACKWARDS = re.compile(rb"[\w.-]*?(?=[nrt]\\|[^\w.-]|\Z)")
_OPENING = re.compile(
    rb"""[=:>, ](?:[=>]|(?<=[A-Z]:)-)?(?: |\\+t){0,40}+(?:(?:Basic|Token|token) )?(?:b?(\\*+)(["'`]))?(?:Basic )?"""
)
#: The mark after a variable's name, as `.env` writes it. Such a name may have its telling word anywhere.
_VARIABLE_MARK = re.compile(rb"=(?<=[A-Z\d][A-Z\d]=)(?=[^\s=]{8})")
_VARIABLE = re.compile(rb"[A-Z][A-Z\d_]*+\Z")
_TELLING_WORD = re.compile(
    rb"(?<![A-Z])(?:(%b|PW|(?:DB|PG|SQL|SMTP|ADMIN|ROOT)PASS)|%b|APIKEY)S?(?![A-Z])"
    % tuple("|".join(names).upper().encode() for names in (PASSWORD_NAMES, SECRET_NAMES))
)
#: After the telling word, these say that a variable only describes a secret.
_ABOUT_SECRET = re.compile(
    rb"_(?:ID|NAME|FILE|PATH|DIR|UR[LI]|ARN|HOST|DOMAIN|USER(?:NAME)?|EMAIL|PUBLIC|FINGERPRINT|SHA\d*|ALGORITHM|TYPE"
    rb"|HEADER|PREFIX|REGEXP?|PATTERN|VERSION|AUDIENCE|ISSUER|HASHERS?|METHOD)S?(?![A-Z])"
)
#: A line of a file that sets a variable, up to its mark, and then a bare value with a quote amid it.
_LINE_START = re.compile(rb'(?:(?<!\\)(?:\\[nt]|")|\xe2\x86\x92)(?:export )?[A-Z\d_]+\Z')
_AROUND_QUOTE = re.compile(
    rb"""(?:[^\s"'`\\]|\\\\){1,128}+(?:(?:['`]|\\")(?![>|;,)])(?:[^\s"'`\\]|\\\\){1,128}+){1,8}+(?=\\[nr]|")"""
)
#: A command's option, up to the space before its value, or up to the comma in a list of arguments.
_OPTION = re.compile(
    rb"""--(?=[a-z])(?!no-|ask-|prompt-)(?:[a-z\d]{1,20}+[-_.]){0,6}(?:api)?((%b)|%b)"""
    rb"""(?:(?= {1,40}+[^-=:>])|\\*+["'](?=, ?\\*+["'][^-]))"""
    % tuple("|".join(names).encode() for names in (PASSWORD_NAMES, SECRET_NAMES))
)
_LONGEST_OPTION = 256
#: What mostly follows a name such as `key` in code: a line's end, a call or a short word. It spares a closer look.
_PLAIN_CODE = re.compile(
    rb"(?<![A-Z\d])[=:]=? ?(?!Basic |[Tt]oken )"
    rb"""(?:\\n|[\w.]*+[(\[]|[\w.]{2,11}+(?:\\[n"]|[ ,)\]}`])|\\"\w{0,11}+\\"|'\w{0,11}+')"""
)
_BARE = re.compile(rb"""(?:[^\s"'`\\]|\\\\(?![nrtu"\\])){1,%d}+(?![\x80-\xbf])""" % _MAX_VALUE)
_QUOTED = re.compile(rb"""(\\*+)(["'`])|\\++[nr]""")
_END_IN_TEXT = re.compile(rb"[&;,<)}\]]")
#: Many things are called a key or a token. These names say that one is a credential, or that it is none.
_CREDENTIAL_KEY = re.compile(
    rb"(?:api|access|secret|private|signing|encryption|master|license|account|auth|client|app|admin|subscription)"
    rb"[_.-]?\Z"
)
_NO_CREDENTIAL = re.compile(
    rb"(?:public|publishable|pub|site|cache|idempotency|partition|primary|foreign|sort|gpg|page|next|continuation"
    rb"|cursor|sync|cancel|cancellation|resume|eos|bos|pad|unk)[_.-]?\Z"
)
_CODE = re.compile(rb"[(\[{<]|\|\||&&|\A[*&!@$-]+[a-z_]+\d?\Z|\A[A-Za-z_]\w*(?:(?:\??\.|->|::)[A-Za-z_]\w*)+[.:!]?\Z")
_PATH = re.compile(rb"\A/[a-z]+/[\w./-]*\Z|\A(?:~|\.\.?)/|://|\A[A-Z]:\\|\Aarn:|\A[a-z]+(?:\.[a-z]+)+/")
_CALL = re.compile(rb"[A-Za-z_][a-z_.]*[(\[](?:.*[()\[\]])?")


def find_assignments(data: bytes, start: int, end: int, step: Callable[[], None]) -> Iterator[Finding]:
    """The secrets whose assignment's mark lies in this range of some JSON. `step` is called for each candidate."""
    backwards = bytearray(memoryview(data)[max(start - 128, 0) : end]).translate(_FOLD)
    backwards.reverse()  # faster than a slice
    last = min(end, len(data))
    for found in _NAME_BACKWARDS.finditer(backwards):
        mark, word = last - found.start() - 1, last - found.end()
        step()
        if mark < start:
            continue
        if (name := found[1][::-1].decode()) in _FIXED_FORMS:
            kind, pattern = _FIXED_FORMS[name]
            if (value := pattern.match(data, mark)) and not is_made_up(value[1][:64]):
                yield Finding(*value.span(1), kind)
        elif name in PASSWORD_NAMES or not _PLAIN_CODE.match(data, mark):
            yield from _read(data, word, mark, is_password=name in PASSWORD_NAMES)
    for found in _VARIABLE_MARK.finditer(data, start, end + 8):
        step()
        yield from _read_variable(data, found.start())
    for found in _OPTION.finditer(data, start, end + _LONGEST_OPTION):
        step()
        yield from _read(data, found.start(1), found.end(), is_password=bool(found[2]))


def _read_variable(data: bytes, mark: int) -> Iterator[Finding]:
    """Reads a name such as TOKEN_GITHUB or DB_PW. It says less than one that ends in its word, so it needs more."""
    if not (name := _VARIABLE.search(data, max(mark - 64, 0), mark)):
        return
    words = list(_TELLING_WORD.finditer(data, name.start(), mark))
    if words and not _ABOUT_SECRET.search(data, words[-1].end(), mark):
        word = words[-1]
        if word[0].decode().lower() not in (*PASSWORD_NAMES, *SECRET_NAMES) or word.end() < mark:
            yield from _read(data, word.start(), mark, is_password=bool(word[1]), is_plain=False)


def _read(data: bytes, word: int, mark: int, is_password: bool, is_plain: bool = True) -> Iterator[Finding]:
    """`word` is where the name's telling word begins, and `mark` where the assignment's mark is.

    With `is_plain`, the name ends in that word, so a variable's value need not look random.
    """
    opening = _OPENING.match(data, mark)
    assert opening is not None
    if not (span := _value_at(data, opening, is_field=data[mark - 1] == 0x22 and data[mark - 2] != 0x5C)):
        return
    (start, end), tail, is_bare = span, data[word:mark], not opening[2]
    is_variable = tail.isupper() and data[mark] == 0x3D and tail.replace(b"_", b"").isalnum()
    if is_bare and not is_variable and (stop := _END_IN_TEXT.search(data, start, end)):
        if not (stop[0] == b"&" and 0x20 in (data[mark - 1], data[mark + 1])):
            end = stop.start()
    elif is_bare and (whole := _AROUND_QUOTE.match(data, start)) and _LINE_START.search(data, max(mark - 80, 0), mark):
        end = whole.end()
    elif is_bare and data[end - 1] in b",;":
        end -= 1
    value = data[start:end]
    least = MIN_LENGTH if is_password else _MIN_NAMED_SECRET if tail[:6].lower() == b"secret" else _MIN_SECRET
    if len(value) < least or (is_bare and _is_code(value, is_variable)):
        return
    head = _HEAD_BACKWARDS.match(data[max(word - 48, 0) : word][::-1])
    if not (head and _is_secret_name(head[0][::-1], tail)) or is_made_up(value) or _PATH.search(value):
        return
    is_chosen = is_plain and is_variable and tail.startswith(b"SECRET") and not value.isupper()
    if _is_password(value, is_variable and is_plain) if is_password else is_chosen or _is_random(value):
        yield from pieces(data, start, end, PASSWORD if is_password else NAMED_SECRET)


def _value_at(data: bytes, opening: re.Match[bytes], is_field: bool) -> tuple[int, int] | None:
    """The range of the value. With `is_field`, the name is a field of the JSON itself, and not text in a string."""
    start, escapes, quote = opening.end(), opening[1], opening[2]
    if is_field != (quote == b'"' and not escapes):  # a number, or the end of the string that holds the name
        return None
    if not quote:
        return bare.span() if (bare := _BARE.match(data, start)) else None
    for stop in _QUOTED.finditer(data, start, start + _MAX_VALUE):
        if stop[2] == quote and len(stop[1]) <= len(escapes):
            return start, stop.start()
        if not stop[2] or (stop[2] == b'"' and len(stop[1]) % 2 == 0):
            break
    return None


def _is_secret_name(head: bytes, tail: bytes) -> bool:
    """`tail` begins with the telling word, and `head` is the part of the name before that."""
    word, lower = tail.lower(), head.lower()
    if _NO_CREDENTIAL.search(lower):
        return False
    if word.startswith(b"key"):
        return bool(_CREDENTIAL_KEY.search(lower)) or (head.endswith(b"_") and head.isupper())
    is_joined = head[-1:].isalpha() and not (head[-1:].islower() and tail[:1].isupper())
    return not is_joined or word.startswith((b"passw", b"secret", b"token"))  # not bypass, oauth or OLDPWD


def _is_code(value: bytes, is_variable: bool) -> bool:
    """Whether a value without quotes is an expression or a name."""
    if is_variable:
        return bool(_CALL.fullmatch(value))
    if _CODE.search(value):
        return True
    return is_wordy(value) and (bool(OWN_NAME.search(value)) or b"_" in value or not value[-1:].isdigit())


def _is_password(value: bytes, is_variable: bool) -> bool:
    if is_variable:
        return not names_a_secret(value)
    has_mixture = re.search(rb"[A-Za-z]", value) and re.search(rb"[\d!@#$%^&*+=?]", value)
    is_unusual = bool(has_mixture) or (
        len(value) >= _MIN_NAMED_SECRET and _has_both_cases(value) and not is_wordy(value)
    )
    return len(value) >= _MIN_PASSWORD and b" " not in value and is_unusual and _is_mostly_ascii(value)


def _is_random(value: bytes) -> bool:
    is_mixed = re.search(rb"\d", value) or _has_both_cases(value)
    return value.isascii() and b" " not in value and bool(is_mixed) and not is_wordy(value)


def _has_both_cases(value: bytes) -> bool:
    return value not in (value.lower(), value.upper())


def _is_mostly_ascii(value: bytes) -> bool:
    return 3 * sum(byte > 127 for byte in value) <= len(value)

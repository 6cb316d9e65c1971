"""Masks the secrets in what one request sends out, or refuses to send it."""

import binascii
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from gateway.dialects.wire import decode, decode_leniently, encode
from gateway.guard.places import Place, spell
from gateway.guard.scanner import Scanner, Secret
from gateway.guard.stand_ins import Restorer
from gateway.guard.state import GuardState
from gateway.guard.stretches import Cutter
from gateway.guard.text_files import HEAD, encoding_of, read_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import Withheld
from gateway.settings.guard import GuardSettings, Mode

#: A range of some bytes, and what takes its place.
_Edit = tuple[int, int, bytes]


class SecretFound(Withheld):
    """The refusal of a request that holds a secret. It names the kind and the place, and never the secret."""

    def __init__(self, place: str, kind: str, value: bytes) -> None:
        why = f"holds a secret ({kind}), which the gateway's secret guard does not let out. Remove it, and try again."
        super().__init__(place, why, "secret_in_prompt")
        self.headers["x-should-retry"] = "false"
        self.secret_kind, self.value = kind, value


class Guard:
    """The secret guard for one request, with all the calls that are made for it. It holds the secrets that they held.

    `owner` is the id of the request's key. For `trusts_signed`, see `Scanner.scan`. The worker remembers what it has
    searched, in up to `memo_bytes` of memory for all keys.
    """

    def __init__(
        self,
        settings: GuardSettings,
        guard_state: GuardState,
        owner: str,
        pause: Callable[[], None] = lambda: None,
        trusts_signed: bool = False,
        memo_bytes: int = 0,
    ) -> None:
        #: The secrets by their stand-ins.
        self.held: dict[str, str] = {}
        self.restorer = Restorer(self.held, self._note_restored)
        self._scanner = Scanner(settings, pause, Cutter(guard_state.searched, owner, memo_bytes))
        self._ignored = settings.ignore
        self._state = guard_state
        self._owner = owner
        self._trusts_signed = trusts_signed
        self._remembered: Mapping[bytes, str] | None = None
        #: The kind of each secret that was met, and those of them that count as a secret of their own.
        self._kinds: dict[bytes, str] = {}
        self._counted: set[bytes] = set()

    def report(self, degradations: Degradations) -> None:
        """Notes how many different secrets of each kind have been masked."""
        for kind, count in sorted(Counter(self._kinds[value] for value in self._counted).items()):
            degradations.mask(kind, count)

    def kind_of(self, secret: str) -> str:
        """The kind of a secret that it holds."""
        return self._kinds.get(secret.encode(), "")

    def protect(self, data: bytes, mode: Mode, intended: bytes = b"") -> bytes:
        """A body that the gateway encoded, as it may leave. Under `block` it raises SecretFound in place of masking.

        `intended` holds what the settings themselves put into the body.
        """
        known = self._known()
        scan = self._scanner.scan(data, known, self._trusts_signed)
        secrets = [one for one in scan.secrets if one.value not in intended]
        edits = [(one.start, one.end, self._stand_in(one, mode)) for one in secrets]
        edits += [edit for file in scan.files if (edit := self._protect_file(data, file, mode))]
        return _apply(data, sorted(edits))

    def protect_request(self, data: bytes, mode: Mode, client_body: bytes, intended: bytes) -> bytes:
        """As `protect`. A refusal names the place in the client's own body, which a converted one need not resemble."""
        try:
            return self.protect(data, mode, intended)
        except SecretFound as found:
            raise self._locate(found, client_body) from None

    def protect_text(self, text: str, mode: Mode, place: str) -> str:
        """As `protect`, for one text. `place` is its name in a refusal."""
        try:
            masked: str = decode(self.protect(encode(text), mode))
        except SecretFound as found:
            raise SecretFound(place, found.secret_kind, found.value) from None
        return masked

    def blank_out(self, content: bytes, encoding: str, mode: Mode, place: str) -> bytes:
        """A piece of an uploaded text file, of the same length, with asterisks for its secrets."""
        text, exact = read_text(content, encoding)
        data, edits = encode(text), []
        for one in self._scanner.scan(data, self._known()).secrets:
            if mode == "block":
                raise SecretFound(place, one.kind, one.value)
            self._note(one)
            size = len(decode(b'"%b"' % data[one.start : one.end]).encode(exact)) // len("*".encode(exact))
            edits.append((one.start, one.end, b"*" * size))
        return str(decode(_apply(data, edits))).encode(exact) if edits else content

    def _locate(self, found: SecretFound, client_body: bytes) -> SecretFound:
        data = encode(decode_leniently(client_body)) if client_body else b"{}"
        scan = self._scanner.scan(data, {found.value: found.secret_kind})
        places = [one.place for one in scan.secrets if one.value == found.value]
        places = places or [file for file in scan.files if found.value in encode((_text_in(data, file) or ("",))[0])]
        where = spell(places[0].path) if places else "a document, summary or search result of this conversation"
        return SecretFound(where, found.secret_kind, found.value)

    def _known(self) -> Mapping[bytes, str]:
        if self._remembered is None:
            self._remembered, is_complete = self._state.remembered(self._owner)
            self._trusts_signed &= is_complete  # or a restored secret could pass for the model's invention
            if self._ignored:
                self._remembered = {one: kind for one, kind in self._remembered.items() if kind not in self._ignored}
        return self._remembered

    def _note(self, secret: Secret) -> None:
        self._kinds.setdefault(secret.value, secret.kind)
        if not secret.continues:
            self._counted.add(secret.value)

    def _stand_in(self, secret: Secret, mode: Mode) -> bytes:
        if mode == "block":
            raise SecretFound(spell(secret.place.path), secret.kind, secret.value)
        self._note(secret)
        stand_in = self._state.stand_in(self._owner, secret.value)
        self.held[stand_in] = secret.value.decode(errors="replace")
        return stand_in.encode()

    def _protect_file(self, data: bytes, file: Place, mode: Mode) -> _Edit | None:
        if (found := _text_in(data, file)) is None:
            return None
        text, encoding, start = found
        masked = self.protect_text(text, mode, spell(file.path))
        return None if masked == text else (start, file.end, b64encode(masked.encode(encoding)))

    def _note_restored(self, stand_ins: Iterable[str]) -> None:
        self._state.remember(self._owner, {self.held[one]: self.kind_of(self.held[one]) for one in stand_ins})


def _text_in(data: bytes, file: Place) -> tuple[str, str, int] | None:
    """The text of a file in base64, its encoding, and where its base64 begins. None for any other file."""
    start = data.index(b",", file.start) + 1 if data.startswith(b"data:", file.start) else file.start

    def content(end: int, is_whole: bool) -> bytes:
        letters = data[start:end].replace(b"\\n", b"").replace(b"\\r", b"")
        return b64decode(letters + b"==" if is_whole else letters[: len(letters) // 4 * 4], b"-_")

    try:
        if not (encoding := encoding_of(content(min(start + HEAD, file.end), is_whole=False))):
            return None
        return *read_text(content(file.end, is_whole=True), encoding), start
    except binascii.Error:
        return None


def _apply(data: bytes, edits: list[_Edit]) -> bytes:
    parts, view, at = list[bytes | memoryview](), memoryview(data), 0
    for start, end, replacement in edits:
        parts += [view[at:start], replacement]
        at = end
    return b"".join([*parts, view[at:]]) if edits else data

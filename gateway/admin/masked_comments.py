"""Hides the comments of a settings document, since a password in one can't be told from other words."""

import hmac
import re
from collections.abc import Callable
from functools import cache

from gateway.admin.errors import HostOnly
from gateway.settings.home import Home
from gateway.settings.key_derivation import derive_key
from gateway.settings.secrets import VARIABLE, Secrets
from gateway.store.errors import StoreError
from gateway.text import msg

#: In valid TOML: a string of any of the four kinds, or a run of comments.
_STRING_OR_COMMENTS = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"'''
    r"""|'''.*?'{3,5}|'[^']*'"""
    r"|(?P<comments>#[^\n]*(?:\n[ \t]*#[^\n]*)*)",
    re.DOTALL,
)
_MASK = re.compile(r"# \(hidden comment [0-9a-f]{8}\)")


def hide_comments(text: str, home: Home) -> str:
    """Returns a valid document with one mask for each run of comments."""
    return _replace_comments(text, _masker(home))


def has_hidden_comments(text: str) -> bool:
    return bool(_MASK.search(text))


def restore_comments(text: str, present: str, home: Home) -> str:
    """Puts the present document's comments in the place of their masks. A mask whose comment is gone is dropped."""
    mask_of = _masker(home)
    by_mask = {mask_of(run): run for found in _STRING_OR_COMMENTS.finditer(present) if (run := found["comments"])}
    return _replace_comments(text, lambda run: _MASK.sub(lambda mask: by_mask.get(mask[0], ""), run))


def _replace_comments(text: str, replace: Callable[[str], str]) -> str:
    return _STRING_OR_COMMENTS.sub(lambda found: replace(found[0]) if found["comments"] else found[0], text)


def _masker(home: Home) -> Callable[[str], str]:
    """A mask is a keyed digest, so it finds its comment after other edits, and confirms no guess."""

    @cache
    def key() -> bytes:
        try:
            secret = Secrets(home).installation_secret()
        except StoreError:
            raise HostOnly(msg("comments_need_secret", variable=VARIABLE)) from None
        return derive_key(secret, b"gatewayctl comments")

    return lambda run: f"# (hidden comment {hmac.digest(key(), run.encode(), 'sha256').hex()[:8]})"

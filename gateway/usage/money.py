"""Exact amounts of US dollars, and the pairs of whole numbers in which the store adds them up.

One 64-bit number that is fine enough for a single token would overflow at nine million dollars. So an amount is kept
as thousandths of a dollar, and the rest in millionths of a millionth.
"""

from decimal import Decimal
from typing import Any

import msgspec

ZERO = Decimal(0)
#: Only nonsense from a provider comes to more for one request, and a few such amounts could overflow a sum.
MAX_AMOUNT = Decimal(10**9)

_PICO = Decimal("1e-12")
_PICOS_PER_MILLI = 10**9

_encode = msgspec.json.Encoder(decimal_format="number").encode


def from_millionths(amount: Decimal) -> Decimal:
    """Exact for any price per million tokens with up to six decimals."""
    return amount.scaleb(-6).quantize(_PICO)


def rounded(amount: Decimal) -> Decimal:
    """The amount with the twelve decimals that the store keeps."""
    return amount.quantize(_PICO)


def split(amount: Decimal) -> tuple[int, int]:
    return divmod(int(amount.scaleb(12)), _PICOS_PER_MILLI)


def join(milli: int, pico: int) -> Decimal:
    return Decimal(milli * _PICOS_PER_MILLI + pico).scaleb(-12)


def trimmed(amount: Decimal) -> Decimal:
    """The same amount with no zeros at the end of its fraction."""
    return Decimal(f"{amount.normalize():f}")


def plain(value: object) -> Any:
    """The value in JSON's own types, with amounts as numbers."""
    return msgspec.json.decode(_encode(value))

"""Numbers as people write them: grouped, with either decimal mark, a currency or a percent sign."""

import re
from functools import lru_cache
from typing import NamedTuple

# Full-width ASCII, the true minus sign, and the spaces and apostrophes that group digits.
_PLAIN_FORMS = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), ord(" "))
    | {ord("−"): ord("-"), ord("’"): ord("'")}
    | dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\ufeff"))
)
_CURRENCY = (
    r"[A-Z]{0,2}[$¢£¥\u20a0-\u20bf￥元円]|kr\.?|zł|Kč|Fr\.|Rs\.?"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
)
_AMOUNT = re.compile(
    rf"(?P<sign>[-+(]?) *(?P<before>{_CURRENCY})? *(?P<inner>[-+(]?) *"
    r"(?P<digits>[.,]?\d[\d.,' ]*?(?:[eE][-+]?\d+)?|-)(?:[.,]-)?"
    rf" *(?P<percent>%)? *(?P<after>{_CURRENCY})? *(?P<close>\)?)"
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    ".": re.compile(
        rf"(?:\d+\.?\d*|\.\d+){_EXPONENT}"
        r"|(?:[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d+)?"
    ),
    ",": re.compile(rf"(?:\d+(?:,\d+)?|,\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:[.' ]\d{{3}})+(?:,\d+)?"),
}
_LONGEST = 64


class Numeral(NamedTuple):
    """A cell's value under each decimal mark, None where it cannot be read that way."""

    point: float | None
    comma: float | None
    currency: str


@lru_cache(maxsize=65536)
def parse(text: str) -> Numeral | None:
    """The readings of `text`, or None if it is no number under either mark."""
    text = " ".join(text.translate(_PLAIN_FORMS).split())
    found = _AMOUNT.fullmatch(text) if len(text) <= _LONGEST else None
    if found is None:
        return None
    signs = found["sign"] + found["inner"]
    currency = found["before"] or found["after"] or ""
    if len(signs) > 1 or (signs == "(") != bool(found["close"]):
        return None
    if found["digits"] == "-":  # an accountant's zero
        return Numeral(0.0, 0.0, currency) if currency else None
    divisor = (-1 if signs in ("-", "(") else 1) * (100 if found["percent"] else 1)
    point, comma = (_value(found["digits"], mark, divisor) for mark in ".,")
    return None if point is None and comma is None else Numeral(point, comma, currency)


def _value(digits: str, mark: str, divisor: int) -> float | None:
    if not _FORMS[mark].fullmatch(digits):
        return None
    grouping = "' ," if mark == "." else "' ."
    return float(digits.translate(dict.fromkeys(map(ord, grouping))).replace(",", ".")) / divisor

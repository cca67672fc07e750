"""Names as people type them, and the words that give a row or column a role."""

import re
import unicodedata
from functools import lru_cache

FORMULA_STARTS = ("=", "+", "-", "@")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))

_ROLES = {
    "buyer": "buyer name agent bidder person people heir user player advertiser customer "
    "participant respondent student member tenant who",
    "good": "good item product resource object asset",
    "value": "value valuation utility bid score rating worth",
    "budget": "budget",
    "supply": "supply supplies quantity quantities qty capacity stock",
    "total": "total sum subtotal summe gesamt somme totale totaal suma average mean avg",
    "id": "id uid index no nr row",
    "remark": "note remark comment description",
    "unit": "unit",
}
#: Headings that may mean a budget, but may as well name a good.
BUDGET_LIKE = re.compile(r"(?i)budget|^(?:money|income|wealth|endowment|entitlement|weight)s?\b")
_ROLE_OF = {
    word + plural: role
    for role, words in _ROLES.items()
    for word in words.split()
    for plural in ("", "s")
}
# These leave the next word's role as it is, unlike "travel" in "travel budget".
_SCOPES = ("total", "available", "initial", "max", "daily", "weekly", "monthly", "annual", "row")
_QUALIFIER = re.compile(r"\(.*?\)|\[.*?\]|\b(?:in )?(?:usd|eur|gbp|chf|euros?|dollars?)\b")


def clean(cell: object) -> str:
    """A cell as a name: composed accents, single spaces, and 7 rather than 7.0."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def fold(cell: object) -> str:
    """The form in which two spellings of one name are equal."""
    name = unicodedata.normalize("NFKC", clean(cell)).casefold()
    return name.rstrip(".") or name


def skeleton(name: str) -> str:
    """A name without its accents, punctuation and spaces."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())) or name


@lru_cache(maxsize=4096)
def role(name: str) -> str | None:
    """What a heading such as ``Budget ($)``, ``item_id`` or ``Grand total:`` announces."""
    name = fold(name)
    if name.startswith(FORMULA_STARTS):  # =SUM(A1) is a name, not a heading of totals
        return None
    if name == "#" or name.startswith("unnamed: "):
        return "id"
    words = re.findall(r"[^\W_]+", _QUALIFIER.sub(" ", name.replace("_", " ")))
    if len(words) == 1:
        joined = words[0].removesuffix("id").removesuffix("name")
        return _ROLE_OF.get(words[0]) or _side(joined)
    if len(words) == 2:
        first, last = words
        if last in ("id", "name", "no", "number"):
            return _side(first) or {"id": "id", "name": "buyer"}.get(last)
        if first in _SCOPES and _ROLE_OF.get(last) in ("budget", "supply", "total"):
            return _ROLE_OF[last]
        if "total" in words:
            return "total"
    return None


def _side(word: str) -> str | None:
    found = _ROLE_OF.get(word)
    return found if found in ("buyer", "good") else None

"""Names as people type them, and the words that give a row or column a role."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

FORMULA_STARTS = ("=", "+", "-", "@")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))

_ROLES = {
    "buyer": "buyer name agent bidder person people heir user player advertiser customer "
    "participant respondent student member tenant who reviewer voter rater",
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
LIMIT_LIKE = re.compile(r"(?i)max[-_ ](?:each|total|utility)|reserves?|reserve[-_ ]prices?")
#: Every folded name with the role of a total, a budget or a supply has one of these in it.
AMOUNT_WORDS = ("budget", "supply", *_ROLES["total"].split())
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


def clean_all(cells: Sequence[Any]) -> list[str]:
    """`clean` of each cell, many times faster where all are whole numbers or clean already."""
    kinds = set(map(type, cells))
    if kinds == {int}:
        return list(map(str, cells))
    whole = f" {' '.join(cells)} " if kinds == {str} else "\0"
    if whole.isprintable() and "  " not in whole and unicodedata.is_normalized("NFC", whole):
        return list(cells)
    return list(map(clean, cells))


def fold_all(names: list[str]) -> list[str]:
    """`fold` of each clean name, many times faster."""
    spelt = "\n".join(names)
    whole = unicodedata.normalize("NFKC", spelt).casefold()
    folded = names if whole == spelt else whole.split("\n")
    return [name.rstrip(".") or name for name in folded] if "." in whole else folded


def skeleton(name: str) -> str:
    """A name without its accents, punctuation and spaces."""
    return skeletons([name.replace("\n", " ")])[0]


def skeletons(names: list[str]) -> list[str]:
    """`skeleton` of each name of one line, many times faster."""
    whole = unicodedata.normalize("NFKD", "\n".join(names)).casefold()
    bare = whole.translate({ord(c): None for c in set(whole) if not c.isalnum() and c != "\n"})
    return [letters or name for letters, name in zip(bare.split("\n"), names, strict=False)]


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
        if words == ["max", "total"]:
            return None
        if first in _SCOPES and _ROLE_OF.get(last) in ("budget", "supply", "total"):
            return _ROLE_OF[last]
        if _ROLE_OF.get(first) == _ROLE_OF.get(last) == "value":
            return "value"
        if "total" in words:
            return "total"
    return None


def _side(word: str) -> str | None:
    found = _ROLE_OF.get(word)
    return found if found in ("buyer", "good") else None

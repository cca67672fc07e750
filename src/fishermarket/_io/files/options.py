"""What the user says about a file, and what the reader says back."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any

from fishermarket._io.files.words import clean, fold

LAYOUTS = ("wide", "long", "transposed")

_REPEATABLE = ("ignore", "keep", "missing")
# A word may itself hold a comma or an equals sign.
_SCORE = re.compile(r"\s*(.+?)\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)")


@dataclass(frozen=True)
class Options:
    """The choices that settle an ambiguous table. `read` describes each."""

    layout: str | None = None
    header: int | None = None
    names: str | int | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    missing: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: Any = None
    scores: Any = None
    command_line: bool = False
    #: What the table holds, if not valuations: one of `Market`'s other arguments.
    holds: str | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: _words(getattr(self, name)) for name in _REPEATABLE})
        vars(self).update(columns=_columns(self.columns), scores=_scores(self.scores))
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"layout must be one of {', '.join(LAYOUTS)}, not {self.layout!r}")
        if self.columns and (self.layout not in (None, "long") or self.names is not None):
            raise ValueError("columns is for a long table: leave out layout and names")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]+', self.delimiter):
            raise ValueError(f"{self.delimiter!r} cannot be the delimiter")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise ValueError(f"header must be a row number, or 0 for none, not {self.header!r}")

    def say(self, option: str, *values: Any) -> str:
        """An option as the user would type it."""
        if self.command_line:
            if option == "columns":
                values = (",".join(map(str, values)),)
            return " ".join(_flag(option.replace("_", "-"), str(value)) for value in values)
        if option in _REPEATABLE:  # a keyword, unlike a flag, cannot be given twice
            values = (*getattr(self, option), *values)
        return f"{option}={values[0] if len(values) == 1 else list(values)!r}"

    def ask_scores(self, words: Iterable[str]) -> str:
        """The advice to score these words, beside those that have a score."""
        scores = {word: f"{n:g}" for word, n in (self.scores or {}).items()}
        scores |= {word: "N" for word in words if fold(word) not in scores}
        if self.command_line:
            option = self.say("scores", ",".join(f"{word}={n}" for word, n in scores.items()))
        else:
            option = "scores={" + ", ".join(f"{word!r}: {n}" for word, n in scores.items()) + "}"
        return f"{option} with a number for each N"

    def given(self) -> list[str]:
        """The names of the options that the user has set."""
        names = (item.name for item in fields(self) if item.name not in ("command_line", "holds"))
        return [name for name in names if getattr(self, name) not in (None, ())]

    @property
    def of_limits(self) -> bool:
        """Whether an empty cell is no limit, and infinity a value."""
        return self.holds in ("max_each", "max_total", "max_utility")

    @cached_property
    def ignored(self) -> dict[str, str]:
        """Each folded name, and its spelling."""
        return {fold(name): name for name in self.ignore}

    @cached_property
    def kept(self) -> frozenset[str]:
        return frozenset(map(fold, self.keep))


@dataclass
class Notes:
    """How the input was read. A caution is a judgement that the user should check."""

    facts: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    #: Every folded name that `ignore` or `keep` has matched, so that a misspelt one is caught.
    matched: set[str] = field(default_factory=set)
    #: The folded names of what `ignore` has left out, which other files may still list.
    dropped: set[str] = field(default_factory=set)

    def add(self, other: "Notes") -> None:
        self.facts += other.facts
        self.cautions += other.cautions
        self.matched |= other.matched
        self.dropped |= other.dropped


def _flag(option: str, value: str) -> str:
    joint = "=" if value.startswith("-") else " "
    if not re.fullmatch(r"-?\w+(?:,\w+)*", value, re.ASCII):
        value = "'" + value.replace("'", "'\\''") + "'"
    return f"--{option}{joint}{value}"


def _words(given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(clean, given if several else [] if given is None else [given]))


def _columns(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str):
        columns = next(csv.reader([clean(given)], skipinitialspace=True), [])
    else:
        columns = [c if isinstance(c, str) else f"column {c}" for c in _in_order(given)]
    if len(columns) != 3 or not all(columns):
        raise ValueError(f"columns must name three: the buyer, the good, the value; not {given!r}")
    return _words(columns)


def _in_order(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not isinstance(given, Mapping | set) else ()


def _scores(given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if isinstance(given, str) and not _SCORE.sub("", given):
        pairs = [(word, float(number)) for word, number in _SCORE.findall(given)]
    else:
        pairs = list(given.items()) if hasattr(given, "items") else []
    if not pairs:
        raise ValueError(f"scores must give each word a number, as in yes=2,no=0; not {given!r}")
    scores: dict[str, float] = {}
    for word, number in pairs:
        if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
            raise ValueError(f"the score of {word!r} must be a number, 0 or more, not {number!r}")
        if scores.setdefault(fold(word), float(number)) != number:
            raise ValueError(f"scores gives {word!r} two values; letter case does not count")
    return scores

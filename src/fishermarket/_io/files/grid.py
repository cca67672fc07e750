"""A rectangle of cells that remembers where each came from."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fishermarket._io.files import numerals, words
from fishermarket._io.files.options import Notes, Options
from fishermarket._io.files.source import check_cells

# BLANK holds nothing; NO_VALUE says so, as a dash does; FAULT is a number that went wrong.
BLANK, NO_VALUE, NUMBER, TEXT, FAULT = range(5)

Positions = Sequence[int] | np.ndarray

_BLOCK_ROWS = 1024
_DASH = re.compile(r":?[-–—−]+:?")
_FAULT = re.compile(
    r"[-+]?(?:nan|inf|infinity|∞)|n/?a|n\.a|<na>|null|none|true|false|tbd|\?+"
    r"|#n/a|#[a-z/0]+[!?]|##+|err:\d+"
)


class Formula(str):
    """A formula whose workbook holds no result for it."""


class Grid:
    """The rows and columns of a table that are not blank.

    Rows and columns are addressed by position here. `row_numbers` and `column_numbers`
    give the numbers that the user sees, and are for messages.
    """

    def __init__(
        self,
        name: str,
        rows: Iterable[tuple[int, Sequence[str | float]]],
        options: Options,
        notes: Notes,
        delimiter: str | None = None,
    ) -> None:
        self.name, self.options, self.notes, self.delimiter = name, options, notes, delimiter
        self.header: int | None = None
        numbers, lengths, cells = _rectangle(rows, name)
        kinds, values, self.plain = _classify(cells, frozenset(map(words.fold, options.missing)))
        used_rows, used_columns = (kinds != BLANK).any(axis=1), (kinds != BLANK).any(axis=0)
        used = np.ix_(used_rows, used_columns)
        self.cells, self.kinds, self.values = cells[used], kinds[used], values[used]
        self.plain = self.plain[used]
        self.row_numbers, self.lengths = numbers[used_rows], lengths[used_rows]
        self.column_numbers = np.flatnonzero(used_columns) + 1

    def text(self, row: int, column: int) -> str:
        return words.clean(self.cells[row, column])

    def heading(self, column: int) -> str:
        return "" if self.header is None else self.text(self.header, column)

    def role(self, row: int | None, column: int) -> str | None:
        """The role that a cell's word announces, unless the user has said to keep it as a name."""
        if row is None or self.kinds[row, column] != TEXT:
            return None
        name = self.text(row, column)
        return None if self.is_kept(name) else words.role(name)

    def is_kept(self, name: str) -> bool:
        return self._listed(name, self.options.kept)

    def is_ignored(self, name: str) -> bool:
        return self._listed(name, self.options.ignored)

    def _listed(self, name: str, listed: frozenset[str]) -> bool:
        if not listed or words.fold(name) not in listed:
            return False
        self.notes.matched.add(words.fold(name))
        return True

    def row_place(self, row: int) -> str:
        return f"row {self.row_numbers[row]}"

    def column_place(self, column: int) -> str:
        heading = self.heading(column)
        return f"column {self.column_numbers[column]}" + f" ({quote(heading)})" * bool(heading)

    def column_key(self, column: int) -> str:
        """What the user types to mean this column."""
        return self.heading(column) or f"column {self.column_numbers[column]}"

    def place(self, row: int | None = None, column: int | None = None) -> str:
        parts = [self.name]
        if row is not None:
            parts.append(self.row_place(row))
        if column is not None:
            parts.append(self.column_place(column))
        return ", ".join(parts)

    def error(self, row: int | None, column: int | None, message: str) -> ValueError:
        return ValueError(f"{self.place(row, column)}: {message}")

    def caution(self, row: int | None, column: int | None, message: str) -> None:
        self.notes.cautions.append(f"{self.place(row, column)}: {message}")

    def leave_out(self, rows: Sequence[int], why: str) -> None:
        """Say that `rows` are no part of the table."""
        if len(rows):
            start = self.text(rows[0], int(np.argmax(self.kinds[rows[0]] != BLANK)))
            more = f" and {len(rows) - 1:,} more" * (len(rows) > 1)
            self.notes.cautions.append(
                f"{self.place(rows[0])} ({quote(start)}){more}: left out as {why}"
            )


def cross(rows: Positions, columns: Positions) -> tuple[np.ndarray, np.ndarray]:
    """The index of the cells in which these rows and columns meet."""
    return np.asarray(rows, dtype=np.intp)[:, None], np.asarray(columns, dtype=np.intp)


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:39] + "…")


def _rectangle(
    rows: Iterable[tuple[int, Sequence[str | float]]], name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    numbers, lengths = [], []
    flat: list[str | float] = []
    for number, row in rows:
        if row:
            numbers.append(number)
            lengths.append(len(row))
            flat += row
            check_cells(len(flat), name)
    width = max(lengths, default=0)
    check_cells(len(lengths) * width, name)
    counts = np.array(lengths, dtype=int)
    cells = np.full((len(lengths), width), "", dtype=object)
    cells[np.arange(width) < counts[:, None]] = np.fromiter(flat, object, len(flat))
    return np.array(numbers, dtype=int), counts, cells


def _classify(
    cells: np.ndarray, missing: frozenset[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's kind, its value if Python can read it as it stands, and whether it could."""
    filled = cells != ""
    values = np.full(cells.shape, np.nan)
    for start in range(0, len(cells), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        for given, wanted, out in zip(cells[rows].T, filled[rows].T, values[rows].T, strict=True):
            out[wanted] = _as_floats(given[wanted].tolist())
    for word in missing:  # a code such as -99
        values[values == _as_float(word)] = np.nan
    plain = np.isfinite(values)
    kinds = np.where(plain, np.uint8(NUMBER), np.uint8(BLANK))
    others = ~plain & filled
    kind_of = {cell: _kind(cell, missing) for cell in set(cells[others])}
    kinds[others] = [kind_of[cell] for cell in cells[others]]
    return kinds, np.where(plain, values, np.nan), plain


def _as_floats(cells: list[Any]) -> list[float] | np.ndarray:
    """`_as_float` of each cell, quickly where all are numbers or where they repeat."""
    with suppress(TypeError, ValueError):
        if "_" not in "".join(cells):
            return np.fromiter(map(float, cells), float, len(cells))
    distinct = {cell: _as_float(cell) for cell in set(cells)}
    return [distinct[cell] for cell in cells]


def _as_float(cell: Any) -> float:
    if isinstance(cell, str) and "_" in cell:  # Python would read 1_0 as 10
        return np.nan
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _kind(cell: str | float, missing: frozenset[str]) -> int:
    text = words.fold(cell)
    if not text:
        return BLANK
    if text in missing or _DASH.fullmatch(text):
        return NO_VALUE
    if isinstance(cell, Formula | float) or _FAULT.fullmatch(text):
        return FAULT
    return NUMBER if numerals.parse(cell) else TEXT

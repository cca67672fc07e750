"""A market as a file gives it, and what the layouts share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fishermarket._io.files.grid import Grid, Positions, quote
from fishermarket._io.files.words import fold


@dataclass
class Table:
    """The arguments of `Market`. A `_from` says where in the file that amount stood."""

    valuations: Any
    buyers: Any = None
    goods: Any = None
    budgets: Any = None
    supplies: Any = None
    budgets_from: str = ""
    supplies_from: str = ""


def distinct_names(grid: Grid, cells: Iterable[tuple[int, int]], cure: str = "") -> tuple[str, ...]:
    """The names in `cells`, none of them empty or repeated."""
    seen: dict[str, tuple[int, int]] = {}
    names = []
    for row, column in cells:
        name = grid.text(row, column)
        if not name:
            raise grid.error(row, column, "the name is missing")
        first = seen.setdefault(fold(name), (row, column))
        if first != (row, column):
            other = grid.row_place(first[0]) if first[0] != row else grid.column_place(first[1])
            message = f"{quote(name)} is a duplicate of the name in {other}: rename one{cure}"
            raise grid.error(row, column, message)
        names.append(name)
    return tuple(names)


def wanted_columns(grid: Grid) -> list[int]:
    """All columns but those that the user leaves out."""
    columns = range(grid.kinds.shape[1])
    if not grid.options.ignore:
        return list(columns)
    wanted = [column for column in columns if not grid.is_ignored(grid.column_key(column))]
    if not wanted:
        raise ValueError(f"{grid.name}: every column is ignored")
    return wanted


def wanted_rows(grid: Grid, rows: np.ndarray, named_in: Iterable[int]) -> np.ndarray:
    """`rows` without those that the user leaves out, by number or by a name in these columns."""
    if not grid.options.ignore:
        return rows
    columns = list(named_in)

    def ignored(row: int) -> bool:
        names = (grid.row_place(row), *(grid.text(row, column) for column in columns))
        return any(map(grid.is_ignored, names))

    return rows[[not ignored(row) for row in rows]]


def check_lengths(grid: Grid, rows: np.ndarray, columns: Positions) -> None:
    """A short line of text has lost a cell, and nobody can tell which."""
    if grid.delimiter is None or not len(rows):
        return
    needed = grid.column_numbers[max(columns)]
    short = rows[grid.lengths[rows] < needed]
    if short.size:
        raise grid.error(
            short[0],
            None,
            f"it ends after {grid.lengths[short[0]]} of the table's {needed} columns: "
            "write every cell, the empty ones too",
        )

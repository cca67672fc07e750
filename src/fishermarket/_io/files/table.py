"""A market as a file gives it, and what the layouts share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fishermarket._io.files.grid import Grid, Positions, quote
from fishermarket._io.files.words import fold

#: The keyword of `Market` for each role.
KEYWORDS = {"budget": "budgets", "supply": "supplies"}


@dataclass
class Table:
    """The arguments of `Market`. `amounts` holds those that the file gives, by their keywords."""

    valuations: Any
    buyers: Any = None
    goods: Any = None
    amounts: dict[str, Any] = field(default_factory=dict)
    #: Where in the file each of the amounts stood.
    origins: dict[str, str] = field(default_factory=dict)

    def give(self, keyword: str, amount: Any, origin: str) -> None:
        self.amounts[keyword], self.origins[keyword] = amount, origin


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

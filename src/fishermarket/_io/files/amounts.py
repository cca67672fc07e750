"""Budgets or supplies in a table of their own, matched by name."""

from collections.abc import Sequence

import numpy as np

from fishermarket._io.files import values
from fishermarket._io.files.grid import Grid, quote
from fishermarket._io.files.header import find_body
from fishermarket._io.files.table import distinct_names
from fishermarket._io.files.wide import find_block
from fishermarket._io.files.words import fold
from fishermarket._markets.labels import listing

_SIDE = {"budget": "buyer", "supply": "good"}


def read_amounts(grid: Grid, what: str, names: Sequence[object] | None, count: int) -> np.ndarray:
    """The "budget" of each of `count` buyers, or the "supply" of each good, in their order."""
    side = _SIDE[what]
    block = find_block(grid, find_body(grid))
    headed = [column for column in block.columns if grid.role(grid.header, column) == what]
    rows, columns = block.rows, headed or block.columns
    named_in = block.names
    if named_in is None and len(block.columns) == 2 and len(rows) > 1 and columns[-1]:
        named_in, *columns = block.columns  # the names are numbers
    if len(columns) > 1 and len(rows) > 1:
        raise ValueError(f"{grid.name} has several columns of numbers: head one of them {what!r}")
    amounts = values.take(grid, rows, columns, what).ravel()
    if len(columns) == 1 and named_in is not None:
        cells = [(row, named_in) for row in rows]
    elif len(amounts) == len(columns) and grid.header is not None and not headed:
        cells = [(grid.header, column) for column in columns]
    elif names is not None:
        raise ValueError(f"{grid.name} needs a column of names, headed {side!r}, to match by")
    elif len(amounts) != count:
        raise ValueError(f"{grid.name} has {len(amounts):,} numbers for {count:,} {side}s")
    else:
        return amounts

    own = distinct_names(grid, cells)
    known = [str(name) for name in (range(1, count + 1) if names is None else names)]
    wanted = dict.fromkeys(map(fold, known))
    if len(wanted) < count:
        raise ValueError(f"{grid.name} cannot be matched: some {side}s differ only in letter case")
    position = {fold(name): i for i, name in enumerate(own)}
    missing = [name for name in known if fold(name) not in position]
    lacking = f"no {what} for {listing(missing)}"
    for name, cell in zip(own, cells, strict=True):
        if fold(name) not in wanted:
            cure = f"correct it, or pass {grid.options.say('ignore', name)}"
            also = f"; there is {lacking}" * bool(missing)
            raise grid.error(*cell, f"{quote(name)} is not one of the {side}s: {cure}{also}")
    if missing:
        raise ValueError(f"{grid.name} has {lacking}")
    return amounts[[position[name] for name in wanted]]

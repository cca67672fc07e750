"""Tables with a row per buyer and good."""

from typing import Any, NamedTuple

import numpy as np

from fishermarket._io.files import totals, values
from fishermarket._io.files.grid import BLANK, NO_VALUE, NUMBER, TEXT, Grid, cross, quote
from fishermarket._io.files.table import Table, check_lengths, wanted_columns, wanted_rows
from fishermarket._io.files.words import clean, fold, skeleton

# Valuations stay sparse above this many pairs, if at most this share of them is listed.
_SPARSE_PAIRS = 250_000
_SPARSE_SHARE = 0.25


class Columns(NamedTuple):
    buyer: int
    good: int
    value: int
    budget: int | None
    supply: int | None


def find_columns(grid: Grid, body: np.ndarray) -> Columns | None:
    """The columns of a long table, or None if the table is wide."""
    layout, say = grid.options.layout, grid.options.say
    if layout not in (None, "long"):
        return None
    columns = wanted_columns(grid)
    roles = {column: grid.role(grid.header, column) for column in columns}
    headed = {role: column for column, role in reversed(roles.items())}
    amounts = headed.get("budget"), headed.get("supply")
    rest = [column for column in columns if column not in amounts]
    numbers = np.count_nonzero(grid.kinds[body] == NUMBER, axis=0)
    worded = np.count_nonzero(grid.kinds[body] == TEXT, axis=0) > numbers
    if "buyer" in headed and "good" in headed:
        buyer, good = headed["buyer"], headed["good"]
        numeric = [c for c in rest if c not in (buyer, good) and numbers[c] and not worded[c]]
        found = [c for c in rest if roles[c] == "value"] or numeric
        if len(found) == 1 and ("value" in headed or worded[good] or _repeats(grid, body, buyer)):
            return Columns(buyer, good, found[0], *amounts)
    if len(rest) == 3:
        value = headed.get("value", next((c for c in rest[::-1] if not worded[c]), rest[2]))
        buyer, good = (column for column in rest if column != value)
        if roles[buyer] == "good" or roles[good] == "buyer":
            buyer, good = good, buyer
        named = worded[buyer] and worded[good] and numbers[value] and roles[good] != "remark"
        if layout == "long" or (named and _repeats(grid, body, buyer)):
            return Columns(buyer, good, value, *amounts)
        if named and roles[good] is None:
            raise ValueError(
                f"{grid.name} has two columns of names and one of numbers: pass "
                f"{say('layout', 'long')} if they are buyer, good and value, or "
                f"{say('layout', 'wide')} if there is one good"
            )
        if grid.header is None and _are_index_pairs(grid.values[cross(body, rest[:2])]):
            cure = f"pass {say('layout', 'long')} if the columns are buyer, good and value"
            grid.caution(None, None, f"read as three goods; {cure}")
    if layout == "long":
        raise ValueError(f"{grid.name}: a long table needs columns headed buyer, good and value")
    return None


def read_long(grid: Grid, body: np.ndarray, columns: Columns) -> Table:
    used = [column for column in columns if column is not None]
    numeric = used[2:]
    for column in wanted_columns(grid):
        stray = body[grid.kinds[body, column] == NUMBER]
        if column not in used and stray.size and not grid.heading(column):
            cure = grid.options.say("ignore", grid.column_key(column))
            message = f"there is a value here but no heading: correct the row, or pass {cure}"
            raise grid.error(stray[0], column, message)
        if column not in used:
            grid.caution(None, column, "left out, as it is no part of a long table")
    rows = wanted_rows(grid, body, columns[:2])
    values.settle(grid, rows, numeric)
    rows = _data_rows(grid, rows, columns)
    if not rows.size:
        raise ValueError(f"{grid.name} has no row with a buyer, a good and a value")
    check_lengths(grid, rows, used)
    buyers, i = _encode(grid, rows, columns.buyer)
    goods, j = _encode(grid, rows, columns.good)
    if any(map(str.isdigit, grid.heading(columns.value))) and not any(
        grid.role(grid.header, column) for column in used
    ):
        _refuse_header(grid, columns.value)
    _refuse_repeats(grid, rows, columns, i * len(goods) + j)
    listed = values.take(grid, rows, [columns.value])[:, 0]
    table = Table(_matrix(listed, i, j, (len(buyers), len(goods))), buyers, goods)
    if columns.budget is not None:
        table.budgets = _one_each(grid, rows, i, columns.budget, "budget")
        table.budgets_from = grid.column_place(columns.budget)
    if columns.supply is not None:
        table.supplies = _one_each(grid, rows, j, columns.supply, "supply")
        table.supplies_from = grid.column_place(columns.supply)
    buyer, good, value = map(grid.column_place, used[:3])
    grid.notes.facts.append(
        f"{grid.name} has a row per pair: buyers in {buyer}, goods in {good}, values in {value}"
    )
    return table


def _repeats(grid: Grid, rows: np.ndarray, column: int) -> bool:
    return len(set(grid.cells[rows, column])) < len(rows)


def _are_index_pairs(pairs: np.ndarray) -> bool:
    if len(pairs) < 6 or (pairs % 1 != 0).any():
        return False
    repeated = all(2 * len(np.unique(side)) <= len(pairs) for side in pairs.T)
    return repeated and len(np.unique(pairs, axis=0)) == len(pairs)


def _data_rows(grid: Grid, rows: np.ndarray, columns: Columns) -> np.ndarray:
    """`rows` without units, notes and totals, none of which names both a buyer and a good."""
    named = grid.kinds[cross(rows, columns[:2])] > NO_VALUE
    data, others = rows[named.all(axis=1)], rows[~named.all(axis=1)]
    notes, sums = [], []
    for row in others.tolist():
        unnamed = [column for column in columns[:2] if grid.kinds[row, column] <= NO_VALUE]
        line = grid.values[row, [columns.value]]
        if grid.kinds[row, columns.value] != NUMBER:
            notes.append(row)
        elif any(grid.role(row, column) == "total" for column in columns[:2]) or (
            len(unnamed) == 2 and totals.sums_up(line, grid.values[data, columns.value, None])
        ):
            sums.append(row)
        else:
            cure = grid.options.say("ignore", grid.row_place(row))
            raise grid.error(row, unnamed[0], f"the name is missing: fill it in, or pass {cure}")
    grid.leave_out(notes, "a note, with no value")
    grid.leave_out(sums, "totals")
    return data


def _encode(grid: Grid, rows: np.ndarray, column: int) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct names in order of appearance, and each row's index among them."""
    cells = grid.cells[rows, column].tolist()
    index: dict[str, int] = {}
    names: list[str] = []
    code, respelt = {}, []
    for cell in dict.fromkeys(cells):
        name = clean(cell)
        code[cell] = index.setdefault(fold(name), len(names))
        if code[cell] == len(names):
            names.append(name)
        elif name != names[code[cell]]:
            respelt.append(f"{quote(name)} was read as {quote(names[code[cell]])}")
    if respelt:
        grid.caution(
            None, column, respelt[0] + f", and {len(respelt) - 1:,} more" * bool(respelt[1:])
        )
    _note_lookalikes(grid, column, names)
    if grid.role(grid.header, column) is None and fold(grid.heading(column)) in index:
        _refuse_header(grid, column)
    codes = np.array([code[cell] for cell in cells], dtype=np.int64)
    _refuse_reserved(grid, rows[np.unique(codes, return_index=True)[1]], column)
    return tuple(names), codes


def _note_lookalikes(grid: Grid, column: int, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        # Numbered names, such as 1-12 and 11-2, look alike by design.
        if (first := seen.setdefault(skeleton(name), name)) != name and not name[-1].isdigit():
            grid.caution(None, column, f"{quote(first)} and {quote(name)} were read as two names")
            return


def _refuse_header(grid: Grid, column: int) -> None:
    if grid.header is not None and grid.options.header is None:
        say, number = grid.options.say, int(grid.row_numbers[grid.header])
        raise grid.error(
            grid.header,
            column,
            f"this row has no number but may be data: correct it, or pass {say('header', number)}",
        )


def _refuse_reserved(grid: Grid, rows: np.ndarray, column: int) -> None:
    """Totals, budgets and supplies that were unpivoted with the values are not valuations."""
    for row in rows:
        if (role := grid.role(row, column)) in ("total", "budget") or (
            role == "supply" and grid.text(row, column).casefold() == role
        ):
            name, say = grid.text(row, column), grid.options.say
            cure = f"pass {say('ignore', name)}" if role == "total" else f"add a {role} column"
            raise grid.error(
                row,
                column,
                f"{quote(name)} stands among the names: {cure}, "
                f"or pass {say('keep', name)} if that is really a name",
            )


def _refuse_repeats(grid: Grid, rows: np.ndarray, columns: Columns, pairs: np.ndarray) -> None:
    _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    again = np.flatnonzero(first[which] != np.arange(len(pairs)))
    if again.size:
        row, earlier = rows[again[0]], rows[first[which[again[0]]]]
        buyer, good = (quote(grid.text(row, column)) for column in columns[:2])
        raise grid.error(
            row,
            columns.value,
            f"the value of {good} to {buyer} is a duplicate of {grid.row_place(earlier)}: "
            f"remove one, or pass {grid.options.say('ignore', grid.row_place(row))}",
        )


def _matrix(listed: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple[int, int]) -> Any:
    pairs = shape[0] * shape[1]
    if pairs > _SPARSE_PAIRS and len(listed) <= _SPARSE_SHARE * pairs:
        from scipy.sparse import csr_array

        valued = listed > 0
        return csr_array((listed[valued], (i[valued], j[valued])), shape=shape)
    dense = np.zeros(shape)
    dense[i, j] = listed
    return dense


def _one_each(grid: Grid, rows: np.ndarray, codes: np.ndarray, column: int, what: str) -> Any:
    """A budget for each buyer or a supply for each good, given once or repeated unchanged."""
    given = grid.kinds[rows, column] != BLANK
    # Each name's first row with an amount, or else its first row, for `take` to complain of.
    order = np.argsort(~given, kind="stable")
    first = rows[order[np.unique(codes[order], return_index=True)[1]]]
    amounts = values.take(grid, first, [column], what)[:, 0]
    differs = values.take(grid, rows[given], [column], what)[:, 0] != amounts[codes[given]]
    if differs.any():
        at = np.flatnonzero(given)[np.argmax(differs)]
        message = f"this {what} differs from the one in {grid.row_place(first[codes[at]])}"
        raise grid.error(rows[at], column, message)
    return amounts

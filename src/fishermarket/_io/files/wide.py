"""Tables with a row per buyer and a column per good, or the other way round."""

from dataclasses import dataclass

import numpy as np

from fishermarket._io.files import ignoring, totals, values
from fishermarket._io.files.grid import BLANK, FAULT, NO_VALUE, NUMBER, TEXT, Grid, cross
from fishermarket._io.files.layout import name_columns
from fishermarket._io.files.names import split_columns
from fishermarket._io.files.table import KEYWORDS, Table, check_lengths, distinct_names
from fishermarket._io.files.words import BUDGET_LIKE, LIMIT_LIKE

_NO_LIMITS = "read as valuations; limits go in a table of their own"


@dataclass
class Block:
    """The numbers of a wide table, without its titles, remarks and rows of totals."""

    rows: np.ndarray
    columns: list[int]
    #: The column that names the rows.
    names: int | None
    #: The roles of the rows that a word such as "supply" heads.
    marked: dict[int, str]


def read_wide(grid: Grid, body: np.ndarray) -> Table:
    block = find_block(grid, body)
    transposed = _is_transposed(grid, block)
    across, down = ("supply", "budget") if transposed else ("budget", "supply")
    amount_row = _only(grid, [row for row, role in block.marked.items() if role == down], down)
    rows = block.rows[block.rows != amount_row]
    amount_column = _only(grid, _headed(grid, block.columns, across), across, is_row=False)
    columns = [column for column in block.columns if column != amount_column]
    _refuse_misplaced(grid, block, across, down)
    columns = _without_total_columns(grid, rows, columns, block.names)
    if not len(rows) or not columns:
        raise ValueError(f"{grid.name} has no valuations, only names, budgets or supplies")

    valuations = values.take(grid, rows, columns)
    down_names = across_names = None
    if block.names is not None:
        cure = ""
        if grid.kinds.shape[1] > 2 and grid.options.layout is None:
            cure = f", or if this is a long table, {name_columns(grid)}"
        down_names = distinct_names(grid, ((row, block.names) for row in rows), cure)
    if grid.header is not None:
        across_names = distinct_names(grid, ((grid.header, column) for column in columns))
    totals.check_last(grid, valuations, rows[-1], None, block.names)
    totals.check_last(grid, valuations.T, None, columns[-1], block.names)
    if transposed:
        table = Table(np.ascontiguousarray(valuations.T), across_names, down_names)
    else:
        table = Table(valuations, down_names, across_names)
    if amount_column is not None:
        amounts = values.take(grid, rows, [amount_column], across)[:, 0]
        table.give(KEYWORDS[across], amounts, grid.column_place(amount_column))
    if amount_row is not None:
        amounts = values.take(grid, [amount_row], columns, down)[0]
        table.give(KEYWORDS[down], amounts, grid.row_place(amount_row))
    _describe(grid, block, "good" if transposed else "buyer")
    return table


def find_block(grid: Grid, body: np.ndarray) -> Block:
    columns = ignoring.wanted_columns(grid)
    rows = _without_units(grid, ignoring.wanted_rows(grid, body, {}), columns)
    # A footnote must not make a column of numbers look like one of names.
    filled = (grid.kinds[cross(rows, columns)] != BLANK).sum(axis=1) > 1
    names, numeric = split_columns(grid, rows[filled] if filled.any() else rows, columns)
    # Without names, the word that heads a row stands in its first cell.
    heads = columns[0] if names is None else names
    wanted = ignoring.wanted_rows(grid, body, {"word" if names is None else "name": heads})
    rows = np.intersect1d(rows, wanted)
    rows = _without_notes(grid, rows, numeric, names)
    _check_headings(grid, rows, numeric)
    if not numeric:
        raise ValueError(f"{grid.name} has no column of numbers")
    values.settle(grid, rows, numeric)
    headed = (grid.kinds[rows, heads] == TEXT) | np.isin(rows, [row for row, _ in grid.roles])
    marked = {
        int(row): role
        for row in rows[headed]
        if (role := grid.role(row, heads)) in ("supply", "budget", "total")
    }
    rows = _without_total_rows(grid, Block(rows, numeric, names, marked), heads)
    check_lengths(grid, rows, numeric)
    return Block(rows, numeric, names, marked)


def _without_units(grid: Grid, rows: np.ndarray, columns: list[int]) -> np.ndarray:
    """Drop a row of units or dashes straight under the header."""
    if grid.header is None or len(rows) < 2:
        return rows
    kinds, below = grid.kinds[rows[0], columns], grid.kinds[cross(rows[1:], columns)]
    naming = np.flatnonzero((below == TEXT).sum(axis=0) > (below == NUMBER).sum(axis=0))
    named = any(kinds[i] == TEXT and grid.role(rows[0], columns[i]) != "unit" for i in naming)
    if named or np.isin(kinds, (NUMBER, FAULT)).any():
        return rows
    grid.leave_out(rows[:1].tolist(), "part of the header")
    return rows[1:]


def _without_notes(
    grid: Grid, rows: np.ndarray, numeric: list[int], names: int | None
) -> np.ndarray:
    """Drop footnotes and section titles, which are not buyers who value nothing."""
    kinds = grid.kinds[rows]
    has_number = (kinds[:, numeric] == NUMBER).any(axis=1)
    empty = (kinds[:, numeric] == BLANK).all(axis=1)
    alone = ((kinds != BLANK).sum(axis=1) == 1) & (kinds[:, 0] == TEXT)
    gaps = np.diff(grid.row_numbers[rows], prepend=grid.row_numbers[rows[:1]]) > 1
    trailing = np.cumsum(has_number[::-1])[::-1] == 0
    footer = np.cumsum(gaps & trailing) > 0
    notes = footer & ~(kinds[:, numeric] == FAULT).any(axis=1)
    notes &= ~np.isin(rows, [row for row, _ in grid.roles])
    if grid.delimiter is not None and grid.kinds.shape[1] > 1:
        notes |= alone & (grid.lengths[rows] == 1) & trailing
    if names is None:
        notes |= empty
    else:
        notes |= empty & (kinds[:, names] == BLANK)
        if len(numeric) > 1 and _headed(grid, numeric, "budget"):
            notes |= empty
    grid.leave_out(rows[notes].tolist(), "a note, with no values")
    if (idle := rows[empty & ~notes]).size and names is not None and not grid.options.holds:
        cure = ignoring.advice(grid, idle[:1], names=names)
        more = f", like {idle.size - 1:,} more" * (idle.size > 1)
        grid.caution(idle[0], None, f"has a name but no values{more}; {cure} leaves it out")
    return rows[~notes]


def _check_headings(grid: Grid, rows: np.ndarray, numeric: list[int]) -> None:
    if grid.header is None:
        return
    unheaded = [column for column in numeric if not grid.heading(column)]
    values.refuse_unheaded(grid, rows, unheaded, grid.kinds > NO_VALUE)
    numeric[:] = [column for column in numeric if grid.heading(column)]


def _without_total_rows(grid: Grid, block: Block, heads: int) -> np.ndarray:
    rows, columns = block.rows, block.columns
    called = [row for row, role in block.marked.items() if role == "total"]
    others = rows[~np.isin(rows, called)]
    data = rows[~np.isin(rows, list(block.marked))]

    def sums_up(row: int) -> bool:
        previous = max((other for other in called if other < row), default=-1)
        groups = (data[data != row], others[others != row], data[(previous < data) & (data < row)])
        line = grid.values[row, columns]
        return any(totals.sums_up(line, grid.values[cross(group, columns)]) for group in groups)

    if wrong := [row for row in called if not sums_up(row)]:
        raise totals.unmatched(grid, wrong, [], heads)
    if block.names is not None and len(data) > 2:
        last = int(data[-1])
        if grid.kinds[last, block.names] == BLANK and sums_up(last):
            called.append(last)
    grid.leave_out(called, "totals")
    return rows[~np.isin(rows, called)]


def _without_total_columns(
    grid: Grid, rows: np.ndarray, columns: list[int], names: int | None
) -> list[int]:
    called = _headed(grid, columns, "total")
    others = [column for column in columns if column not in called]
    parts = grid.values[cross(rows, others if called else [])].T
    if wrong := [c for c in called if not totals.sums_up(grid.values[rows, c], parts)]:
        raise totals.unmatched(grid, [], wrong, names)
    for column in called:
        grid.caution(None, column, "left out as totals")
    return others


def _headed(grid: Grid, columns: list[int], role: str) -> list[int]:
    return [column for column in columns if grid.role(grid.header, column) == role]


def _only(grid: Grid, found: list[int], what: str, is_row: bool = True) -> int | None:
    if len(found) > 1:
        place = grid.row_place if is_row else grid.column_place
        cure = ignoring.advice(grid, *((found[1:], []) if is_row else ([], found[1:])))
        raise ValueError(
            f"{grid.name}: both {place(found[0])} and {place(found[1])} give the {what}: "
            f"remove one, or pass {cure}"
        )
    return found[0] if found else None


def _supply_columns(grid: Grid, block: Block) -> list[int]:
    # "Supplies" and "Stocks" are fair names for goods.
    headed = _headed(grid, block.columns, "supply")
    return [c for c in headed if grid.heading(c).casefold() in ("supply", "quantity", "qty")]


def _is_transposed(grid: Grid, block: Block) -> bool:
    if grid.options.layout is not None:
        return grid.options.layout == "transposed"
    corner = None if block.names is None else grid.role(grid.header, block.names)
    if _headed(grid, block.columns, "budget") or "supply" in block.marked.values():
        return False
    hinted = "budget" in block.marked.values() or bool(_supply_columns(grid, block))
    if corner == "good" and not hinted:
        cure = f"pass {grid.options.say('layout', 'wide')} if they are buyers"
        grid.caution(None, block.names, f"by this heading the rows were read as goods; {cure}")
        return True
    return hinted and corner != "buyer"


def _refuse_misplaced(grid: Grid, block: Block, across: str, down: str) -> None:
    """A budget among the buyers, or a supply among the goods, is nobody's valuation."""
    say = grid.options.say
    other = say("layout", "transposed" if across == "budget" else "wide")
    rows = [row for row, role in block.marked.items() if role == across]
    columns = (
        _supply_columns(grid, block) if down == "supply" else _headed(grid, block.columns, down)
    )
    if rows or columns:
        row, column = (rows[0], None) if rows else (None, columns[0])
        name = grid.text(rows[0], block.names or 0) if rows else grid.heading(columns[0])
        raise grid.error(
            row,
            column,
            f"the {across} should be a column and the {down} a row: pass {other} if the table "
            f"runs the other way, or {say('keep', name)} if that is really a name",
        )
    for column in block.columns:
        heading = grid.heading(column)
        unclaimed = grid.role(grid.header, column) is None and not grid.is_kept(heading)
        if BUDGET_LIKE.search(heading) and unclaimed:
            grid.caution(None, column, "read as valuations; budgets are headed just 'budget'")
        elif LIMIT_LIKE.fullmatch(heading) and unclaimed:
            grid.caution(None, column, _NO_LIMITS)
    if block.names is None:
        return
    for row in block.rows:
        if LIMIT_LIKE.fullmatch(name := grid.text(row, block.names)) and not grid.is_kept(name):
            grid.caution(row, None, _NO_LIMITS)


def _describe(grid: Grid, block: Block, per: str) -> None:
    header = "no header" if grid.header is None else f"header in {grid.row_place(grid.header)}"
    names = "no names" if block.names is None else f"names in {grid.column_place(block.names)}"
    grid.notes.facts.append(f"{grid.name} has a row per {per}: {header}, {names}")
    rows = block.rows[~np.isin(block.rows, [row for row, _ in grid.roles])]
    # Without names, the position is all that identifies a buyer or a good.
    for lines, numbers, named in (
        ("rows", grid.row_numbers[rows], block.names is not None),
        ("columns", grid.column_numbers[block.columns], grid.header is not None),
    ):
        if not named and (skipped := numbers[-1] - numbers[0] + 1 - len(numbers)):
            grid.notes.facts.append(f"{lines} inside the table that are not counted: {skipped:,}")

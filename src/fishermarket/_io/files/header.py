"""Where a table starts: its header, below any title, and the rows of its body."""

import numpy as np

from fishermarket._io.files import exports, values
from fishermarket._io.files.exports import is_count
from fishermarket._io.files.grid import BLANK, NO_VALUE, NUMBER, TEXT, Grid
from fishermarket._io.files.words import fold

_SEARCHED_ROWS = 100
_HEADING_ROLES = frozenset({"buyer", "good", "value", "budget", "id"})


def find_body(grid: Grid) -> np.ndarray:
    """Set `grid.header`, and return the rows under it."""
    if not grid.kinds.size:
        raise ValueError(f"{grid.name} is empty")
    if not (grid.kinds == NUMBER).any():
        start, cure = grid.text(0, 0)[:60], _ask_scores(grid, 1)
        raise ValueError(f"{grid.name} has no rows of numbers; it starts with {start!r}{cure}")
    top = grid.header + 1 if grid.header is not None else exports.below_preamble(grid)
    if top is None:
        top = _below_header(grid)
    body = np.arange(top, len(grid.kinds))
    if not (grid.kinds[body] == NUMBER).any():
        cure = _ask_scores(grid, top)
        raise grid.error(top - 1, None, f"there are no rows of numbers under this header{cure}")
    exports.mend_header(grid, body)
    return body


def _below_header(grid: Grid) -> int:
    if chosen := grid.options.header:
        found = np.flatnonzero(grid.row_numbers == chosen)
        if not found.size:
            raise ValueError(f"{grid.name}: row {chosen} is empty and cannot be the header")
        grid.header = int(found[0])
        return grid.header + 1
    for find in (_header_of_columns, _header_of_words, _header_with_numbers):
        if chosen is None and grid.header is None:
            grid.header = find(grid)
    top = _first_full_row(grid) if grid.header is None else grid.header
    grid.leave_out(range(top), "a title above the table")
    return top + (grid.header is not None)


def _ask_scores(grid: Grid, top: int) -> str:
    # The values fill a wide table but for its names, and the last column of a long one.
    wide = len(set(grid.cells[:, 0])) == len(grid.cells) and not grid.options.columns
    cells = grid.cells[top:, 1:] if wide else grid.cells[top:, -1]
    words = values.distinct_words(cells[cells != ""])
    if not 0 < len(words) <= values.MOST_LISTED or grid.options.holds:
        return ""
    return f": if its words are values, pass {grid.options.ask_scores(words)}"


def _header_of_columns(grid: Grid) -> int | None:
    """The first row with the headings that the user has named."""
    named = {fold(key) for key in grid.options.columns or ()}
    named = {key for key in named if not key.removeprefix("column ").isdecimal()}
    rows = range(min(len(grid.cells), _SEARCHED_ROWS) if named else 0)
    return next((row for row in rows if named <= set(map(fold, grid.cells[row]))), None)


def _header_of_words(grid: Grid) -> int | None:
    """The best row of words over the columns of numbers."""
    numbers = grid.kinds == NUMBER
    last_number = np.where(numbers.any(axis=0), len(numbers) - np.argmax(numbers[::-1], axis=0), 0)
    scores: dict[int, tuple[bool, int]] = {}
    numbers_above = False
    for row in range(min(len(numbers), _SEARCHED_ROWS)):
        numeric = last_number > row + 1
        worded = np.flatnonzero(grid.kinds[row] == TEXT).tolist()
        labels = [grid.text(row, column) for column in worded if numeric[column]]
        known = len(worded) > 1 and any(grid.role(row, c) in _HEADING_ROLES for c in worded)
        count = np.count_nonzero(numbers[row])
        covers = 2 * len(labels) > np.count_nonzero(numeric) or (known and labels and not count)
        if exports.is_short_header(grid, row):
            covers, labels = True, [grid.text(row, column) for column in worded]
        # Under a row such as "Year, 2024" only a clear header counts: this may be a bad data row.
        clear = not count and (known or len(set(labels)) > 1 or _follows_gap(grid, row))
        if covers and len(labels) > count and (clear or not numbers_above):
            if count and scores:
                break
            scores[row] = (known, len({grid.text(row, column) for column in worded}))
        elif count:
            if count > 1 or (scores and _is_whole_row(grid, row, max(scores))):
                break
            numbers_above = True
    if not scores:
        return None
    *rivals, best = (row for row, score in scores.items() if score == max(scores.values()))
    if rivals and numbers[rivals[0] : best].any():
        return rivals[0]
    if rivals and not _follows_gap(grid, best):
        first, second = (int(grid.row_numbers[row]) for row in (rivals[-1], best))
        raise ValueError(
            f"{grid.name}: either row {first} or row {second} may be the header: pass "
            f"{grid.options.say('header', first)} or {grid.options.say('header', second)}"
        )
    return best


def _is_whole_row(grid: Grid, row: int, header: int) -> bool:
    """Whether a row with one number belongs under `header`, and is no detail of an export."""
    width = np.count_nonzero(grid.kinds[header])
    return bool(2 * width > grid.kinds.shape[1] or np.count_nonzero(grid.kinds[row]) > 2)


def _follows_gap(grid: Grid, row: int) -> bool:
    return row > 0 and grid.row_numbers[row] > grid.row_numbers[row - 1] + 1


def _first_full_row(grid: Grid) -> int:
    """The first row of a table that has no header of words."""
    first = int(np.argmax((grid.kinds == NUMBER).any(axis=1)))
    # Just above it, a buyer who values nothing differs from a title by having every cell.
    while first and not _follows_gap(grid, first):
        above = grid.kinds[first - 1]
        spelt_out = grid.delimiter is not None and grid.lengths[first - 1] >= grid.lengths[first]
        if np.count_nonzero(above) == 1 and not (spelt_out and grid.kinds[first, 0] == TEXT):
            break
        if np.count_nonzero(above) > 1 and (above[above != BLANK] == TEXT).all():
            break
        first -= 1
    return first


def _header_with_numbers(grid: Grid) -> int | None:
    """The first row, if its numbers are the names of goods."""
    row = int(np.argmax((grid.kinds == NUMBER).any(axis=1)))
    kinds, below = grid.kinds[row], grid.kinds[row + 1 :]
    if not below.size or (kinds[1:] <= NO_VALUE).any():
        return None
    roles = [grid.role(row, column) for column in range(len(kinds))]
    if roles[0] in ("buyer", "good", "id") or "budget" in roles[1:]:
        return row
    numbers, first_column = grid.values[row], grid.values[row + 1 :, 0]
    if kinds[0] == BLANK:
        counted = is_count(numbers[1:]) and is_count(first_column)
        return row if counted or (below[:, 0] == TEXT).all() else None
    start = int(kinds[0] == TEXT)
    numbers, following = numbers[start:], grid.values[row + 1, start:]
    if (grid.options.columns or grid.options.layout == "long") and numbers[:1].any():
        return None  # pandas numbers columns from 0
    # A ranking also holds 1, 2, 3, but then so does the next row.
    counts = len(numbers) > 2 and is_count(numbers) and not grid.options.holds
    if counts and not np.array_equal(np.sort(following), numbers):
        say, number = grid.options.say, int(grid.row_numbers[row])
        message = f"these numbers count up: pass {say('header', number)} if they name the goods"
        if len(numbers) > 4:
            raise grid.error(row, None, f"{message}, or {say('header', 0)} if they are values")
        grid.caution(row, None, f"read as a buyer, but {message}")
    return None

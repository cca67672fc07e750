"""Where a table starts: its header, below any title, and the rows of its body."""

import numpy as np

from fishermarket._io.files.grid import BLANK, NO_VALUE, NUMBER, TEXT, Grid

_SEARCHED_ROWS = 100
_HEADING_ROLES = frozenset({"buyer", "good", "value", "budget", "id"})


def find_body(grid: Grid) -> np.ndarray:
    """Set `grid.header`, and return the rows under it."""
    if not (grid.kinds == NUMBER).any():
        if not grid.kinds.size:
            raise ValueError(f"{grid.name} is empty")
        raise ValueError(
            f"{grid.name} has no rows of numbers; it starts with {grid.text(0, 0)[:60]!r}"
        )
    chosen = grid.options.header
    if chosen:
        found = np.flatnonzero(grid.row_numbers == chosen)
        if not found.size:
            raise ValueError(f"{grid.name}: row {chosen} is empty and cannot be the header")
        grid.header = int(found[0])
    elif chosen is None:
        grid.header = _header_of_words(grid)
        if grid.header is None:
            grid.header = _header_with_numbers(grid)
    top = _first_full_row(grid) if grid.header is None else grid.header
    if not chosen:
        grid.leave_out(range(top), "a title above the table")
    body = np.arange(top + (grid.header is not None), len(grid.kinds))
    if not (grid.kinds[body] == NUMBER).any():
        raise grid.error(top, None, "there are no rows of numbers under this header")
    return body


def is_count(values: np.ndarray) -> bool:
    """Whether `values` go up in ones, as the numbers of rows or columns do."""
    return len(values) > 1 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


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
    values, first_column = grid.values[row], grid.values[row + 1 :, 0]
    if kinds[0] == BLANK:
        counted = is_count(values[1:]) and is_count(first_column)
        return row if counted or (below[:, 0] == TEXT).all() else None
    start = int(kinds[0] == TEXT)
    values, following = values[start:], grid.values[row + 1, start:]
    # A ranking also holds 1, 2, 3, but then so does the next row.
    if len(values) > 2 and is_count(values) and not np.array_equal(np.sort(following), values):
        say, number = grid.options.say, int(grid.row_numbers[row])
        message = f"these numbers count up: pass {say('header', number)} if they name the goods"
        if len(values) > 4:
            raise grid.error(row, None, f"{message}, or {say('header', 0)} if they are values")
        grid.caution(row, None, f"read as a buyer, but {message}")
    return None

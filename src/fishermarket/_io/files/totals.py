"""Rows and columns of totals, which must never become a buyer or a good."""

import numpy as np

from fishermarket._io.files.grid import Grid

# Totals of rounded figures are a little off.
_ROUNDING = 0.01
# Below this many lines each way, a line can equal the sum of the others by chance.
_BEYOND_CHANCE = 3


def sums_up(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether the numbers in `line` are the sums, or else the means, of the lines in `others`."""
    known = np.isfinite(line)
    parts = others[:, known]
    with np.errstate(all="ignore"):
        sums = np.nansum(parts, axis=0)
        counts = np.maximum(np.isfinite(parts).sum(axis=0), 1)
        readings = (sums, sums / counts, sums / max(len(parts), 1))
        return any(np.allclose(line[known], value, rtol=_ROUNDING, atol=0) for value in readings)


def unmatched_total(grid: Grid, row: int | None, column: int | None, name: str) -> ValueError:
    say = grid.options.say
    return grid.error(
        row,
        column,
        f"this is called a total but is not the sum of the others: pass {say('ignore', name)} "
        f"to leave it out, or {say('keep', name)} if that is really a name",
    )


def check_last(
    grid: Grid, values: np.ndarray, row: int | None, column: int | None, name: str
) -> None:
    """Speak up if the last line of `values`, which is not called a total, looks like one."""
    last, others = values[-1], values[:-1]
    with np.errstate(over="ignore"):
        if len(others) < 2 or not np.allclose(last, others.sum(axis=0), rtol=1e-9, atol=0):
            return
    true_sums = int(np.sum(np.count_nonzero(others, axis=0) > 1))
    if not true_sums or grid.is_kept(name):
        return
    say = grid.options.say
    message = f"this is the sum of the others: pass {say('ignore', name)} if it is a total"
    if min(len(others), true_sums) >= _BEYOND_CHANCE:
        raise grid.error(row, column, f"{message}, or {say('keep', name)} if it is not")
    grid.caution(row, column, f"read as data, but {message}")

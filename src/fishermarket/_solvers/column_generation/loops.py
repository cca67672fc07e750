"""The passes of `passes.py` as loops for Numba. They round as NumPy does, so answers are equal.

Each takes rows of pairs as in a CSR matrix, then its own vectors, and then the arrays to fill.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numba import boolean, float64, int32, int64, types

from fishermarket._backends.arrays import Array
from fishermarket._backends.numba_backend import Compiled


def above(starts: Array, other: Array, values: Array, scale: Array, bar: Array, out: Array) -> None:
    for row in range(len(starts) - 1):
        for k in range(starts[row], starts[row + 1]):
            out[k] = values[k] * scale[row] > bar[other[k]]


def may_be_best(
    starts: Array, other: Array, values: Array, low: Array, high: Array, out: Array
) -> None:
    for row in range(len(starts) - 1):
        best = -np.inf
        for k in range(starts[row], starts[row + 1]):
            best = max(best, values[k] * low[other[k]])
        for k in range(starts[row], starts[row + 1]):
            out[k] = values[k] * high[other[k]] >= best


def below_top(
    starts: Array, other: Array, values: Array, shifts: Array, top: Array, out: Array
) -> None:
    for row in range(len(starts) - 1):
        best = -np.inf
        for k in range(starts[row], starts[row + 1]):
            out[k] = values[k] + shifts[other[k]]
            best = max(best, out[k])
        for k in range(starts[row], starts[row + 1]):
            out[k] -= best
        top[row] = best


@cache
def compiled(name: str, wide_indices: bool) -> Compiled:
    """The loop of this name, for indices of 64 bits or else of 32."""

    def given(kind: types.Type) -> types.Array:
        return types.Array(kind, 1, "C", readonly=True)

    floats, index = given(float64), int64 if wide_indices else int32
    loop, *own = {
        "above": (above, floats, floats, boolean[::1]),
        "may_be_best": (may_be_best, floats, floats, boolean[::1]),
        "below_top": (below_top, floats, float64[::1], float64[::1]),
    }[name]
    return Compiled(loop, [(given(int64), given(index), floats, *own)], [Path(__file__)])

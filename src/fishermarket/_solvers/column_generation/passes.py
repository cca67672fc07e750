"""Passes over a long list of pairs: in NumPy by blocks, or as loops where Numba is loaded."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fishermarket._backends import numba_backend
from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.sides import BLOCK

#: With fewer pairs, a loop would never repay even its loading.
FEWEST_COMPILED = 1_000_000


class PairRows(NamedTuple):
    """As in a CSR matrix."""

    starts: Array
    #: For each pair: its node of the other side, and its value.
    other: Array
    values: Array

    def above(self, scale: Array, bar: Array) -> Array:
        """Where a value, times its row's `scale`, exceeds its other node's `bar`."""
        out = np.empty(len(self.values), bool)
        if not self._ran_compiled("above", scale, bar, out):
            for rows, block, counts in self._blocks():
                bids = self.values[block] * scale[rows].repeat(counts)
                out[block] = bids > bar.take(self.other[block])
        return out

    def may_be_best(self, low: Array, high: Array) -> Array:
        """Where value·high reaches the row's largest value·low. No row may be empty."""
        out = np.empty(len(self.values), bool)
        if not self._ran_compiled("may_be_best", low, high, out):
            for rows, block, counts in self._blocks():
                other, values = self.other[block].astype(np.intp), self.values[block]
                best = np.maximum.reduceat(
                    values * low.take(other), self.starts[rows] - block.start
                )
                out[block] = values * high.take(other) >= best.repeat(counts)
        return out

    def below_top(self, shifts: Array) -> tuple[Array, Array]:
        """Each value + shift less its row's largest, and that largest. No row may be empty."""
        top, out = np.empty(len(self.starts) - 1), np.empty(len(self.values))
        if not self._ran_compiled("below_top", shifts, top, out):
            for rows, block, counts in self._blocks():
                shifted = shifts.take(self.other[block]) + self.values[block]
                top[rows] = np.maximum.reduceat(shifted, self.starts[rows] - block.start)
                np.subtract(shifted, top[rows].repeat(counts), out=out[block])
        return out, top

    def _blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Some rows that stay in cache, their pairs, and how many each has."""
        starts = self.starts
        firsts = np.searchsorted(starts, np.arange(0, len(self.values), BLOCK), "right") - 1
        for first, last in pairwise([*np.unique(firsts), len(starts) - 1]):
            yield (
                slice(first, last),
                slice(starts[first], starts[last]),
                np.diff(starts[first : last + 1]),
            )

    def _ran_compiled(self, name: str, *arrays: Array) -> bool:
        if len(self.values) < FEWEST_COMPILED or not numba_backend.is_loaded():
            return False
        from fishermarket._solvers.column_generation.loops import compiled

        given = self.starts.astype(np.int64, copy=False), self.other, self.values, *arrays
        compiled(name, self.other.itemsize == 8)(*map(np.ascontiguousarray, given))
        return True

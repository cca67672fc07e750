"""The pairs of a scaled program: a dense table in float32, or a list in float64."""

from typing import Any, NamedTuple, Self

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._model.layout import DenseLayout, Layout, SparseLayout
from fishermarket._program.eisenberg_gale import EisenbergGale

#: A bound on every share that no equilibrium reaches.
SLACK_BOUND = 2.0
#: A pair in a list costs as much as so many entries of the table.
LIST_COST = 8
#: A pair of no value has this for 1 / upper, and no other has more for 1 / value.
_HUGE = 1e12


class PairData(NamedTuple):
    layout: Layout
    values: Array
    per_value: Array
    per_upper: Array
    #: The flat places in the whole program, unless these are all of them.
    places: Array = None

    @classmethod
    def of(cls, program: EisenbergGale) -> Self:
        dense = isinstance(program.layout, DenseLayout)
        values = program.values.astype(np.float32 if dense else np.float64)
        upper = SLACK_BOUND if (given := program.constraints.pair_upper) is None else given
        per_upper = 1 / np.minimum(upper, SLACK_BOUND, dtype=values.dtype)
        per_upper = np.where(values > 0, per_upper, _HUGE)
        pairs = cls(program.layout, values, np.minimum(1 / values, _HUGE), per_upper)
        if dense and LIST_COST * np.count_nonzero(values) >= values.size:
            return pairs
        return pairs.at(np.flatnonzero(values))

    def at(self, places: Array) -> Self:
        """Those at these flat places, as a list."""
        layout, shape = self.layout, self.values.shape
        size = shape[1:] if isinstance(layout, DenseLayout) else layout.shape
        listed = SparseLayout(*layout.ends(places, shape), size)
        values, per_upper = (
            a.take(places).astype(float)[None] for a in (self.values, self.per_upper)
        )
        return type(self)(
            listed,
            values,
            np.minimum(1 / values, _HUGE),
            per_upper,
            places if self.places is None else self.places[places],
        )

    def matrix(self, a: Array) -> Any:
        return a[0] if isinstance(self.layout, DenseLayout) else self.layout.as_matrix(a)

    def outer(self, buyers: Array, goods: Array) -> Array:
        """The pairs' entries of the product of (n, k) and (k, m)."""
        layout = self.layout
        if isinstance(layout, DenseLayout):
            return (self.cast(buyers) @ self.cast(goods))[None]
        terms = buyers.T.take(layout.buyer, 1), goods.take(layout.good, 1)
        return np.einsum("kp,kp->p", *terms)[None]

    def cast(self, a: Array) -> Array:
        return a.astype(self.values.dtype, copy=False)

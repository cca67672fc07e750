"""One large market as a long side and a short side, whichever of buyers and goods each is."""

from typing import NamedTuple, Self

import numpy as np

from fishermarket._backends.arrays import Array, is_sparse, to_numpy
from fishermarket._ipm.control import Monitor
from fishermarket._model.batch import MarketBatch
from fishermarket._model.layout import SparseLayout

#: On the host, a pass takes about so many pairs at a time, to stay in cache.
BLOCK = 65_536
#: In ε-scaling, each level's sharpness 1/ε over the one before.
GROWTH = 4


class Pairs(NamedTuple):
    """Parallel arrays on the host."""

    long: Array
    short: Array
    values: Array

    @classmethod
    def joined(cls, *parts: "Pairs") -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def subset(self, places: Array) -> "Pairs":
        return Pairs(*(a[places] for a in self))


class Sides:
    """A chunk of one market. Vectors are on the host, and the valuations stay where they are."""

    def __init__(self, batch: MarketBatch, monitor: Monitor) -> None:
        self.batch, self.backend, self.monitor = batch, batch.backend, monitor
        self.keeps_money = batch.utility.keeps_money
        self.budgets, self.supplies = to_numpy(batch.budgets)[0], to_numpy(batch.supplies)[0]
        self.sparse = is_sparse(batch.valuations)
        #: (n, m)
        self.valuations = batch.valuations if self.sparse else batch.valuations[0, ...]
        self.shape = n, m = len(self.budgets), len(self.supplies)
        #: Whether the buyers are the long side.
        self.tall = n >= m
        self.long, self.short = self.oriented(n, m)

        #: (n,) `max_utility`, if any.
        self.caps = None if batch.max_utility is None else batch.max_utility[0] + np.zeros(n)
        self.reserves = np.zeros(m) + (0.0 if batch.reserves is None else batch.reserves[0])
        rows = batch.rows()
        #: (r, m) and (r, n)
        self.row_weights = np.reshape([row.weights[0] for row in rows], (len(rows), m))
        self.row_bounds = np.reshape([row.bound[0] for row in rows], (len(rows), n))

    def oriented(self, buyers: Array, goods: Array) -> tuple[Array, Array]:
        """The long side's and the short side's, or back again."""
        return (buyers, goods) if self.tall else (goods, buyers)

    def layout(self, pairs: Pairs) -> SparseLayout:
        return SparseLayout(*self.oriented(pairs.long, pairs.short), self.shape)

    def pairs_at(self, long: Array, short: Array) -> Pairs:
        """Some pairs of a dense market."""
        buyer, good = map(self.backend.adopt, self.oriented(long, short))
        return Pairs(long, short, to_numpy(self.valuations[buyer, good]))

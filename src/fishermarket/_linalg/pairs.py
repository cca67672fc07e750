"""The constraint matrix of `market.py` for one market that has only some pairs, on the host.

The variables are flat: one for each pair, then k runs of one for each buyer.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._linalg.bipartite import Bipartite
from fishermarket._linalg.market import LIFT
from fishermarket._linalg.support_graph import SupportGraph


class PairMatrix:
    def __init__(self, buyer: Array, good: Array, shape: tuple[int, int], G: Array) -> None:
        self.buyer, self.good, self.G, (self.buyers, self.goods) = buyer, good, G, shape
        runs = (len(G) - len(buyer)) // max(self.buyers, 1)
        self.owner = np.concatenate([buyer, np.tile(np.arange(self.buyers), runs)])

    @cached_property
    def _blocks(self) -> tuple[int, Bipartite | SupportGraph]:
        return self.blocks_for([self.G])

    def blocks_for(self, rows: Sequence[Array]) -> tuple[int, Bipartite | SupportGraph]:
        """How many pairs join a good to the buyers' `rows`, and the pattern of those.

        The seller's pairs come last and are in no such row. They would look like a hub.
        """
        runs, pairs = len(rows), len(self.good)
        used = np.flatnonzero(np.any([row[:pairs] for row in rows], axis=0))
        count = int(used[-1]) + 1 if used.size else 0
        buyer = np.concatenate([k * self.buyers + self.buyer[:count] for k in range(runs)])
        shape = runs * self.buyers, self.goods
        whole = Bipartite(buyer, np.tile(self.good[:count], runs), shape, runs=runs)
        return count, SupportGraph.if_quicker(whole)

    def _by_row(self, goods: Array, buyers: Array) -> Array:
        return np.concatenate(
            [
                np.bincount(self.good, goods[: len(self.good)], self.goods),
                np.bincount(self.owner, buyers, self.buyers),
            ]
        )

    def times(self, x: Array) -> Array:
        return self._by_row(x[0], self.G * x[0])[None]

    def totals(self, x: Array) -> Array:
        return self._by_row(x[0], x[0])[None]

    def transposed_times(self, y: Array) -> Array:
        result = self.G * y[0, self.goods :].take(self.owner)
        result[: len(self.good)] += y[0].take(self.good)
        return result[None]

    def factor(self, d: Array) -> Solver:
        joint = d[0] * self.G
        diagonal = LIFT * self._by_row(d[0], joint * self.G)
        count, blocks = self._blocks
        return blocks.factor(joint[:count], diagonal)

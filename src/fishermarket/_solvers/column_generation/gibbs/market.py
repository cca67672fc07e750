"""A market in the terms of the Gibbs matrix.

The search moves a potential φ for each node of the short side: −log price for a good, log β for a
buyer. Each node of the long side then goes to the pairs where log value + φ is largest. A node's
*amount* is its budget or its supply, and its *mass* is the money that passes through it.
"""

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._ipm.control import Monitor
from fishermarket._model.batch import MarketBatch
from fishermarket._solvers.column_generation.sides import Sides


class GibbsMarket(Sides):
    def __init__(self, batch: MarketBatch, monitor: Monitor) -> None:
        super().__init__(batch, monitor)
        # A round of proportional response finds who takes part, and the size of each price.
        totals = self._times(self.supplies)
        budgets = np.where(totals > 0, self.budgets, 0.0)
        if self.caps is not None:
            budgets = np.where(self.caps > 0, budgets, 0.0)
        self.money = float(budgets.sum())
        prices = self._times(np.where(budgets > 0, budgets / totals, 0.0), transposed=True)
        supplies = np.where(prices > 0, self.supplies, 0.0)
        #: The amounts, with 0 for whoever takes no part.
        self.long_amounts, self.short_amounts = self.oriented(budgets, supplies)
        #: Each short node's share of all the money, roughly.
        self.weights = (prices * supplies if self.tall else budgets) / self.money
        #: A first φ.
        self.rough = self.potentials(prices, totals / self.money)
        #: Whether long nodes with one pair can be pooled. Buyers cannot, if they may be sated.
        self.pools = not (self.tall and self.caps is not None)

    def potentials(self, prices: Array, rates: Array) -> Array:
        """φ at these prices, where a unit of money gives each buyer `rates` of utility."""
        rates = np.maximum(rates, 1.0) if self.keeps_money else rates
        return np.where(self.weights > 0, -np.log(prices if self.tall else rates), -np.inf)

    def degrees(self) -> Array:
        """The number of pairs of each short node of a sparse market."""
        if self.tall:
            return np.bincount(self.valuations.indices, minlength=self.short)
        return np.diff(self.valuations.indptr)

    def _times(self, vector: Array, transposed: bool = False) -> Array:
        vector = vector if self.sparse else self.backend.floats(vector)
        return to_numpy(vector @ self.valuations if transposed else self.valuations @ vector)

"""Quasilinear utility: u = Σ v·x + unspent. Its equilibrium is first-price pacing."""

import math

from fishermarket._backends.arrays import Array
from fishermarket._markets.chunk import Chunk
from fishermarket._markets.utilities.linear import Linear


class Quasilinear(Linear):
    name = "quasilinear"
    rho = None
    keeps_money = True
    limits = ("max_each", "max_total", "reserves")
    extra_names = ("pacing",)

    def extra_results(self, market: Chunk, prices: Array, allocation: Array) -> dict[str, Array]:
        if market.limited:
            beta = self.multiplier(market, super().value(market, allocation, None))
            return {"pacing": market.backend.xp.where(market.budgets > 0, beta, 1.0)}
        # Only a buyer with no money can value a free good, and that one cannot bid for it.
        priced = market.backend.xp.where(prices > 0, prices, math.inf)
        return {"pacing": 1 / self.best_rate(market, priced)}

    def idle(self, market: Chunk) -> Array:
        # Money is always of use.
        return market.budgets < 0

    def unspent(self, market: Chunk, spent: Array, idle: Array) -> Array:
        return market.backend.at_least(market.budgets - spent, 0.0)

    def value(self, market: Chunk, allocation: Array, unspent: Array) -> Array:
        return super().value(market, allocation, unspent) + unspent

    def best_rate(self, market: Chunk, prices: Array) -> Array:
        return market.backend.at_least(super().best_rate(market, prices), 1.0)


UTILITY = Quasilinear

"""The passes over all the pairs of one large market: first candidates, and pricing out.

Those over a dense market are in the array API, and run where the market lives. Only the pairs
that they choose go to the host.
"""

import math

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._ipm.control import Monitor
from fishermarket._markets.chunk import Chunk
from fishermarket._markets.linear.tables import PairTable, table_of
from fishermarket._markets.linear.working_set.pairs import GROWTH, Estimate, Pairs, thresholds

_SHARPEST = 256
#: Sweeps of row and column scaling at one sharpness, and the imbalance that ends them sooner.
_SWEEPS, _BALANCED = 8, 0.1
#: The share of a dense market's pairs at which a list of them is quicker than the table.
_FEW = 0.03
#: Ties have won when more than this share of its pairs cannot be ruled out.
_CROWD = 0.15
#: On the host, a pass takes so many entries at a time, to stay in cache.
_BLOCK = 65_536


class WholeMarket:
    """A chunk of one market. `budgets` and `supplies` are 1-D, on the host."""

    def __init__(self, market: Chunk, keeps_money: bool, monitor: Monitor) -> None:
        self.backend, self.keeps_money, self.monitor = market.backend, keeps_money, monitor
        self.budgets, self.supplies = to_numpy(market.budgets)[0], to_numpy(market.supplies)[0]
        self.shape = len(self.budgets), len(self.supplies)
        self.table, self.values = table_of(market.backend, market.valuations)

    def rough(self) -> Estimate | None:
        """The first candidates, or None if there are too many to be worth a working set."""
        if not isinstance(self.table, PairTable):
            return self._rough_dense()
        pairs = Pairs(self.table, self.values).live(self.budgets, self.supplies)
        table, v = pairs.table, pairs.values * pairs.table.of_good(self.supplies[None])
        worth = table.good_sum(v * table.of_buyer(self.budgets / table.buyer_sum(v)))[0]
        return Estimate(pairs, worth / self.supplies, 1)

    def _rough_dense(self) -> Estimate | None:
        """Scale the rows and columns of K = (value / price)^r in float32, for growing r."""
        backend, xp, (n, m) = self.backend, self.backend.xp, self.shape

        def single(a: Array) -> Array:
            return xp.astype(a, xp.float32)

        def times(columns: Array) -> Array:
            return xp.astype(K @ single(columns), xp.float64) + 1e-30

        def transposed_times(rows: Array) -> Array:
            return xp.astype(single(rows) @ K, xp.float64) + 1e-30

        def candidates(bids: Array, stride: int) -> Array:
            by_buyer, by_good = thresholds(budgets, demand)
            by_buyer = xp.where(budgets > 0, by_buyer, math.inf)[::stride, None]
            return (bids > single(by_buyer)) | (bids > single(by_good))

        K = single(self.values[0, ...])
        supplies, totals = backend.floats(self.supplies), times(backend.floats(self.supplies))
        budgets = xp.where(totals > 1e-30, backend.floats(self.budgets), 0.0)
        money = float(xp.sum(budgets))
        budgets = budgets / money
        prices = transposed_times(budgets / totals)
        listed = (prices > 1e-30) & (supplies > 0)
        worth, columns = prices * supplies + 1e-30, xp.where(listed, 1 / prices, 0.0)
        cash = xp.full_like(budgets, money if self.keeps_money else 0.0)
        rows, r, stride = 1 / (times(columns) + cash), 1, max(1, n // 64)
        while True:
            K *= single(columns)
            K *= single(rows)[:, None]
            # The addition keeps the powers from the slow subnormal numbers.
            K += 1e-9
            K *= K
            K *= K
            r, cash = r * GROWTH, (cash * rows) ** GROWTH
            # Each level moves the prices about a quarter as far as the last: the same columns.
            if r <= GROWTH:
                columns = xp.astype(listed, xp.float64)
            for sweep in range(_SWEEPS):
                self.monitor.check()
                rows = 1 / (times(columns) + cash)
                pull = transposed_times(budgets * rows)
                demand = columns * pull
                settled = xp.where(listed, (worth / pull) ** (r / (r + 1)), 0.0)
                change = xp.where(listed, xp.abs(settled / columns - 1), 0.0)
                balanced = not float(xp.max(change)) > _BALANCED
                if balanced or sweep == _SWEEPS - 1:
                    break
                columns = settled
            trend = xp.where(listed, xp.log(columns) / -r, 0.0)
            worth = worth * xp.exp(trend)
            sample = K[::stride, :] * single(columns) * single(budgets * rows)[::stride, None]
            expected = stride * int(xp.count_nonzero(candidates(sample, stride)))
            if (
                r >= _SHARPEST
                or expected < 2 * (n + m) + (_FEW if balanced else 0.8 * _CROWD) * n * m
            ):
                break
        K *= single(columns)
        K *= single(budgets * rows)[:, None]
        pairs = self._gather(candidates(K, 1))
        if pairs is None:
            return None
        return Estimate(pairs, to_numpy(worth) * money / self.supplies, r, to_numpy(trend))

    def purchases(self, allocation: Array) -> tuple[Pairs, Array] | None:
        """The live pairs on which an earlier allocation is positive, and its entries there."""
        if isinstance(self.table, PairTable):
            pairs = self._gather(self.table.entries_of(allocation) > 0)
            return None if pairs is None else (pairs, pairs.table.entries_of(allocation))
        if (pairs := self._gather(allocation > 0)) is None:
            return None
        buyer, good = map(self.backend.adopt, (pairs.table.buyer, pairs.table.good))
        return pairs, to_numpy(allocation[0, ...][buyer, good])[None]

    def best_rates(self, prices: Array, among: Pairs | None = None) -> Array:
        """(n,): the most that one unit of money gives each buyer, on all pairs or `among` some."""
        if among is None:
            rates = to_numpy(self.table.buyer_max(self._offers(prices)))[0]
        else:
            rates = among.table.buyer_max(among.values / among.table.of_good(prices[None]))[0]
        return np.maximum(rates, 1.0) if self.keeps_money else rates

    def near(self, prices: Array, rates: Array, margin: float) -> Pairs | None:
        """The live pairs that offer their buyer's rate less `margin`, unless they are a crowd."""
        return self._gather(self._exceeding(prices, rates * (1 - margin)))

    def better_than(self, prices: Array, rates: Array, slack: float) -> Pairs | None:
        """Price out: the best few pairs of each buyer to whom some offer more than `rates`."""
        found = self._listed(self._exceeding(prices, rates * (1 + slack)))
        if not found.size:
            return None
        offers = found.values * found.table.of_good(self._per_money(prices)[None])
        halfway = (found.table.buyer_max(offers) + rates) / 2
        return found.subset(np.flatnonzero(offers >= found.table.of_buyer(halfway)))

    def _exceeding(self, prices: Array, rates: Array) -> Array:
        """For each pair, whether it offers more than `rates` to a buyer who has money."""
        backend, bar = self.backend, np.where(self.budgets > 0, rates, np.inf)
        if isinstance(self.table, PairTable):
            return self._offers(prices) > bar[self.table.buyer]
        (n, m), bar = self.shape, backend.floats(bar)[:, None]
        per_money = backend.floats(self._per_money(prices))
        rows = max(1, _BLOCK // m) if backend.on_host else n
        blocks = [slice(low, min(low + rows, n)) for low in range(0, n, rows)]
        above = [self.values[0, block, :] * per_money > bar[block, :] for block in blocks]
        return backend.concat(above, 0)

    def _per_money(self, prices: Array) -> Array:
        """The units that money buys: none without supply, and very many of a free good."""
        return np.where(self.supplies > 0, 1 / np.where(prices > 0, prices, 1e-150), 0.0)

    def _offers(self, prices: Array) -> Array:
        return self.values * self.table.of_good(self.backend.floats(self._per_money(prices)[None]))

    def _gather(self, chosen: Array) -> Pairs | None:
        """The live pairs where `chosen` holds, unless they crowd a dense market."""
        xp, (n, m) = self.backend.xp, self.shape
        dense = not isinstance(self.table, PairTable)
        if dense and int(xp.count_nonzero(chosen)) > n + m + _CROWD * n * m:
            return None
        return self._listed(chosen).live(self.budgets, self.supplies)

    def _listed(self, chosen: Array) -> Pairs:
        """The pairs where `chosen` holds."""
        if isinstance(self.table, PairTable):
            return Pairs(self.table, self.values).subset(np.flatnonzero(chosen))
        places = self.backend.xp.nonzero(self.backend.xp.reshape(chosen, (-1,)))[0]
        buyer, good = places // self.shape[1], places % self.shape[1]
        values = to_numpy(self.values[0, ...][buyer, good])
        return Pairs(PairTable(to_numpy(buyer), to_numpy(good), self.shape), values[None])

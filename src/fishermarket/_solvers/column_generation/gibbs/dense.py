"""The Gibbs matrix of a dense market, in float32 and the array API, where the market lives."""

from collections.abc import Callable, Iterator

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._backends.base import Solver
from fishermarket._solvers.column_generation.draws import is_crowd, lots
from fishermarket._solvers.column_generation.gibbs.bids import FLOOR, Bids
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.shortlist import Shortlist
from fishermarket._solvers.column_generation.sides import BLOCK, GROWTH

#: A pair in a list costs as much as so many entries of the table.
_LIST_COST = 25
#: Squaring doubles float32's error too. After so much sharpening, K is made afresh.
_DRIFT = 1e6
#: A table that is still dense at this sharpness holds clusters of like buyers.
_CLUSTERED = GROWTH**7


class GibbsMatrix:
    """K has a row for each short node, so that every operation runs along the long side."""

    #: The relative error of a sum of bids.
    noise = 3e-5

    def __init__(self, market: GibbsMarket) -> None:
        self.market, self.backend, self.xp = market, market.backend, market.backend.xp
        self.amounts = self.backend.floats(market.long_amounts)
        self.nodes, self.pooled = slice(None), 0.0
        self.K = self.xp.empty(
            (market.short, market.long), dtype=self.xp.float32, device=self.backend.device
        )
        #: What K is made for, and the sharpness at which it last came from the valuations.
        self.potentials, self.top, self.r, self.fresh = market.rough, 0.0, 0.0, 0.0
        #: What a factorisation costs, in products with the Hessian.
        self.factoring = 4 + market.short // 20

    @property
    def clustered(self) -> bool:
        return self.r >= _CLUSTERED

    def _blocks(self) -> Iterator[slice]:
        long = self.market.long
        width = max(BLOCK // self.market.short, 512) if self.backend.on_host else long
        for low in range(0, long, width):
            self.market.monitor.check()
            yield slice(low, min(low + width, long))

    def _single(self, a: Array) -> Array:
        return self.xp.astype(self.backend.adopt(a), self.xp.float32)

    def rebuild(self, potentials: Array, r: float) -> Array:
        """Make K = exp(r·(log value + φ − top)), and return each long node's top."""
        if not self.r < r < _DRIFT * self.fresh:
            self._from_valuations(potentials, 1.0 if r == GROWTH else r)
        if self.r < r:
            self._sharpen(potentials, r)
        return self.top

    def _from_valuations(self, potentials: Array, r: float) -> None:
        backend, xp, market, tops = self.backend, self.xp, self.market, []
        scale = backend.floats(np.exp(potentials - potentials.max()))
        for block in self._blocks():
            if market.tall:
                offers = (market.valuations[block, :] * scale).T
            else:
                offers = market.valuations[:, block] * scale[:, None]
            if r == 1:
                # Any scale that suits float32 will do, since sharpening comes next.
                tops.append(backend.at_least(xp.ones_like(scale) @ offers, 1e-300))
            else:
                tops.append(backend.at_least(backend.max(offers, 0), 1e-300))
            offers *= 1 / tops[-1]
            if r != 1:
                # At such sharpness only offers near 1 count, whose logarithm float32 would miss.
                logs = (
                    xp.astype(offers - 1, xp.float32)
                    if r > _DRIFT / 100
                    else xp.log(xp.astype(offers, xp.float32))
                )
                offers = xp.exp(backend.at_least(r * logs, FLOOR))
            self.K[:, block] = xp.astype(offers, xp.float32, copy=False)
        self.top = xp.log(backend.concat(tops, 0)) + float(potentials.max())
        self.potentials, self.r, self.fresh = potentials, r, r

    def _sharpen(self, potentials: Array, r: float) -> None:
        """Squaring in place is much quicker than exp."""
        moves = np.nan_to_num(self.r * (potentials - self.potentials), nan=-np.inf)
        if potentials is not self.potentials:
            self.K *= self._single(np.exp(moves - moves.max()))[:, None]
        top = self.backend.at_least(self.backend.max(self.K, 0), 1e-36)
        self.K *= 1 / top
        self.top = self.top + (self.xp.log(self.backend.floats(top)) + float(moves.max())) / self.r
        while self.r < r:
            self.market.monitor.check()
            # The addition keeps the powers from the slow subnormal numbers.
            self.K += 1e-7
            self.K *= self.K
            self.K *= self.K
            self.r *= GROWTH
        self.potentials = potentials

    def to_long(self, short: Array) -> Array:
        return self.backend.floats(self._single(short) @ self.K)

    def to_short(self, long: Array) -> Array:
        return to_numpy(self.K @ self._single(long)).astype(float)

    def coupling(self, weights: Array) -> tuple[Callable[[Array], Array], Array | float]:
        """The product with K·diag(weights)·Kᵀ, and its diagonal if that matters."""
        weights = self._single(weights)
        return lambda x: to_numpy(self.K @ (weights * (self._single(x) @ self.K))), 0.0

    def factor(self, scale: Array, weights: Array, excess: Array) -> Solver:
        """Factor the Laplacian of the coupling, scaled on both sides, plus diag(excess)."""
        backend = self.backend
        xp = self.xp
        most = float(self.xp.max(weights))
        roots, gram = self._single(xp.sqrt(weights / most)), None
        width = max(4 * BLOCK // self.market.short, 4 * self.market.short)
        for low in range(0, self.market.long, width):
            block = slice(low, min(low + width, self.market.long))
            part = self.K[:, block] * roots[block]
            part += 1e-18  # Or the products would be subnormal.
            gram = part @ part.T if gram is None else gram + part @ part.T
        both = backend.floats(scale * most**0.5)
        matrix = xp.astype(gram, xp.float64) * both * -both[:, None]
        # A diagonal made of the other entries keeps the matrix definite in spite of float32.
        diagonal = backend.floats(excess) - xp.sum(matrix, axis=1)
        matrix += xp.eye(len(scale), dtype=xp.float64, device=backend.device) * diagonal
        solve = backend.cholesky(matrix[None, ...])
        return lambda b: to_numpy(solve(backend.floats(b[None])))[0]

    def narrowed(self, bids: Bids, last: bool) -> "GibbsMatrix | Shortlist":
        """The list of candidates, once that is quicker than the table or no level is left."""
        backend, xp, market = self.backend, self.xp, self.market
        long = self._single(bids.long)
        short = self._single(bids.short)[:, None]
        bars = bids.bars(market.long)

        def passing(table: Array, block: slice) -> Array:
            return (table > by_long[block]) | (table > by_short)

        def money(block: slice) -> Array:
            table = self.K[:, block] * short
            table *= long[block]
            return table

        by_long = self._single(bars[0])
        by_short = self._single(bars[1])[:, None]
        sample = slice(None, None, max(1, market.long // 64))
        expected = sample.step * int(xp.count_nonzero(passing(money(sample), sample)))
        if not last and _LIST_COST * (expected - market.long) > market.long * market.short:
            return self
        luck = None
        if last and is_crowd(expected, market.long, market.short):
            bars = bids.bars(market.long, drawing=True)
            by_long = self._single(bars[0])
            by_short = self._single(bars[1])[:, None]
            luck = backend.adopt(lots(market.short, next(self._blocks()).stop))
        parts = []
        for block in self._blocks():
            table = money(block)
            if luck is None:
                chosen = passing(table, block)
            else:
                score = table * luck[:, : table.shape[1]]
                chosen = passing(score, block) | ((score == backend.max(score, 0)) & (score > 0))
            places = xp.nonzero(xp.reshape(chosen.T, (-1,)))[0]
            keys = to_numpy(places) + block.start * market.short
            parts.append(
                (
                    *np.divmod(keys, market.short),
                    to_numpy(table[places % market.short, places // market.short]),
                )
            )
        longs, shorts, spent = map(np.concatenate, zip(*parts, strict=True))
        keeps = to_numpy(bids.cash > bids.bars(market.long)[0])[longs]
        shortlist = Shortlist.of(market, market.pairs_at(longs, shorts), spent, keeps)
        shortlist.balanced = luck is None
        return shortlist

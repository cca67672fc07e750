"""The candidate pairs of one large market, on the host, and their Gibbs matrix.

A long node with one candidate left is *settled*: all of it goes to that pair. The settled nodes
of one short node act as one, its *pool*, so the work depends only on those that are still open.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._linalg.bipartite import Bipartite
from fishermarket._solvers.column_generation.draws import drawn, is_crowd
from fishermarket._solvers.column_generation.gibbs.bids import FLOOR, SHARE, Bids
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.passes import PairRows
from fishermarket._solvers.column_generation.sides import Pairs

#: On so few pairs, a step's time goes on calling NumPy.
_FEW, _HUGE = 2_500, 1_000_000
#: Pairs of which no larger share has faded count as ties.
_TIED = 0.02
#: With more ties than this for each short node, they join all in one cluster.
_LOOSELY_TIED = 20


class Rows(NamedTuple):
    """Pairs by long node, as in a CSR matrix."""

    nodes: Array
    counts: Array
    #: For each pair: its short node, its valuation, and its bid.
    short: Array
    values: Array
    money: Array


def _starts(counts: Array) -> Array:
    starts = np.zeros(len(counts) + 1, np.int32 if counts.sum() < 2**31 else np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


class Shortlist:
    backend = NUMPY
    #: The relative error of a sum of bids.
    noise = 1e-12
    #: False if the pairs were drawn by lot, so that their bids no longer add up.
    balanced = True
    #: True once a level has left nearly all the pairs, and those may fall into clusters of ties.
    clustered = False

    def __init__(
        self, market: GibbsMarket, rows: Rows, settled: list[Pairs], pooled: Array
    ) -> None:
        """`rows` are the open long nodes."""
        self.market, self.settled = market, settled
        self.nodes, self.counts, self.short, self.values, self.money = rows
        #: Each pool's money, or the value of its goods to their buyer.
        self.pooled = pooled
        self.starts = _starts(self.counts)
        self.amounts = market.long_amounts.take(self.nodes)
        #: The pairs beyond those of a spanning tree, if the pairs joined all the nodes.
        self._spare = len(self.short) - len(self.nodes) - market.short

    @classmethod
    def of(cls, market: GibbsMarket, pairs: Pairs, money: Array, keeps: Array) -> Self:
        """From pairs sorted by long node. `keeps` says of each if its node may keep money too."""
        starts = np.flatnonzero(np.diff(pairs.long, prepend=-1))
        rows = Rows(
            pairs.long[starts], np.diff(starts, append=len(money)), pairs.short, pairs.values, money
        )
        whole = cls(market, rows, [], np.zeros(market.short))
        return whole.keeping(pairs.values > 0, money, keeps[starts])

    @classmethod
    def whole(cls, market: GibbsMarket) -> Self:
        """All the pairs of a sparse market that can carry money."""
        matrix = market.valuations if market.tall else market.valuations.tocsc()
        counts = np.diff(matrix.indptr)
        nodes = np.flatnonzero(counts)
        rows = Rows(nodes, counts[nodes], matrix.indices, matrix.data, matrix.data)
        whole = cls(market, rows, [], np.zeros(market.short))
        if whole.amounts.all() and market.short_amounts.all() and matrix.data.all():
            return whole
        live = (whole.amounts > 0).repeat(whole.counts) & (market.short_amounts > 0)[whole.short]
        return whole.keeping(live & (matrix.data > 0), matrix.data, np.True_)

    def keeping(self, chosen: Array, money: Array, keeps: Array) -> Self:
        """With only the `chosen` pairs, and those bids. A node that `keeps` money stays open."""
        market, places = self.market, np.flatnonzero(chosen)
        counts = (
            np.add.reduceat(chosen, self.starts[:-1], dtype=np.int32)
            if len(chosen)
            else self.counts
        )
        alone = (counts == 1) & ~keeps & market.pools
        nodes = np.flatnonzero(alone)
        at = places.take(_starts(counts).take(nodes))
        settled = Pairs(self.nodes.take(nodes), self.short.take(at), self.values.take(at))
        amounts = self.amounts.take(nodes) * (1.0 if market.tall else settled.values)
        pooled = self.pooled + np.bincount(settled.short, amounts, market.short)
        at = places[(~alone).repeat(counts)]
        nodes = np.flatnonzero(~alone & (counts > 0))
        rows = Rows(
            self.nodes.take(nodes),
            counts.take(nodes),
            *(a.take(at) for a in (self.short, self.values, money)),
        )
        return type(self)(market, rows, [*self.settled, settled], pooled)

    @property
    def pairs(self) -> Pairs:
        """The open ones."""
        return Pairs(self.nodes.repeat(self.counts), self.short, self.values)

    @cached_property
    def is_small(self) -> bool:
        """Whether an interior-point step on these pairs costs little more than one on a forest."""
        if self._spare > self.market.short + _FEW:
            return False
        # A step's other work costs some 15 products, and 75 on a long list.
        return self.factoring < 75 - 60 * _FEW / (len(self.money) / 3 + _FEW)

    @cached_property
    def factoring(self) -> int:
        """What a factorisation costs, in products with the Hessian."""
        if len(self.short) > _HUGE:
            # Even to tell would take longer than conjugate gradients do.
            return 1000
        return int(self._blocks.cost / (4 * len(self.money) + 30_000))

    @cached_property
    def _logs(self) -> Array:
        return np.log(self.values)

    def _matrix(self, entries: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array(
            (entries, self.short, self.starts), shape=(len(self.nodes), self.market.short)
        )

    def rebuild(self, potentials: Array, r: float) -> Array:
        """Make K = exp(r·(log value + φ − top)), and return each open long node's top."""
        K, top = PairRows(self.starts, self.short, self._logs).below_top(potentials)
        K *= r
        self.K = self._matrix(np.exp(np.maximum(K, FLOOR, out=K), out=K))
        self.transposed, self.squares = self.K.T, self._matrix(K * K).T
        return top

    def to_long(self, short: Array) -> Array:
        return self.K @ short

    def to_short(self, long: Array) -> Array:
        return self.transposed @ long

    def coupling(self, weights: Array) -> tuple[Callable[[Array], Array], Array]:
        """The product with K·diag(weights)·Kᵀ, and its diagonal."""
        return lambda x: self.transposed @ (weights * (self.K @ x)), self.squares @ weights

    @cached_property
    def _blocks(self) -> Bipartite:
        long = np.arange(len(self.nodes)).repeat(self.counts)
        return Bipartite(long, self.short, (len(self.nodes), self.market.short), 2)

    def factor(self, scale: Array, weights: Array, excess: Array) -> Solver:
        """Factor the Laplacian of the coupling, scaled on both sides, plus diag(excess)."""
        joint = self.K.data * scale[self.short] * np.sqrt(weights).repeat(self.counts)
        diagonal = excess + scale * self.to_short(weights * self.to_long(scale))
        solve = self._blocks.factor(joint, np.append(diagonal, np.ones(len(weights))))
        return lambda b: solve(np.append(b, np.zeros(len(weights)))[None])[0, : len(b)]

    def narrowed(self, bids: Bids, last: bool) -> "Shortlist":
        """Without the pairs whose bids have faded; at the `last` level, without a crowd."""
        market, short = self.market, self.short
        sample = self.K.data[:: len(short) // 1000 + 1]
        fading = np.count_nonzero(sample < SHARE) * len(short) / max(len(sample), 1)
        if 3 * fading < self._spare and not (last or self.is_small):
            self.clustered |= bool(fading / _TIED < len(short) < _LOOSELY_TIED * market.short)
            return self  # Too few would go to repay a copy.
        money = self.K.data * bids.short.take(short)
        money *= bids.long.repeat(self.counts)
        by_long, by_short = bids.bars(market.long)
        chosen = (money > by_long.repeat(self.counts)) | (money > by_short.take(short))
        crowded = last and is_crowd(int(chosen.sum()), len(self.nodes), market.short)
        if crowded:
            chosen &= drawn(self.pairs, money)
        shortlist = self.keeping(chosen, money, np.asarray(bids.cash > by_long))
        shortlist.balanced = not crowded
        return shortlist

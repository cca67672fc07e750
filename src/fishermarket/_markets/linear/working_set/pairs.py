"""Candidate pairs of one large market, and what is believed about their prices."""

from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._markets.linear.tables import PairTable

#: Each level's sharpness over the one before.
GROWTH = 4
#: A pair stays a candidate while its bid is this share of its budget, or of its good's worth.
SHARE = 3e-4


class Pairs(NamedTuple):
    table: PairTable
    #: (1, pairs) valuations.
    values: Array

    @property
    def size(self) -> int:
        return len(self.table.buyer)

    def subset(self, places: Array) -> "Pairs":
        return Pairs(self.table.subset(places), self.values.take(places, axis=1))

    def live(self, budgets: Array, supplies: Array) -> "Pairs":
        """Without the pairs that have no value, money or supply."""
        live = self.values[0] > 0
        if not (budgets.all() and supplies.all()):
            live &= (budgets > 0)[self.table.buyer] & (supplies > 0)[self.table.good]
        return self if live.all() else self.subset(np.flatnonzero(live))


class Estimate(NamedTuple):
    """The state of a search, in the user's units, on the host.

    It comes from a smoothed market, whose buyers bid in proportion to (value / price)^r. As the
    sharpness r grows, its prices tend to the equilibrium's, at a distance of about 1/r.
    """

    pairs: Pairs
    #: (m,)
    prices: Array
    r: float
    #: How the logarithms of the prices moved over the last level.
    trend: Array | float = 0.0
    #: (1, pairs)
    allocation: Array = None

    def widened(self, more: Pairs) -> "Estimate":
        """With `more` pairs, on which nothing is bought yet."""
        pairs, shape = self.pairs, more.table.shape
        keys = np.concatenate([t.buyer * shape[1] + t.good for t in (pairs.table, more.table)])
        keys, first = np.unique(keys, return_index=True)
        values = np.concatenate([pairs.values, more.values], axis=1)[:, first]
        allocation = np.concatenate([self.allocation, np.zeros_like(more.values)], axis=1)
        table = PairTable(*np.divmod(keys, shape[1]), shape)
        return self._replace(pairs=Pairs(table, values), allocation=allocation[:, first])


class Doubt(NamedTuple):
    """How far an estimate may be off: see `starts.warm_start`."""

    distance: float
    blur: float


def thresholds(budgets: Array, demand: Array) -> tuple[Array, Array]:
    """The bids that keep a pair, by buyer and by good. Each one's largest bid always passes."""
    n, m = budgets.shape[0], demand.shape[0]
    return min(SHARE, 0.5 / m) * budgets, min(SHARE, 0.5 / n) * demand


def room(buyer: Array, goods: int) -> int:
    """How many pairs are so little more than a forest that they factor almost as quickly.

    `buyer` is sorted, and names everyone who buys something.
    """
    n, m = int(np.count_nonzero(buyer[1:] != buyer[:-1])) + 1, goods
    # Pairs beyond a forest fill the factor in, which costs little while one side is short.
    spare = 0.1 * n if min(n, m) <= 500 else min(0.1 * n, 1000)
    return int(n + m + 0.35 * min(n, m) + spare)


def best_few(table: PairTable, scores: Array) -> tuple[Array, int]:
    """The places of the scores that reach 1, and of the next best while there is room.

    Also how many places there are beyond that room.
    """
    places = np.flatnonzero(scores >= 1)
    count = room(table.buyer[places], table.shape[1])
    if len(places) >= count:
        return places, len(places) - count
    bar = np.partition(scores, -count)[-count] if len(scores) > count else 0
    return np.flatnonzero(scores >= bar), 0

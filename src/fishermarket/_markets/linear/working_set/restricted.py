"""The interior-point solve of a large market on some of its pairs."""

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._ipm.control import Control
from fishermarket._ipm.history import continued
from fishermarket._markets.chunk import Answer
from fishermarket._markets.linear import starts
from fishermarket._markets.linear.all_pairs import STEPS, follow_path
from fishermarket._markets.linear.scaled import ScaledMarket
from fishermarket._markets.linear.tables import PairTable
from fishermarket._markets.linear.working_set.pairs import Doubt, Estimate
from fishermarket._markets.linear.working_set.passes import WholeMarket

#: Steps on a few pairs are cheap, so the slow but sure start gets many before all pairs are tried.
_CAUTIOUS_STEPS = 150


def solve_restricted(
    market: WholeMarket, estimate: Estimate, doubt: Doubt, limit: int, control: Control
) -> Answer:
    """Solve the market that has only the estimate's pairs. The allocation is (1, pairs)."""
    (table, values), budgets, (n, m) = estimate.pairs, market.budgets, market.shape
    # A buyer with one pair must spend everything on it, so all those of one good act as one.
    free = np.bincount(table.buyer, minlength=n) > (0 if market.keeps_money else 1)
    is_open = free[table.buyer]
    opened, tied = np.flatnonzero(is_open), np.flatnonzero(~is_open)
    tied_good, tied_money = table.good[tied], budgets[table.buyer[tied]]
    pooled = np.bincount(tied_good, tied_money, m)
    goods, count = np.flatnonzero(pooled), int(free.sum())

    def merged(own: Array, for_pools: Array) -> Array:
        return np.concatenate([own, for_pools])[None]

    buyer = merged((np.cumsum(free) - 1)[table.buyer[opened]], count + np.arange(len(goods)))
    small = PairTable(buyer[0], merged(table.good[opened], goods)[0], (count + len(goods), m))
    scaled = ScaledMarket(
        NUMPY,
        small,
        merged(values[0, opened], np.ones(len(goods))),
        merged(budgets[free], pooled[goods]),
        table.where_paired(market.supplies[None]),
        market.keeps_money,
    )
    held = np.bincount(tied_good, estimate.allocation[0, tied], m).astype(float)
    guess = scaled.scale(estimate.prices[None], merged(estimate.allocation[0, opened], held[goods]))
    start = starts.warm_start(scaled, *guess, *doubt)
    answer = follow_path(scaled, start, min(limit, STEPS["warm"]), control)
    if answer.status[0] and (left := limit - int(answer.iterations[0])):
        start = starts.even_start(scaled)
        again = follow_path(scaled, start, min(left, _CAUTIOUS_STEPS), control, cautious=True)
        answer = after(answer, again)

    allocation = np.empty_like(values)
    allocation[0, opened], held[goods] = np.split(answer.allocation[0], [len(opened)])
    allocation[0, tied] = tied_money / pooled[tied_good] * held[tied_good]
    return answer._replace(allocation=allocation)


def after(earlier: Answer | None, later: Answer) -> Answer:
    """`later`, counting the steps and history of `earlier` too."""
    if earlier is None:
        return later
    spent = earlier.iterations + later.iterations
    history = continued(NUMPY, earlier.history, earlier.iterations, later.history, spent)
    return later._replace(iterations=spent, history=history)

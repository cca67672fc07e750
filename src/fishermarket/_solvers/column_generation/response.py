"""The long side's response to the master's multipliers, where some pairs are fixed.

Where pairs at their bounds fill a long node's supply, row or cap, its multiplier is not unique. The
master may choose one at which an unlisted pair looks like a bargain, or have no part in choosing.
The least favourable one that keeps the node's own pairs bought rules out the most.
"""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.columns import Columns, Duals
from fishermarket._solvers.column_generation.fixed import Usage
from fishermarket._solvers.column_generation.pricing import bids_and_costs
from fishermarket._solvers.column_generation.sides import Sides

#: The share of tol that each pair and each limit may add to a node's duality gap.
_NEGLIGIBLE = 0.05
#: A pair at its bound keeps this share of its bid as surplus, by which the crossover knows it.
_STRICT = 1e-5


def tightened(market: Sides, columns: Columns, tol: float) -> Duals:
    """The columns' multipliers, with the long side's raised as far as its purchases allow."""
    pairs, x, y = columns.pairs, columns.x, columns.y
    assert y is not None
    layout, usage, small = market.layout(pairs), Usage.of(market, pairs, x), _NEGLIGIBLE * tol
    bids, costs = bids_and_costs(market, y, pairs)
    # A pair that is next to unbought may become dear, as that adds next to nothing to the gap.
    money = (bids * x)[None]
    largest = np.minimum(
        layout.of_buyer(layout.buyer_max(money)), layout.of_good(layout.good_max(money))
    )[0]
    leeway = np.maximum(bids - costs + small * (largest / x - bids), 0.0)
    if market.batch.max_each is not None:
        leeway -= np.minimum(leeway / 2, _STRICT * bids)
    prices, buyers = y.prices.copy(), y.buyers.copy()

    def rise(slack: Array, money: Array, coefficients: Array | float) -> Array:
        """The rise in the multiplier of a limit with this `slack`, and `coefficients` on pairs."""
        nonlocal leeway
        most = np.full(market.long, np.inf)
        np.fmin.at(most, pairs.long, leeway / coefficients)
        most = np.where(most < np.inf, np.fmin(most, small * money / np.abs(slack)), 0.0)
        leeway = np.maximum(leeway - most.take(pairs.long) * coefficients, 0.0)
        return most

    if not market.tall:
        poorest = market.budgets.min(initial=np.inf, where=market.budgets > 0)
        return Duals(prices + rise(usage.unsold, poorest, 1.0), buyers)
    if market.caps is not None:
        buyers[:, 0] -= rise(market.caps - usage.utilities, market.budgets, pairs.values)
    for k, weights in enumerate(market.row_weights):
        buyers[:, 1 + k] += rise(usage.room[k], market.budgets, weights.take(layout.good))
    return Duals(prices, buyers)

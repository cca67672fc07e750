"""Narrowing a list of candidate pairs, by solving ever sharper smoothed markets on it.

With K = (value / price)^r, buyer i bids budget·Kᵢⱼe^zⱼ / Σₖ Kᵢₖe^zₖ on good j, at prices lower by
the factor e^(z/r). Damped Newton steps on z make each good's bids add up to its worth.
"""

from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._markets.linear.working_set.pairs import (
    GROWTH,
    Doubt,
    Estimate,
    best_few,
    thresholds,
)
from fishermarket._markets.linear.working_set.passes import WholeMarket

#: Past the first sharpness, go on only while pairs keep falling away: the rest are ties.
_SHARP, _SHARPEST = 4**8, 4**12
_NEWTON_STEPS, _CG_STEPS = 16, 30
#: The most that one step may move z, and the step that is small enough to be the last.
_TRUST, _SETTLED = 4.0, 1.0
#: The fall in the squared residual at which a Newton system counts as solved.
_CG_FALL = 0.02


def sharpen(market: WholeMarket, estimate: Estimate) -> tuple[Estimate, Doubt] | None:
    """Raise the sharpness until the pairs are little more than a forest. None if there are none."""
    excess = estimate.pairs.size
    while excess:
        estimate, left = _next_level(market, estimate)
        if estimate.r >= (_SHARPEST if left < 0.7 * excess else _SHARP):
            break
        excess = left
    if not estimate.pairs.size:
        return None
    # The moves still to come shrink by the same factor at each level.
    prices = estimate.prices * np.exp(estimate.trend / (GROWTH - 1))
    return estimate._replace(prices=prices), Doubt(1 / estimate.r, 0.1)


def _next_level(market: WholeMarket, estimate: Estimate) -> tuple[Estimate, int]:
    """The next estimate, and how many more pairs it has than there is room for."""
    budgets, supplies = market.budgets, market.supplies
    (table, values), r = estimate.pairs, estimate.r * GROWTH
    # Prices lie about a constant times 1/r from their limit, which predicts their next move.
    prices = estimate.prices * np.exp(estimate.trend / GROWTH)
    K = values / table.of_good(prices[None])
    best = table.buyer_max(K)
    cash = np.full(len(budgets), 1e-300)
    if market.keeps_money:
        best = np.maximum(best, 1.0)
        cash += best[0] ** -r
    K /= table.of_buyer(best)
    np.log(K, out=K)
    K *= r
    np.exp(np.maximum(K, -200.0, out=K), out=K)
    kernel = table.as_sparse(K)
    squared = type(kernel)((K[0] * K[0], kernel.indices, kernel.indptr), shape=kernel.shape).T
    transposed = kernel.T
    listed = transposed @ budgets > 0
    worth = np.where(listed, prices * supplies, 1.0)

    z, size = np.zeros(len(supplies)), np.inf
    for step in range(_NEWTON_STEPS + 1):
        market.monitor.check()
        columns = np.exp(z)
        per_total = 1 / (kernel @ columns + cash)
        rows = budgets * per_total
        demand = np.where(listed, columns * (transposed @ rows), 1.0)
        if not size > _SETTLED or step == _NEWTON_STEPS:
            break
        imbalance = np.log(worth / demand) - z / r
        # The Hessian is an M-matrix, so this damping bounds the step, and it fades at the end.
        damping = demand * (1 / r + np.abs(imbalance) / _TRUST)
        weights = rows * per_total
        own = np.maximum(demand - columns * (squared @ np.minimum(weights, 1e300)) * columns, 0.0)
        hessian = kernel, transposed, columns, weights, demand + damping
        move = _conjugate_gradients(*hessian, own + damping, demand * imbalance)
        # A good that is far from balance needs at least the step that would balance it alone.
        move = np.where(np.abs(imbalance) > _TRUST, imbalance, np.clip(move, -_TRUST, _TRUST))
        z, size = z + move, np.abs(move).max()

    bids = K[0] * rows[table.buyer] * columns[table.good]
    by_buyer, by_good = thresholds(budgets, demand)
    scores = bids / np.minimum(by_buyer[table.buyer], by_good[table.good])
    kept, excess = best_few(table, scores)
    pairs, moved = estimate.pairs.subset(kept), prices * np.exp(z / -r)
    allocation = bids[kept] * (supplies / demand)[pairs.table.good]
    trend = np.where(listed, np.log(moved / estimate.prices), 0.0)
    return Estimate(pairs, moved, r, trend, allocation[None]), excess


def _conjugate_gradients(
    K: Any, Kt: Any, c: Array, weights: Array, diagonal: Array, preconditioner: Array, b: Array
) -> Array:
    """Roughly solve (diag(diagonal) − diag(c)·Kᵀ·diag(weights)·K·diag(c))·x = b."""
    x, residual = np.zeros_like(b), b
    direction = residual / preconditioner
    size = first = residual @ direction
    for _ in range(_CG_STEPS):
        if not size > _CG_FALL * first:
            break
        product = diagonal * direction - c * (Kt @ (weights * (K @ (c * direction))))
        length = size / (direction @ product)
        x, residual = x + length * direction, residual - length * product
        scaled = residual / preconditioner
        size, last = residual @ scaled, size
        direction = scaled + (size / last) * direction
    return x

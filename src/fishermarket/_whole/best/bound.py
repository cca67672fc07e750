"""An upper bound on the Nash welfare, from prices.

For any level L, whole units give log u ≤ log L − 1 + Σ credit(v / L) · x. Buyers bid their weight
times that credit, less a rent on each unit if `max_total` holds them back, and each good goes to
its highest bids. Any levels and rents give a bound. The equilibrium's are a good start.
"""

import time
from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.best.problem import Problem

#: The most steps. A small problem takes one for each pair, since its search is short anyway.
_STEPS = 300
#: The step is halved after this many that did not lower the bound.
_PATIENCE = 15


class Bound(NamedTuple):
    welfare: float
    #: For each buyer: log L, and the rent.
    level: Array
    rent: Array
    #: For each pair: the bid, and the units that it wins.
    bid: Array
    won: Array
    #: For each good: the lowest bid that wins, or 0 if some is left.
    price: Array
    #: How far rounding may have moved this bound, or any that is derived from it.
    noise: float

    def possible(self, problem: Problem, welfare: float) -> Array:
        """Which pairs can be part of a division with at least this welfare."""
        return self.welfare - (self.price[problem.good] - self.bid) >= welfare - self.noise


def _credit(log_ratio: Array) -> Array:
    """r up to 1, and 1 + log r from there: concave, so the parts' credits cover the whole's."""
    return np.exp(np.minimum(log_ratio, 0)) + np.maximum(log_ratio, 0)


def bound_at(problem: Problem, level: Array, rent: Array) -> Bound:
    buyer, good, weight = problem.buyer, problem.good, problem.weight
    bid = weight[buyer] * _credit(problem.log_value - level[buyer]) - rent[buyer]
    order = np.lexsort((-bid, good))
    cap, ranked = problem.cap[order] * (bid[order] > 0), good[order]
    before = np.cumsum(cap) - cap
    left = problem.supply[ranked] - (before - before[np.searchsorted(ranked, ranked)])
    won, price = np.zeros_like(cap), np.zeros(len(problem.supply))
    won[order] = np.clip(left, 0, cap)
    last = order[(left > 0) & (left <= cap)]
    price[good[last]] = bid[last]
    sold = bid @ won + rent[rent > 0] @ problem.max_total[rent > 0]
    size = 1 + sold + np.abs(level).max() + problem.log_value.max()
    return Bound(weight @ (level - 1) + sold, level, rent, bid, won, price, 1e-13 * size)


def tighten(problem: Problem, start: Bound, welfare: float, deadline: float) -> Bound:
    """Lower the bound towards a `welfare` that is known to be reached, by subgradient steps."""
    buyer, weight, limited = problem.buyer, problem.weight, problem.limited
    most = np.where(limited, problem.max_total, 1)
    best = now = start
    pace, idle = 1.0, 0
    for _ in range(min(_STEPS, len(buyer))):
        if time.monotonic() > deadline or best.welfare <= welfare + best.noise:
            break
        # The slopes for a level, and for a rent in units of weight / max_total, over the weight.
        worth = np.exp(np.minimum(problem.log_value - now.level[buyer], 0))
        short = 1 - np.bincount(buyer, worth * now.won)
        spare = limited * (1 - np.bincount(buyer, now.won) / most)
        spare[(now.rent == 0) & (spare > 0)] = 0
        if not (slope := weight @ (short**2 + spare**2)) > 0:
            break
        step = pace * (now.welfare - welfare) / slope
        longest = max(np.abs(short).max(), np.abs(spare).max())
        step = min(step, (now.welfare - welfare + 1) / longest)
        rent = np.maximum(now.rent - step * spare * weight / most, 0)
        now = bound_at(problem, now.level - step * short, rent)
        best, idle = (now, 0) if now.welfare < best.welfare else (best, idle + 1)
        if idle == _PATIENCE:
            now, pace, idle = best, pace / 2, 0
    return best

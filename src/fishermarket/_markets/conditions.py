"""The equilibrium conditions, measured in the user's units. No solver code is used here."""

import math
from dataclasses import dataclass

from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._backends.base import member_axes
from fishermarket._batch.records import Record
from fishermarket._markets.chunk import Chunk
from fishermarket._markets.utilities import Utility


@dataclass(kw_only=True)
class Violations(Record):
    """The (K,) arrays of a `Verification`."""

    error: Array
    oversold: Array
    unsold: Array
    budget: Array
    optimality: Array
    signs: Array


def measure(
    utility: Utility, market: Chunk, prices: Array, allocation: Array
) -> tuple[Violations, Array, Array]:
    """The violations, and each buyer's utility and unspent money."""
    backend, budgets, supplies = market.backend, market.budgets, market.supplies
    xp = backend.xp
    if is_sparse(allocation):
        sold, spent = allocation.sum(axis=0)[None], (allocation @ prices[0])[None]
        least = allocation.data.min(initial=0.0)
    else:
        sold = backend.vecmat(xp.ones_like(budgets), allocation)
        spent = backend.matvec(allocation, prices)
        least = backend.min(allocation, member_axes(allocation))
    idle = utility.idle(market)
    unspent = utility.unspent(market, spent, idle)
    utilities = utility.value(market, allocation, unspent)
    shortfall = utility.shortfall(market, prices, allocation, utilities)

    def worst(excess: Array, scale: Array) -> Array:
        return backend.max(xp.where(excess <= 0, 0.0, excess / scale), 1)

    left = supplies - sold
    poorest = backend.min(xp.where(budgets > 0, budgets, math.inf), 1)[:, None]
    poorest = xp.where(poorest < math.inf, poorest, 0.0)
    # Money wasted on a leftover counts only until it is worse than the leftover itself.
    excused = xp.where(prices > 0, xp.maximum(supplies, poorest / prices), math.inf)
    sound = (least >= 0) & (backend.min(prices, 1) >= 0)
    sound = sound & (backend.max(prices, 1) < math.inf) & (backend.max(sold, 1) < math.inf)
    report = {
        "oversold": worst(-left, supplies),
        "unsold": worst(left, excused),
        "budget": worst(xp.abs(spent + unspent - budgets), budgets),
        "optimality": worst(xp.where(idle | (budgets == 0), 0.0, shortfall), xp.ones_like(spent)),
        "signs": xp.where(sound, xp.zeros_like(poorest[:, 0]), math.inf),
    }
    error = backend.max(xp.stack(list(report.values())), 0)
    # Bad input or overflow gives NaN, which must compare as a failure from either side.
    bad_input = (backend.min(budgets, 1) < 0) | (backend.min(supplies, 1) < 0)
    return (
        Violations(error=xp.where(xp.isnan(error) | bad_input, math.inf, error), **report),
        utilities,
        unspent,
    )

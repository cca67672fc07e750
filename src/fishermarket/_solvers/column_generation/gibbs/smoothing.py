"""Solving ever sharper smoothed markets, until few pairs are left.

As the sharpness r grows, φ tends to the equilibrium's at a distance of about 1/r, and the bids on
other pairs fade.
"""

from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.gibbs.dense import GibbsMatrix
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.newton import balance
from fishermarket._solvers.column_generation.gibbs.shortlist import Shortlist
from fishermarket._solvers.column_generation.gibbs.smoothed import Gibbs
from fishermarket._solvers.column_generation.sides import GROWTH

#: The sharpness at which the pairs that are left are ties, to within the usual tol.
SHARPEST = GROWTH**14


class Estimate(NamedTuple):
    shortlist: Shortlist
    potentials: Array
    #: How far the potentials may be off.
    distance: float


def sharpen(
    market: GibbsMarket, gibbs: Gibbs, potentials: Array, r: float, last: float | None = None
) -> Estimate | None:
    """Raise the sharpness from `r` to `last`, or else until the pairs are nearly a forest.

    None if some prices seem to fall to 0 beside the others, as `max_utility` allows.
    """
    live = market.weights > 0
    trend = np.zeros(market.short)
    growth = 1
    while True:
        # φ lies about trend/r from its limit, which predicts its next move.
        before = potentials
        guess = potentials - trend * (growth - 1) / r
        potentials, bids, converged = balance(market, gibbs, guess, r)
        if market.caps is not None and isinstance(gibbs, GibbsMatrix) and not converged:
            return None
        if growth > 1:
            trend = np.where(live, before - potentials, 0.0) * r / (growth - 1)
        gibbs = gibbs.narrowed(bids, r >= SHARPEST)
        if isinstance(gibbs, Shortlist) and gibbs.balanced:
            enough = r >= last if last else r >= SHARPEST or gibbs.is_small
            if enough:
                return Estimate(gibbs, potentials - trend / r, 1 / r)
        foreseen = growth > 1 and r * np.ptp((potentials - guess)[live]) < 1
        growth = GROWTH**2 if foreseen else GROWTH
        r *= growth

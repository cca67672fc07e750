"""What the search knows after solving one smoothed market, and which pairs that leaves."""

from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array, namespace
from fishermarket._solvers.column_generation.draws import draws

#: A pair stays a candidate while its bid is this share of the mass of either of its nodes.
SHARE = 3e-4
#: No entry of a Gibbs matrix is below e to this power: float32 subnormals are slow.
FLOOR = -30.0


class Bids(NamedTuple):
    """The bid on a pair is long·K·short, for the pair's entry K of a Gibbs matrix."""

    long: Array
    short: Array
    long_mass: Array
    short_mass: Array
    #: The money that each long node keeps.
    cash: Array | float

    def bars(self, longs: int, drawing: bool = False) -> tuple[Array, Array]:
        """The bids that keep a pair, by node. Each node's largest passes, unless lots are drawn."""
        usual = min(SHARE, 0.5 / (len(self.short) + 1)), min(SHARE, 0.5 / longs)
        shares = [1 / count for count in draws(longs, len(self.short))] if drawing else usual
        by_long, by_short = shares[0] * self.long_mass, shares[1] * self.short_mass
        return namespace(by_long).where(by_long > 0, by_long, np.inf), np.where(
            by_short > 0, by_short, np.inf
        )

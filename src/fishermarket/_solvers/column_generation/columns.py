"""The pairs of a restricted master problem, and a point near its solution."""

from typing import NamedTuple, Self

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.sides import Pairs

#: A pair's role. An open pair is a variable of the master. A pooled one is the only pair of its
#: long node, and takes the whole budget or supply. A fixed one keeps its quantity.
OPEN, POOLED, FIXED = np.arange(3, dtype=np.int8)


class Duals(NamedTuple):
    """The multipliers of one market, or anything else with an entry for each row of A."""

    #: (m,)
    prices: Array
    #: (n, 1 + r) as `Candidate.multipliers`: each buyer's β, and then each λ.
    buyers: Array

    def plus(self, length: float, other: "Duals") -> "Duals":
        return Duals(self.prices + length * other.prices, self.buyers + length * other.buyers)

    def dot(self, other: "Duals") -> float:
        return float(self.prices @ other.prices + np.vdot(self.buyers, other.buyers))


class Columns(NamedTuple):
    """In the user's units."""

    pairs: Pairs
    #: Each pair's quantity and role.
    x: Array
    roles: Array
    #: None if nothing is known of them.
    y: Duals | None = None
    #: How far `y` may be off, and the share of its capacity with which a near tie starts.
    distance: float = 0.01
    blur: float = 0.1

    @classmethod
    def unbought(cls, pairs: Pairs) -> Self:
        return cls(pairs, np.zeros(len(pairs.long)), np.full(len(pairs.long), OPEN))

    def plus(self, pairs: Pairs) -> Self:
        """With more pairs, which are open and not bought."""
        more = self.unbought(pairs)
        return self._replace(
            pairs=Pairs.joined(self.pairs, pairs),
            x=np.append(self.x, more.x),
            roles=np.append(self.roles, more.roles),
        )

    def opening(self, chosen: Array) -> Self:
        return self._replace(roles=np.where(chosen, OPEN, self.roles))

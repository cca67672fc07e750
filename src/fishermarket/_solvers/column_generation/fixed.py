"""What some pairs use up, and which of them a restricted master problem can leave fixed."""

from typing import NamedTuple, Self

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.columns import FIXED, Columns
from fishermarket._solvers.column_generation.sides import Pairs, Sides

#: The share of a limit that rounding may exceed, and the least that open pairs are left with.
_ROUNDING, _LEAST_ROOM = 1e-12, 1e-6


class Usage(NamedTuple):
    #: (n,) the value of each buyer's goods.
    utilities: Array
    #: (m,) what is left of each supply, and (r, n) of each row's bound.
    unsold: Array
    room: Array

    @classmethod
    def of(cls, market: Sides, pairs: Pairs, x: Array) -> Self:
        layout = market.layout(pairs)
        used = [layout.buyer_sum((w.take(layout.good) * x)[None]) for w in market.row_weights]
        return cls(
            layout.buyer_sum((pairs.values * x)[None])[0],
            market.supplies - layout.good_sum(x[None])[0],
            market.row_bounds - np.reshape(used, market.row_bounds.shape),
        )


def with_room_left(market: Sides, columns: Columns) -> Columns:
    """The columns, without fixed pairs wherever those would leave the master infeasible.

    That is at a node which they overfill, or which they fill though it has other pairs.
    And the master needs at least one pair.
    """
    is_fixed = columns.roles == FIXED
    if not is_fixed.any():
        return columns
    usage = Usage.of(market, columns.pairs.subset(is_fixed), columns.x[is_fixed])
    by_buyer = np.fmin.reduce(usage.room / market.row_bounds, axis=0, initial=1.0)
    if market.caps is not None:
        by_buyer = np.fmin(by_buyer, 1 - usage.utilities / market.caps)
    layout, crowded = market.layout(columns.pairs), np.zeros(len(is_fixed), bool)
    for ends, left in (layout.buyer, by_buyer), (layout.good, usage.unsold / market.supplies):
        contested = np.bincount(ends[~is_fixed], minlength=len(left)) > 0
        crowded |= (left < np.where(contested, _LEAST_ROOM, -_ROUNDING)).take(ends)
    if is_fixed.all():
        crowded |= columns.pairs.long == columns.pairs.long[0]
    return columns.opening(is_fixed & crowded)

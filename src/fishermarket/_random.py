"""Seeded random markets."""

import numpy as np

from fishermarket._arrays import Array
from fishermarket._markets.market import Market
from fishermarket._memory import require_memory
from fishermarket._options import whole_number


def random_markets(count: int, buyers: int, goods: int, seed: int = 0) -> Market:
    """Draw a batch of linear markets with valuations uniform on (0, 1].

    Budgets and supplies are ones. Member k depends only on `seed`, `buyers`, `goods` and k, so
    a longer batch begins with a shorter one, and every backend sees the same markets.

    Parameters
    ----------
    count, buyers, goods : int
    seed : int

    Examples
    --------
    >>> random_markets(1000, 5, 3)
    Market(5 buyers, 3 goods, linear, batch (1000,))
    """
    count, seed = whole_number(count, "count", 0), whole_number(seed, "seed", 0)
    buyers, goods = whole_number(buyers, "buyers", 1), whole_number(goods, "goods", 1)
    cure = "pass chunks= to draw them piece by piece with Dask"
    require_memory(8 * count * buyers * goods, f"drawing {count:,} markets", cure)
    return Market(draw_valuations(0, count, buyers, goods, seed))


def draw_valuations(first: int, count: int, buyers: int, goods: int, seed: int) -> Array:
    """Members `first` to `first + count` of the seed's endless sequence of markets."""
    # One double takes one step of the generator, so any member can be reached directly.
    bits = np.random.PCG64(seed).advance(first * buyers * goods)
    values = np.random.Generator(bits).random((count, buyers, goods))
    return np.subtract(1.0, values, out=values)

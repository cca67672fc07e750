"""From a market to its first columns, by ε-scaling on the Gibbs matrix."""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._model.layout import maxima
from fishermarket._solvers.column_generation.columns import FIXED, OPEN, POOLED, Columns, Duals
from fishermarket._solvers.column_generation.gibbs.dense import GibbsMatrix
from fishermarket._solvers.column_generation.gibbs.earlier import from_earlier
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.sampling import from_sample
from fishermarket._solvers.column_generation.gibbs.shortlist import Shortlist
from fishermarket._solvers.column_generation.gibbs.smoothed import Gibbs
from fishermarket._solvers.column_generation.gibbs.smoothing import Estimate, sharpen
from fishermarket._solvers.column_generation.sides import GROWTH, Pairs, Sides
from fishermarket._solvers.start import completed

#: A buyer within so many times the estimate's distance of being sated stays open.
_NEARLY_SATED = 10


def first_columns(sides: Sides) -> Columns | None:
    """None if nothing is traded, if the numbers overflow, or if caps make only some goods free."""
    market = GibbsMarket(sides.batch, sides.monitor)
    if not (
        0 < market.money < np.inf and np.isfinite(market.rough[market.short_amounts > 0]).all()
    ):
        return None
    estimate = sharpen(market, *_beginning(market))
    if estimate is None or np.isnan(estimate.potentials[market.weights > 0]).any():
        return None
    return _as_columns(market, estimate)


def _beginning(market: GibbsMarket) -> tuple[Gibbs, Array, float]:
    """The first pairs, potentials and sharpness."""
    guess = completed(market.batch).guess
    if guess is not None and (begun := from_earlier(market, guess)) is not None:
        return begun
    if not market.sparse:
        return GibbsMatrix(market), market.rough, GROWTH
    whole = Shortlist.whole(market)
    return from_sample(market, whole) or (whole, market.rough, GROWTH)


def _as_columns(market: GibbsMarket, estimate: Estimate) -> Columns:
    shortlist, potentials, distance = estimate
    pairs = Pairs.joined(shortlist.pairs, *shortlist.settled)
    count = len(shortlist.money)
    roles = np.full(len(pairs.long), POOLED)
    roles[:count] = OPEN

    scale = np.exp(potentials)
    best = maxima(pairs.long, (pairs.values * scale.take(pairs.short))[None], market.long)[0]
    prices, beta = (1 / scale, 1 / best) if market.tall else (best, scale)
    good = market.oriented(pairs.long, pairs.short)[1]
    x = market.long_amounts.take(pairs.long)
    if market.tall:
        x /= prices.take(good)
    x[:count] = shortlist.money * market.money / prices.take(good[:count])

    columns = Columns(pairs, x, roles, Duals(prices, beta[:, None]), distance)
    return columns if market.caps is None else _under_caps(market, columns, market.caps * beta)


def _under_caps(market: GibbsMarket, columns: Columns, enough: Array) -> Columns:
    """`enough` is the money with which each buyer reaches `max_utility`."""
    assert market.caps is not None
    pairs, buyer = columns.pairs, market.layout(columns.pairs).buyer
    need = np.log(enough / market.budgets)[buyer]
    if (need < 0).all():
        # All are sated, so the goods are free, and the smoothed prices mean nothing.
        columns = columns._replace(y=None)
    if not market.tall:
        return columns
    # A buyer with one pair spends the budget on it, or else buys what reaches the cap.
    clear = (np.bincount(buyer)[buyer] == 1) & (np.abs(need) > _NEARLY_SATED * columns.distance)
    roles = np.where(clear, np.where(need > 0, POOLED, FIXED), OPEN)
    x = np.where(roles == FIXED, market.caps[buyer] / pairs.values, columns.x)
    return columns._replace(x=x, roles=roles)

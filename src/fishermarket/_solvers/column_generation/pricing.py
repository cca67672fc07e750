"""Pricing: the passes in float64 over all the pairs of one large market."""

from collections.abc import Iterator

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._model.layout import layout_of, maxima
from fishermarket._model.usable import usable_values
from fishermarket._solvers.column_generation.columns import Duals
from fishermarket._solvers.column_generation.draws import DRAWS, drawn
from fishermarket._solvers.column_generation.passes import PairRows
from fishermarket._solvers.column_generation.sides import BLOCK, Pairs, Sides


def entering(market: Sides, y: Duals, listed: Pairs) -> tuple[Pairs, float]:
    """The best few unlisted pairs of negative reduced cost, and the largest relative gain."""
    found = bargains(market, y)
    if market.batch.limited:
        # A listed pair is a bargain where it is at its bound.
        keys, known = (a.long.astype(np.int64) * market.short + a.short for a in (found, listed))
        usable = usable_values(market.batch, market.layout(found), found.values[None])[0]
        found = found.subset(~np.isin(keys, known, assume_unique=True, kind="sort") & (usable > 0))
    bids, costs = bids_and_costs(market, y, found)
    gains = np.minimum(bids / costs - 1, 1e6) + 1e-15
    if len(gains) > market.short and not market.batch.limited:
        close = [gains >= maxima(side, gains[None], market.long)[0, side] / 2 for side in found[:2]]
        kept = np.flatnonzero(close[0] | close[1])
        found, gains = found.subset(kept), gains[kept]
    if len(gains) > DRAWS[1] * market.short:
        found = found.subset(drawn(found, gains))
    return found, gains.max(initial=0.0)


def bids_and_costs(market: Sides, y: Duals, pairs: Pairs) -> tuple[Array, Array]:
    """Each pair's β·v, and its price with the charges for the room that it takes up."""
    buyer, good = market.oriented(pairs.long, pairs.short)
    costs = y.prices.take(good)
    for charges, weights in zip(y.buyers.T[1:], market.row_weights, strict=True):
        costs += charges.take(buyer) * weights.take(good)
    return y.buyers[:, 0].take(buyer) * pairs.values, costs


def bargains(market: Sides, y: Duals) -> Pairs:
    """The pairs whose bid exceeds their cost, where there is money and supply."""
    beta = np.where(market.budgets > 0, y.buyers[:, 0], 0.0)
    prices = np.where(market.supplies > 0, y.prices, np.inf)
    if not market.sparse:
        return _dense_bargains(market, beta, prices, y.buyers[:, 1:])
    matrix = market.valuations
    at = np.flatnonzero(PairRows(matrix.indptr, matrix.indices, matrix.data).above(beta, prices))
    buyer = np.searchsorted(matrix.indptr, at, "right") - 1
    found = Pairs(*market.oriented(buyer, matrix.indices[at]), matrix.data[at])
    return found.subset(np.greater(*bids_and_costs(market, y, found)))


def best_rates(market: Sides, prices: Array, among: Pairs | None = None) -> Array:
    """(n,): the most that one unit of money gives each buyer, on all pairs or `among` some."""
    # Money buys nothing without supply, and very much of a free good.
    per_money = np.where(market.supplies > 0, 1 / np.where(prices > 0, prices, 1e-150), 0.0)
    backend, valuations = market.backend, market.valuations
    if among is not None:
        layout = market.layout(among)
        rates = layout.buyer_max(among.values * layout.of_good(per_money[None]))[0]
    elif market.sparse:
        whole, values = layout_of(backend, valuations)
        rates = whole.buyer_max(values * whole.of_good(per_money[None]))[0]
    else:
        per_money = backend.floats(per_money)
        blocks = (backend.max(valuations[rows, :] * per_money, 1) for rows in _blocks(market))
        rates = np.concatenate([to_numpy(block) for block in blocks])
    return np.maximum(rates, 1.0) if market.keeps_money else rates


def _dense_bargains(market: Sides, beta: Array, prices: Array, charges: Array) -> Pairs:
    backend, xp, m = market.backend, market.backend.xp, market.shape[1]
    beta, prices = backend.floats(beta[:, None]), backend.floats(prices)
    places = []
    for rows in _blocks(market):
        costs = prices + np.dot(charges[rows], market.row_weights) if charges.size else prices
        cheap = market.valuations[rows, :] * beta[rows, :] > costs
        places.append(rows.start * m + to_numpy(xp.nonzero(xp.reshape(cheap, (-1,)))[0]))
    return market.pairs_at(*market.oriented(*np.divmod(np.concatenate(places), m)))


def _blocks(market: Sides) -> Iterator[slice]:
    """A dense market's rows, in blocks that stay in cache."""
    n, m = market.shape
    length = max(1, BLOCK // m) if market.backend.on_host else n
    return (slice(low, min(low + length, n)) for low in range(0, n, length))

"""From a market to its first columns, by ε-scaling on the logistic dual."""

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._model.batch import MarketBatch
from fishermarket._model.layout import layout_of
from fishermarket._program import multipliers
from fishermarket._program.eisenberg_gale import EisenbergGale, Multipliers
from fishermarket._program.scaling import Scaling
from fishermarket._solvers.column_generation.columns import FIXED, OPEN, Columns, Duals
from fishermarket._solvers.column_generation.draws import best_few
from fishermarket._solvers.column_generation.fixed import Usage
from fishermarket._solvers.column_generation.logistic import cooling
from fishermarket._solvers.column_generation.logistic.dual import SmoothedDual
from fishermarket._solvers.column_generation.logistic.pair_data import PairData
from fishermarket._solvers.column_generation.pricing import bids_and_costs
from fishermarket._solvers.column_generation.sides import Pairs, Sides
from fishermarket._verify.regret import PLENTY

#: With more rows than this, a smoothed step costs as much as the master's on all valued pairs.
_MOST_ROWS = 4
#: The unlisted pairs that each buyer and each good brings to the master.
_RUNNERS_UP = 2
#: A list with this share of the pairs would save less than a second round costs.
_MOST_LISTED = 0.5
#: With so many long nodes for each short one, the short side's multipliers are unique.
_THIN = 8
#: In such a market, a pair with this share of its bound is fixed there.
_FULL = 1 - 1e-6
#: A buyer's β and λ can drift together at little cost, λ by this share of the largest bid.
_DRIFT = 0.03
#: They drift a tenth as far if the buyer has this share of every row left.
_NEARLY_FILLED = 0.03


def first_columns(market: Sides) -> Columns | None:
    """All valued pairs where smoothing would not pay or has failed. None if nothing is traded."""
    batch = market.batch
    program = EisenbergGale.of(batch, *layout_of(NUMPY, batch.valuations))

    def pairs_at(places: Array) -> Pairs:
        ends = program.layout.ends(places, program.values.shape)
        return Pairs(*market.oriented(*ends), program.values.take(places))

    if len(market.row_weights) > _MOST_ROWS:
        return Columns.unbought(pairs_at(np.flatnonzero(program.values)))
    scaling = Scaling(program)
    if not scaling.active.any():
        return None
    dual = SmoothedDual(scaling)
    whole = dual.pairs
    y, x = dual.first()
    epsilon = cooling.FIRST
    if (earlier := _earlier(batch, scaling, y)) is not None:
        y, epsilon = earlier, cooling.WARM
        dual.set_temperatures(y, x, epsilon)
        x = dual.at(y).x
    found = cooling.cool(dual, y, x, epsilon, market.monitor)
    if found is None:
        return Columns.unbought(pairs_at(np.flatnonzero(program.values)))

    pairs = pairs_at(dual.pairs.places)
    x = (found.shares * dual.pairs.layout.of_good(batch.supplies))[0]
    columns = Columns.unbought(pairs)._replace(x=x)
    if found.y is None or not all(np.isfinite(a).all() for a in found.y):
        return columns
    beta, *rows = found.y.buyers.T[:, None]
    known = scaling.original_multipliers(Multipliers(found.y.prices[None], beta, tuple(rows)))
    prices = np.maximum(known.prices[0], market.reserves)
    columns = columns._replace(y=Duals(prices, multipliers.to_answer(program, known)[0]))
    more = pairs_at(_runners_up(market, dual, whole, found.y))
    if batch.max_each is None or market.long < _THIN * market.short:
        return columns.plus(more)
    columns = _with_full_pairs_fixed(market, columns)
    # A good that is settled has one multiplier, which `tightened` finds without the master.
    settled = (np.bincount(pairs.long, minlength=market.long) > 0) & (not market.tall)
    settled[pairs.long[columns.roles == OPEN]] = False
    return columns.plus(more.subset(~settled[more.long]))


def _with_full_pairs_fixed(market: Sides, columns: Columns) -> Columns:
    pairs, x, roles, y, *_ = columns
    assert y is not None
    layout = market.layout(pairs)
    upper = layout.entries_of(market.batch.max_each)[0]
    fixed = x > _FULL * upper
    if market.tall:
        room = Usage.of(market, pairs, x).room
        drift = _DRIFT * np.where((room < _NEARLY_FILLED * market.row_bounds).any(axis=0), 1.0, 0.1)
        bids, costs = bids_and_costs(market, y, pairs)
        fixed &= bids - costs > layout.of_buyer(drift * layout.buyer_max(bids[None]))[0]
    return columns._replace(x=np.where(fixed, upper, x), roles=np.where(fixed, FIXED, roles))


def _runners_up(market: Sides, dual: SmoothedDual, whole: PairData, y: Duals) -> Array:
    """The places of each buyer's and each good's few unlisted pairs of least reduced cost.

    Where multipliers are not unique, only pairs that nobody buys keep them in range.
    """
    listed = dual.pairs.places
    nearness = (whole.values > 0) * whole.per_value / np.maximum(dual.exponents(y, whole), 1e-3)
    nearness.put(listed if whole.places is None else np.searchsorted(whole.places, listed), 0)
    if len(listed) + _RUNNERS_UP * sum(market.shape) > _MOST_LISTED * whole.values.size:
        near = np.flatnonzero(nearness)
    else:
        near = best_few(whole.layout, nearness, _RUNNERS_UP)
    return near if whole.places is None else whole.places[near]


def _earlier(market: MarketBatch, scaling: Scaling, first: Duals) -> Duals | None:
    """The multipliers of the user's `start`, with `first`'s wherever it says nothing."""
    if market.guess is None:
        return None
    prices, allocation = market.guess
    # Nobody could buy a good that is new.
    prices = np.where(np.isnan(prices), PLENTY, prices)
    y = scaling.scaled_multipliers(
        multipliers.recovered(scaling.original, market, prices, allocation)
    )
    prices = y.prices[0]
    buyers = np.concatenate([y.beta, *y.rows]).T
    priced = (prices > 0) & (market.guess.prices[0] < np.inf)
    known = (buyers[:, 0] > 0) & (buyers[:, 0] < np.inf)
    # An answer that is far from clearing this market says less than the prior does.
    sold = allocation.sum(axis=-2).ravel() / market.supplies[0]
    spending = np.where(priced, prices * sold, 0.0).sum()
    if not (known[scaling.active[0]].mean() > 0.9 and spending < 1.1):
        return None
    return Duals(
        np.where(priced | (prices == 0), prices, first.prices),
        np.where(known[:, None], buyers, first.buyers),
    )

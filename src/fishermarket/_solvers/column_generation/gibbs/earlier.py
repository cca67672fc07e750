"""Beginning the search from the answer to a market that was nearly the same."""

import numpy as np

from fishermarket._backends.arrays import Array, is_sparse, to_numpy
from fishermarket._model.batch import Guess
from fishermarket._solvers.column_generation.columns import Duals
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.shortlist import Shortlist
from fishermarket._solvers.column_generation.gibbs.smoothed import Gibbs
from fishermarket._solvers.column_generation.gibbs.smoothing import SHARPEST
from fishermarket._solvers.column_generation.pricing import bargains, best_rates

#: An earlier answer that is off by more than this is of no use.
_STALE = 0.05


def from_earlier(market: GibbsMarket, guess: Guess) -> tuple[Gibbs, Array, float] | None:
    """What `sharpen` begins with, or None if the answer says less than rough prices do."""
    prices = to_numpy(guess.prices)[0]
    allocation = guess.allocation
    if not is_sparse(allocation):
        allocation, floats = allocation[0, ...], market.backend.floats
        spent = to_numpy(allocation @ floats(prices))
        sold = to_numpy(market.backend.sum(allocation, 0))
    else:
        spent, sold = allocation @ prices, allocation.sum(axis=0)
    if market.sparse:
        gained = market.valuations.multiply(allocation).sum(axis=1)
    else:
        gained = to_numpy(
            market.backend.row_dot(market.valuations[None, ...], allocation[None, ...])
        )[0]
    budgets, supplies = market.oriented(market.long_amounts, market.short_amounts)
    if market.keeps_money:
        kept = np.maximum(budgets - spent, 0)
        gained, spent = gained + kept, spent + kept
    else:
        prices, spent = (a * market.money / spent.sum() for a in (prices, spent))
    rates = best_rates(market, prices)
    ratios = spent / budgets, gained / (spent * rates), sold / supplies
    off = [
        np.abs(a - 1)[amounts > 0]
        for a, amounts in zip(ratios, (budgets, budgets, supplies), strict=True)
    ]
    moved = float(np.concatenate(off).max(initial=1 / SHARPEST))
    potentials = market.potentials(prices, rates)
    if not (moved < _STALE and np.isfinite(potentials[market.weights > 0]).all()):
        return None
    near = bargains(market, Duals(prices, 1 / (rates[:, None] * (1 - 2 * moved))))
    near = near.subset(np.argsort(near.long, kind="stable"))
    keeps = np.full(len(near.long), market.keeps_money and market.tall)
    # Prices mostly move much less than the budget or the value that has moved most.
    return Shortlist.of(market, near, np.zeros(len(keeps)), keeps), potentials, 8 / moved

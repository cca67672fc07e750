"""The first candidates of a large market, from the answer to a market that was nearly the same."""

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._markets.chunk import Guess
from fishermarket._markets.linear.working_set.clusters import links, rerouted
from fishermarket._markets.linear.working_set.pairs import Doubt, Estimate, Pairs, room
from fishermarket._markets.linear.working_set.passes import WholeMarket
from fishermarket._markets.linear.working_set.smoothing import sharpen

#: An earlier answer that is off by more than this says less than rough prices do.
_STALE = 0.1
#: While no buyer could gain more than this at the earlier prices, the valuations are as they were.
_UNCHANGED = 1e-4
#: The rate from which a quasilinear buyer surely prefers a good to keeping the money.
_BEATS_CASH = 1.001


def from_earlier(market: WholeMarket, guess: Guess) -> tuple[Estimate, Doubt] | None:
    """Candidates from an earlier answer, by how far the market has moved; None if too far."""
    prices, bought = to_numpy(guess.prices)[0], market.purchases(guess.allocation)
    if bought is None or not bought[0].size:
        return None
    (table, values), allocation = bought
    money = allocation * table.of_good(prices[None])
    spent, budgets = table.buyer_sum(money)[0], market.budgets
    if not market.keeps_money and spent.sum() > 0:
        level = budgets[spent > 0].sum() / spent.sum()
        prices, spent = level * prices, level * spent
    rates = market.best_rates(prices, bought[0])
    if market.keeps_money:
        # A buyer to whom goods were worth no more than money may have kept any amount.
        budgets = np.where(rates < _BEATS_CASH, spent, budgets)
    sold = table.good_sum(allocation)[0]
    moved = max(_distance(spent, budgets), _distance(sold, market.supplies), 1e-6)
    if not moved < _STALE:
        return None
    kept = market.budgets - budgets
    gained = table.buyer_sum(allocation * values)[0] + kept

    def outbid(rates: Array) -> float:
        return _distance(gained, (spent + kept) * rates)

    def has_newcomers(pairs: Pairs) -> bool:
        """Whether a buyer or a good takes part that did not before: a move of unknown size."""
        buyer, good = pairs.table.buyer, pairs.table.good
        keen = pairs.values[0] > _BEATS_CASH * market.keeps_money * prices[good]
        return bool((keen & (spent[buyer] == 0)).any() or (sold[good] == 0).any())

    estimate = Estimate(bought[0], prices, 0.5 / moved, 0.0, allocation)
    if outbid(rates) <= _UNCHANGED:
        rescaled = estimate._replace(allocation=allocation * (budgets / spent)[table.buyer])
        linked = _linked(market, rescaled, rates, moved)
        if linked is not None and not has_newcomers(linked.pairs):
            return linked, Doubt(0.03 * moved, 0.1)

    rates = market.best_rates(prices)
    margin = max(moved, outbid(rates))
    pairs = market.near(prices, rates, 2 * margin + 1e-3) if margin < _STALE else None
    if pairs is None or not pairs.size or has_newcomers(pairs):
        return None
    return sharpen(market, estimate.widened(pairs)._replace(r=min(4 / margin, 1024)))


def _linked(market: WholeMarket, estimate: Estimate, rates: Array, moved: float) -> Estimate | None:
    """The purchases, and the pairs that link their clusters. None if those would be too many."""
    table, prices = estimate.pairs.table, estimate.prices
    money, worth = estimate.allocation * prices[table.good], prices * market.supplies
    limit = np.minimum(market.budgets[table.buyer], worth[table.good])
    # An interior answer has dust on the runners-up too.
    real = np.flatnonzero(money[0] > max(0.03 * moved, 1e-6) * limit)
    if not real.size or real.size > (space := room(table.buyer[real], len(prices))):
        return None
    used = estimate.pairs.subset(real)
    money = rerouted(used.table, money[:, real], market.budgets, worth)
    firm = np.flatnonzero(money[0] > moved * limit[real])
    # Each purchase that may end needs a few pairs that could take its place.
    if 2 * (real.size - firm.size) > space - real.size:
        return None
    if (near := market.near(prices, rates, 0.5 * moved + 1e-3)) is None:
        return None
    closeness = near.values[0] / prices[near.table.good] / rates[near.table.buyer]
    more = near.subset(links(used.table.subset(firm), near.table, closeness))
    if not closeness.max(initial=0) < 1 + _UNCHANGED or more.size > 2 * (space - firm.size):
        return None
    allocation = np.fmax(money, 0) / prices[used.table.good]
    return estimate._replace(pairs=used, allocation=allocation).widened(more)


def _distance(actual: Array, wanted: Array) -> float:
    """The largest relative difference, among the entries that took part before and do now."""
    both = (actual != 0) & (wanted != 0)
    return float(np.abs(actual[both] / wanted[both] - 1).max(initial=0.0))

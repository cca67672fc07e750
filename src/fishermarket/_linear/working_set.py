"""One large linear market, solved on the few pairs that matter.

Some equilibrium spends on a forest, so on fewer than buyers + goods pairs. Rough prices name the
candidates; the interior-point method solves the market that has only those; pricing out finds
the pairs that a buyer would rather have, and they join. When there are none, the answer holds for
the whole market.
"""

import numpy as np

from fishermarket._arrays import Array, to_numpy
from fishermarket._linear.pairs import GROWTH, Estimate, Pairs, best_few
from fishermarket._linear.passes import WholeMarket
from fishermarket._linear.restricted import Doubt, after, solve_restricted
from fishermarket._linear.scaled import price_missing_goods
from fishermarket._linear.smoothing import sharpen
from fishermarket._linear.tables import PairTable
from fishermarket._markets.chunk import Answer, Chunk, Guess
from fishermarket._options import Options
from fishermarket._status import Status

_ROUNDS = 12
#: An earlier answer that is off by more than this says less than rough prices do.
_STALE = 0.1
#: The share of an earlier answer's purchases that may be at risk, if it is to be used as it is.
_FRAGILE = 0.15


def solve_on_working_set(
    keeps_money: bool, chunk: Chunk, limit: int | Array, options: Options
) -> Answer | None:
    """Solve a chunk of one market, or decline where ties leave too many candidates."""
    market = WholeMarket(chunk, keeps_money, options.monitor)
    found = None if chunk.guess is None else _from_earlier(market, chunk.guess)
    if found is None and (rough := market.rough()) is not None:
        found = _sharpened(market, rough)
    if found is None:
        return None
    estimate, doubt = found
    limit = limit if isinstance(limit, int) else int(limit[0])
    answer = None
    for _ in range(_ROUNDS):
        left = limit - (0 if answer is None else int(answer.iterations[0]))
        answer = after(answer, solve_restricted(market, estimate, doubt, left, options))
        estimate = estimate._replace(prices=answer.prices[0], allocation=answer.allocation)
        if answer.status[0]:
            break
        rates = _best_rates(market, estimate.pairs, estimate.prices)
        more = market.better_than(estimate.prices, rates, options.tol / 10)
        if more is None:
            break
        gain = _best_rates(market, more, estimate.prices) / rates
        distance = min(max(0.1 * (np.fmax.reduce(gain) - 1), 1e-6), 0.1)
        estimate, doubt = _widened(estimate, more), Doubt(distance, 0.1 * distance**0.5)
    assert answer is not None
    if answer.status[0] and answer.iterations[0] < limit:
        answer.status[0] = Status.NUMERICAL_FAILURE
    return _for_all_pairs(market, chunk, estimate, answer)


def _sharpened(market: WholeMarket, rough: Estimate) -> tuple[Estimate, Doubt] | None:
    if not rough.pairs.size:
        return None
    estimate = sharpen(rough, market.budgets, market.supplies, market.keeps_money, market.monitor)
    if not estimate.pairs.size:
        return None
    # The moves still to come shrink by the same factor at each level.
    prices = estimate.prices * np.exp(estimate.trend / (GROWTH - 1))
    return estimate._replace(prices=prices), Doubt(1 / estimate.r, 0.1)


def _from_earlier(market: WholeMarket, guess: Guess) -> tuple[Estimate, Doubt] | None:
    """Candidates from an earlier answer, by how far the market has moved; None if too far."""
    prices, bought = to_numpy(guess.prices)[0], market.purchases(guess.allocation)
    if bought is None or not bought[0].size:
        return None
    (table, _), allocation = bought
    money = allocation * table.of_good(prices[None])
    spent, budgets = table.buyer_sum(money)[0], market.budgets
    if market.keeps_money:
        # A buyer to whom goods were worth no more than money may have kept any amount.
        budgets = np.where(_best_rates(market, bought[0], prices) < 1.001, spent, budgets)
    elif spent.sum() > 0:
        level = budgets[spent > 0].sum() / spent.sum()
        prices, money, spent = level * prices, level * money, level * spent
    sold = table.good_sum(allocation)[0]
    moved = max(_distance(spent, budgets), _distance(sold, market.supplies), 1e-6)
    if not moved < _STALE:
        return None
    kept = market.budgets - budgets
    gained = table.buyer_sum(allocation * bought[0].values)[0] + kept

    def outbid(rates: Array) -> float:
        return _distance(gained, (spent + kept) * rates)

    # Prices barely move while every purchase can absorb its share of the change.
    limit = np.minimum(spent[table.buyer], (prices * sold)[table.good])
    at_risk = np.count_nonzero((money[0] > 1e-6 * limit) & (money[0] < 3 * moved * limit))
    steady = at_risk <= _FRAGILE * min(market.shape) + 0.01 * len(spent)
    estimate = Estimate(bought[0], prices, 0.5 / moved, 0.0, allocation)
    # An interior answer has dust on the runners-up too, so no pass is needed to find them.
    has_runners_up = bought[0].size > sum(market.shape)
    if steady and has_runners_up and outbid(_best_rates(market, bought[0], prices)) <= 1e-4:
        return estimate, Doubt(0.03 * moved, 0.1)

    offers, best = market.offers(prices)
    loss = outbid(to_numpy(best)[0])
    margin = max(moved, loss)
    pairs = market.within(offers, best, 2 * margin + 1e-3) if margin < _STALE else None
    if pairs is None or not pairs.size:
        return None
    estimate = _widened(estimate, pairs)
    if loss > 1e-4 or not steady:
        return _sharpened(market, estimate._replace(r=min(4 / margin, 1024)))
    table, values = estimate.pairs
    closeness = values / table.of_good(prices[None]) / table.of_buyer(to_numpy(best))
    close, _ = best_few(table, closeness[0], 1 - 1e-4)
    estimate = estimate._replace(pairs=estimate.pairs.subset(close))
    return estimate._replace(allocation=estimate.allocation[:, close]), Doubt(0.03 * margin, 0.1)


def _distance(actual: Array, wanted: Array) -> float:
    """The largest relative difference, among the entries that took part before and do now."""
    both = (actual != 0) & (wanted != 0)
    return float(np.abs(actual[both] / wanted[both] - 1).max(initial=0.0))


def _best_rates(market: WholeMarket, pairs: Pairs, prices: Array) -> Array:
    """(n,): the most that one unit of money gives each buyer, among `pairs`."""
    rates = pairs.table.buyer_max(pairs.values / pairs.table.of_good(prices[None]))[0]
    return np.maximum(rates, 1.0) if market.keeps_money else rates


def _widened(estimate: Estimate, more: Pairs) -> Estimate:
    """The estimate with `more` pairs, on which nothing is bought yet."""
    pairs, shape = estimate.pairs, more.table.shape
    keys = np.concatenate([t.buyer * shape[1] + t.good for t in (pairs.table, more.table)])
    keys, first = np.unique(keys, return_index=True)
    values = np.concatenate([pairs.values, more.values], axis=1)[:, first]
    allocation = np.concatenate([estimate.allocation, np.zeros_like(more.values)], axis=1)
    table = PairTable(*np.divmod(keys, shape[1]), shape)
    return estimate._replace(pairs=Pairs(table, values), allocation=allocation[:, first])


def _for_all_pairs(market: WholeMarket, chunk: Chunk, estimate: Estimate, answer: Answer) -> Answer:
    """The answer in the chunk's own form, on its device."""
    backend, table = chunk.backend, estimate.pairs.table
    if isinstance(market.table, PairTable):
        allocation = table.as_sparse(estimate.allocation)
        allocation.eliminate_zeros()
    else:
        n, m = market.shape
        places = backend.adopt(table.buyer * m + table.good)
        flat = backend.scatter(n * m, places, backend.floats(estimate.allocation[0]))
        allocation = backend.xp.reshape(flat, (1, n, m))
    data = market.values, chunk.budgets, chunk.supplies, backend.floats(estimate.prices[None])
    history = answer.history and {name: backend.floats(a) for name, a in answer.history.items()}
    return Answer(
        price_missing_goods(backend, market.table, *data, market.keeps_money),
        allocation,
        backend.adopt(answer.status),
        backend.adopt(answer.iterations),
        history,
    )

"""One large linear market, solved on the few pairs that matter.

Some equilibrium spends on a forest, so on fewer than buyers + goods pairs. Rough prices name the
candidates; the interior-point method solves the market that has only those; pricing out finds
the pairs that a buyer would rather have, and they join. When there are none, the answer holds for
the whole market.
"""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._ipm.control import Control
from fishermarket._markets.chunk import Answer, Chunk
from fishermarket._markets.linear.scaled import price_missing_goods
from fishermarket._markets.linear.tables import PairTable
from fishermarket._markets.linear.working_set.earlier import from_earlier
from fishermarket._markets.linear.working_set.pairs import Doubt, Estimate
from fishermarket._markets.linear.working_set.passes import WholeMarket
from fishermarket._markets.linear.working_set.restricted import after, solve_restricted
from fishermarket._markets.linear.working_set.smoothing import sharpen
from fishermarket._status import Status

_ROUNDS = 12


def solve_on_working_set(
    keeps_money: bool, chunk: Chunk, limit: int | Array, control: Control
) -> Answer | None:
    """Solve a chunk of one market, or decline where ties leave too many candidates."""
    market = WholeMarket(chunk, keeps_money, control.monitor)
    found = None if chunk.guess is None else from_earlier(market, chunk.guess)
    if found is None and (rough := market.rough()) is not None:
        found = sharpen(market, rough)
    if found is None:
        return None
    estimate, doubt = found
    limit = limit if isinstance(limit, int) else int(limit[0])
    answer = None
    for _ in range(_ROUNDS):
        left = limit - (0 if answer is None else int(answer.iterations[0]))
        answer = after(answer, solve_restricted(market, estimate, doubt, left, control))
        estimate = estimate._replace(prices=answer.prices[0], allocation=answer.allocation)
        if answer.status[0]:
            break
        rates = market.best_rates(estimate.prices, estimate.pairs)
        more = market.better_than(estimate.prices, rates, control.tol / 10)
        if more is None:
            break
        gain = market.best_rates(estimate.prices, more) / rates
        distance = min(max(0.1 * (np.fmax.reduce(gain) - 1), 1e-6), 0.1)
        estimate, doubt = estimate.widened(more), Doubt(distance, 0.1 * distance**0.5)
    assert answer is not None
    if answer.status[0] and answer.iterations[0] < limit:
        answer.status[0] = Status.NUMERICAL_FAILURE
    return _for_all_pairs(market, chunk, estimate, answer)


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

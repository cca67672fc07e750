"""Column generation: the loop of master problems and pricing.

Some equilibrium buys on only a few pairs for each buyer and good. Smoothed markets name the
candidates; the interior-point method solves the market that has only those; pricing finds the
pairs that a buyer would rather have, and they join. When there are none, the answer holds for the
whole market.
"""

from collections.abc import Callable

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._batch.ladder import in_sequence
from fishermarket._ipm.control import Control
from fishermarket._model.batch import Candidate, MarketBatch
from fishermarket._model.layout import layout_of
from fishermarket._program import multipliers
from fishermarket._program.eisenberg_gale import EisenbergGale, Multipliers
from fishermarket._program.postsolve import price_missing_goods
from fishermarket._solvers.column_generation.columns import FIXED, Columns, Duals
from fishermarket._solvers.column_generation.master import Solved, solve_master
from fishermarket._solvers.column_generation.pricing import best_rates, bids_and_costs, entering
from fishermarket._solvers.column_generation.response import tightened
from fishermarket._solvers.column_generation.sides import Pairs, Sides
from fishermarket._status import Status

#: The most rounds, and those after which a market without limits may cross over to a vertex.
_ROUNDS, _INTERIOR_ROUNDS = 20, 2
#: Once one long node in so many changes its pairs, prices may move as far as the largest gain.
_LEVERAGE = 10
#: A larger gain than this says that the master lacked a pair, and not how far prices are off.
_COLLAPSE = 0.5


def solve(
    first_columns: Callable[[Sides], Columns | None],
    chunk: MarketBatch,
    limit: int | Array,
    control: Control,
) -> Candidate | None:
    """Solve a chunk of one market, or decline if there are no `first_columns`."""
    market = Sides(chunk, control.monitor)
    columns = first_columns(market)
    if columns is None or not columns.x.size:
        return None
    limit = limit if isinstance(limit, int) else int(limit[0])
    solved, gain = None, np.inf
    for done in range(_ROUNDS):
        # At ties that nobody buys, interior prices are off by about √tol, which makes pairs look
        # better round after round. The prices of a vertex are exact.
        to_vertex = done >= _INTERIOR_ROUNDS and gain < control.tol**0.5 and not chunk.limited
        left = limit - (0 if solved is None else int(solved.iterations[0]))
        solved = in_sequence(NUMPY, solved, solve_master(market, columns, left, control, to_vertex))
        if solved.status[0]:
            break
        if (solved.columns.roles == FIXED).any():
            y = tightened(market, solved.columns, control.tol)
            solved = solved._replace(columns=solved.columns._replace(y=y))
        y = _for_pricing(market, solved.columns, control.tol)
        more, gain = entering(market, y, solved.columns.pairs)
        loss = -solved.margins.min()
        if not (gain := max(gain, loss * (loss > control.tol / 10))):
            break
        # Under limits, a missing pair can make prices collapse. The last start is then the better.
        collapsed = chunk.limited and gain > _COLLAPSE
        near = columns if collapsed else _responding(market, solved.columns._replace(y=y), more)
        columns = _widened(market, near, solved.margins, more, gain)
    assert solved is not None
    if solved.status[0] and solved.iterations[0] < limit:
        solved.status[0] = Status.NUMERICAL_FAILURE
    return _for_all_pairs(market, solved)


def _for_pricing(market: Sides, columns: Columns, tol: float) -> Duals:
    """The multipliers at which a pair is a bargain once it would take its buyer's loss past tol."""
    assert columns.y is not None
    prices, buyers = columns.y.prices, columns.y.buyers.copy()
    if market.batch.limited:
        buyers[:, 0] *= 1 - tol / 20
        if market.caps is not None:
            # A buyer who is sated for nothing has nothing to gain.
            buyers[buyers[:, 0] * market.caps < tol / 4 * market.budgets, 0] = 0.0
        return Duals(prices, buyers)
    pairs, layout = columns.pairs, market.layout(columns.pairs)
    surplus = columns.x * (pairs.values - market.keeps_money * layout.of_good(prices[None]))
    gained = layout.buyer_sum(surplus)[0] / market.budgets + market.keeps_money
    rates = np.fmax(best_rates(market, prices, pairs) * (1 + 1e-15), gained * (1 + 0.9 * tol))
    return Duals(prices, 1 / rates[:, None])


def _responding(market: Sides, columns: Columns, more: Pairs) -> Columns:
    """In a wide market, a good's price rises to the highest bid among `more` pairs."""
    y = columns.y
    if market.tall or y is None:
        return columns
    bids, costs = bids_and_costs(market, y, more)
    rise = market.layout(more).good_max(np.where(bids < np.inf, bids - costs, 0.0)[None])[0]
    return columns._replace(y=y._replace(prices=y.prices + rise))


def _widened(market: Sides, columns: Columns, margins: Array, more: Pairs, gain: float) -> Columns:
    """The next round's columns. A long node that gains a pair, or may lose one, is opened."""
    long = columns.pairs.long
    changed = np.bincount(np.append(more.long, long[margins < 0]), minlength=market.long) > 0
    # Prices will move less than the gain if few long nodes change.
    changed[long[margins < min(gain, _COLLAPSE) * min(_LEVERAGE * changed.mean(), 1.0)]] = True
    distance = min(max(0.1 * gain, 1e-6), 0.1)
    columns = columns.opening(changed[long]).plus(more)
    return columns._replace(distance=distance, blur=0.1 * distance**0.5)


def _for_all_pairs(market: Sides, solved: Solved) -> Candidate:
    """The answer in the chunk's own form, on its device."""
    chunk, backend, (n, m) = market.batch, market.backend, market.shape
    pairs, x, _, y, *_ = solved.columns
    assert y is not None
    buyer, good = market.oriented(pairs.long, pairs.short)
    if market.sparse:
        allocation = type(market.valuations)((x, (buyer, good)), shape=(n, m))
        allocation.eliminate_zeros()
    else:
        places = buyer.astype(np.int64) * m + good
        order = slice(None) if backend.xp is np else np.argsort(places)
        flat = backend.scatter(n * m, backend.adopt(places[order]), backend.floats(x[order]))
        allocation = backend.xp.reshape(flat, (1, n, m))
    prices = backend.floats(y.prices[None])
    buyers = np.where(np.isfinite(y.buyers), y.buyers, 0.0)[None] if chunk.limited else None
    if not market.supplies.all():
        program = EisenbergGale.of(chunk, *layout_of(backend, chunk.valuations))
        known = Multipliers(prices, None)
        if chunk.limited:
            known = multipliers.from_answer(program, prices, buyers)
        prices = price_missing_goods(program, known)
    history = solved.history and {name: backend.floats(a) for name, a in solved.history.items()}
    status, steps = backend.adopt(solved.status), backend.adopt(solved.iterations)
    return Candidate(prices, allocation, status, steps, history, buyers)

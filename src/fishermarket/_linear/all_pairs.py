"""The interior-point solve of linear markets on all their pairs: the reference path."""

import math
from typing import Literal

from fishermarket._arrays import Array
from fishermarket._linear import starts
from fishermarket._linear.scaled import ScaledMarket, price_missing_goods
from fishermarket._linear.tables import PairTable, table_of
from fishermarket._markets.chunk import Answer, Chunk
from fishermarket._memory import require_memory
from fishermarket._methods.loop import capped, iterate
from fishermarket._methods.predictor_corrector import PredictorCorrector
from fishermarket._newton.system import Point
from fishermarket._options import Options

Start = Literal["warm", "cold", "even"]

#: Arrays of a market's size that are alive at the peak of an iteration.
WORKING_ARRAYS = 30
#: The steps after which a start has failed, and the next should have its turn.
STEPS = {"warm": 30, "cold": 80}
#: Rounding stops the method near here; aiming lower only spoils the answer that it could give.
_SMALLEST_TOL = 2e-15


def solve_all_pairs(
    start: Start, keeps_money: bool, market: Chunk, limit: int | Array, options: Options
) -> Answer:
    backend, guess = market.backend, market.guess
    table, values = table_of(backend, market.valuations)
    if backend.on_host:
        needed = 8 * WORKING_ARRAYS * math.prod(values.shape)
        require_memory(needed, "solving this market on all its pairs", "use a smaller market")
    data = values, market.budgets, market.supplies
    scaled = ScaledMarket(backend, table, *data, keeps_money)
    if start == "warm" and guess is not None:
        shares = guess.allocation
        if isinstance(table, PairTable):
            shares = table.entries_of(shares)
        point = starts.warm_start(scaled, *scaled.scale(guess.prices, shares), 0.01, 0.01)
    else:
        point = starts.cold_start(scaled) if start == "cold" else starts.even_start(scaled)
    if start in STEPS and options.method is None:
        limit = capped(backend, limit, STEPS[start])
    answer = follow_path(scaled, point, limit, options, cautious=start == "even")
    if isinstance(table, PairTable):
        answer = answer._replace(allocation=table.as_sparse(answer.allocation))
    prices = price_missing_goods(backend, table, *data, answer.prices, keeps_money)
    return answer._replace(prices=prices)


def follow_path(
    scaled: ScaledMarket, start: Point, limit: int | Array, options: Options, cautious: bool = False
) -> Answer:
    """Iterate from `start`. The allocation comes back in the layout of the market's table."""
    # A buyer's budget error is at most the gap plus the infeasibility, so each gets half of tol.
    tol = max(options.tol / 2, _SMALLEST_TOL)
    if options.method is None:
        state = PredictorCorrector.begin(scaled.system(), start, tol, cautious)
    else:
        state = options.method._begin(scaled.system(), start, tol)
    outcome = iterate(scaled.backend, state, limit, options)
    return Answer(*scaled.unscale(outcome.point), *outcome[1:])

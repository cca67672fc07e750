"""The interior-point solve of linear markets on all their pairs: the reference path."""

from typing import Literal

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend
from fishermarket._linear import starts
from fishermarket._linear.scaled import ScaledMarket, price_missing_goods
from fishermarket._linear.tables import DenseTable
from fishermarket._markets.chunk import Answer, Chunk
from fishermarket._methods.loop import iterate
from fishermarket._methods.predictor_corrector import PredictorCorrector
from fishermarket._newton.system import Point
from fishermarket._options import Options

Start = Literal["warm", "cold", "even"]

#: The steps after which a start has failed, and the next should have its turn.
_STEPS = {"warm": 30, "cold": 80}
#: Rounding stops the method near here; aiming lower only spoils the answer that it could give.
_SMALLEST_TOL = 2e-15


def solve_all_pairs(
    start: Start, keeps_money: bool, market: Chunk, limit: int | Array, options: Options
) -> Answer:
    backend = market.backend
    table = DenseTable(backend, market.supplies.shape[1])
    data = market.valuations, market.budgets, market.supplies
    scaled = ScaledMarket(backend, table, *data, keeps_money)
    if start == "warm":
        assert market.guess is not None
        point = starts.warm_start(scaled, *scaled.scale(*market.guess), distance=0.01)
    else:
        point = starts.cold_start(scaled) if start == "cold" else starts.even_start(scaled)
    if start in _STEPS and options.method is None:
        limit = capped(backend, limit, _STEPS[start])
    answer = follow_path(scaled, point, limit, options, cautious=start == "even")
    prices = price_missing_goods(backend, table, *data, answer.prices, keeps_money)
    return answer._replace(prices=prices)


def capped(backend: Backend, limit: int | Array, most: int) -> int | Array:
    return min(limit, most) if isinstance(limit, int) else backend.at_most(limit, most)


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

"""Which markets column generation takes, and where their first columns come from."""

from dataclasses import replace

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._fields import ROWS
from fishermarket._ipm.control import Control
from fishermarket._model.batch import Candidate, MarketBatch
from fishermarket._program.reserves import SellerAsBidder
from fishermarket._solvers.column_generation.gibbs import first_columns as gibbs
from fishermarket._solvers.column_generation.logistic import first_columns as logistic
from fishermarket._solvers.column_generation.solve import solve
from fishermarket._solvers.strategy import Workload

#: Below this many pairs, dense and sparse, all of them cost less than choosing among them.
FEWEST_PAIRS = (15_000, 3_000)
#: The same for the logistic dual, in pairs' work.
FEWEST_LOGISTIC_PAIRS = (230_000, 10_000)
#: In a dense step, a pair's work doubles with so many goods. General rows multiply it by this.
_DOUBLING_ORDER, _ROWS_WORK = 40, 8


def suits_gibbs(job: Workload) -> bool:
    backend = job.backend
    if not (job.is_usual and job.pairs >= FEWEST_PAIRS[job.sparse]):
        return False
    if job.limits:
        return job.limits in (("reserves",), ("max_utility",)) and backend is NUMPY
    # A GPU is better used on all the pairs of many markets than on a few pairs of each in turn.
    return backend.on_host or job.members == 1 or backend.chunk_length(job.entries) == 1


def suits_logistic(job: Workload) -> bool:
    work = float(job.pairs)
    if not job.sparse:
        work *= 1 + min(job.buyers, job.goods) / _DOUBLING_ORDER
        work *= _ROWS_WORK if any(name in ROWS for name in job.limits) else 1
    large = work >= FEWEST_LOGISTIC_PAIRS[job.sparse]
    return large and job.is_usual and bool(job.limits) and job.backend is NUMPY


def solve_by_gibbs(market: MarketBatch, limit: int | Array, control: Control) -> Candidate | None:
    if market.reserves is None:
        return solve(gibbs.first_columns, market, limit, control)
    presolved = SellerAsBidder(market)
    # Under limits, `verify` counts a buyer's error once for each of several goods.
    sharper = replace(control, tol=control.tol / 20)
    answer = solve(gibbs.first_columns, presolved.market, limit, sharper)
    return None if answer is None else presolved.restore(answer, control.tol / 4)


def solve_by_logistic(
    market: MarketBatch, limit: int | Array, control: Control
) -> Candidate | None:
    return solve(logistic.first_columns, market, limit, control)

"""The interior-point method on all the pairs of a linear or quasilinear market."""

import math
from collections.abc import Callable
from dataclasses import replace

from fishermarket._backends.arrays import Array
from fishermarket._backends.memory import require_memory
from fishermarket._batch.ladder import in_sequence
from fishermarket._ipm.control import CLEARING_AIM, SELLER_AIM, Control
from fishermarket._ipm.loop import Iteration, Outcome, iterate
from fishermarket._ipm.predictor_corrector import PredictorCorrector
from fishermarket._ipm.system import Point
from fishermarket._model.batch import Candidate, MarketBatch
from fishermarket._model.layout import layout_of
from fishermarket._program import constrained_starts, multipliers, starts
from fishermarket._program.eisenberg_gale import EisenbergGale
from fishermarket._program.kkt import ClearingSystem, SellerSystem
from fishermarket._program.postsolve import unscaled
from fishermarket._program.scaling import Scaling
from fishermarket._solvers.start import completed

#: Arrays of the variables' size that are alive at the peak of an iteration.
_WORKING_ARRAYS = 30
#: Rounding stops the method near here; aiming lower only spoils the answer that it could give.
SMALLEST_TOL = 2e-15
#: Rounding makes s drift from c + Aᵀy on a long path, so it is recomputed at these errors.
_RECOMPUTE_SLACKS_AT = 1e4, 1e-2


def solve_cold(market: MarketBatch, limit: int | Array, control: Control) -> Candidate:
    start = constrained_starts.cold_start if market.limited else starts.cold_start
    return _solve(market, start, limit, control, cautious=False)


def solve_cautiously(market: MarketBatch, limit: int | Array, control: Control) -> Candidate:
    """From a start that neglects no pair, with steps that stay well inside."""
    start = constrained_starts.even_start if market.limited else starts.even_start
    return _solve(market, start, limit, control, cautious=True)


def solve_to_default_tol(market: MarketBatch, limit: int | Array, control: Control) -> Candidate:
    """A tol out of reach can spoil the last steps; it must not give a worse answer than none."""
    return solve_cold(market, limit, replace(control, tol=Control.tol))


def solve_warm(market: MarketBatch, limit: int | Array, control: Control) -> Candidate:
    market = completed(market)
    assert market.guess is not None
    prices, allocation = market.guess

    def start(scaling: Scaling) -> Point:
        layout = layout_of(market.backend, market.valuations)[0]
        x = layout.entries_of(allocation)
        if not market.limited:
            near = scaling.scaled_prices(prices), scaling.shares(x)
            return starts.users_start(scaling, *near)
        y = multipliers.recovered(scaling.original, market, prices, allocation)
        shares = scaling.shares(layout.append(x, market.backend.xp.zeros_like(prices)))
        return constrained_starts.warm_start(scaling, scaling.scaled_multipliers(y), shares, 0.1)

    return _solve(market, start, limit, control, cautious=False)


def _solve(
    market: MarketBatch,
    start: Callable[[Scaling], Point],
    limit: int | Array,
    control: Control,
    cautious: bool,
) -> Candidate:
    layout, values = layout_of(market.backend, market.valuations)
    if market.backend.on_host:
        arrays = (_WORKING_ARRAYS + 2 * len(market.rows())) * (2 if market.limited else 1)
        needed = 8 * arrays * math.prod(values.shape)
        require_memory(needed, "solving this market on all its pairs", "use a smaller market")
    scaling = Scaling(EisenbergGale.of(market, layout, values))
    point, status, steps, history = follow_path(scaling, start(scaling), limit, control, cautious)
    allocation, y = unscaled(scaling, point, control.tol)
    buyers = None
    if market.limited:
        allocation = scaling.program.layout.split(allocation)[0]
        buyers = multipliers.to_answer(scaling.original, y)
    return Candidate(y.prices, layout.as_matrix(allocation), status, steps, history, buyers)


def follow_path(
    scaling: Scaling, start: Point, limit: int | Array, control: Control, cautious: bool = False
) -> Outcome:
    follow = _follow_with_seller if scaling.program.has_seller else _follow_clearing
    return follow(scaling, start, limit, control, cautious)


def _follow_clearing(
    scaling: Scaling, start: Point, limit: int | Array, control: Control, cautious: bool
) -> Outcome:
    # A buyer's budget error is at most the gap plus the infeasibility, so each gets half of tol.
    system = ClearingSystem.of(scaling)
    tol = max(control.tol * CLEARING_AIM, SMALLEST_TOL)
    state: Iteration
    if control.method is None:
        state = PredictorCorrector.begin(system, start, tol, cautious)
    else:
        state = control.method._begin(system, start, tol)
    return iterate(system.backend, state, limit, control)


def _follow_with_seller(
    scaling: Scaling, start: Point, limit: int | Array, control: Control, cautious: bool
) -> Outcome:
    # `verify` counts a buyer's infeasibility once for each of several goods.
    tol = max(control.tol * SELLER_AIM, SMALLEST_TOL)
    # On an even path, the poorest buyer's tol would take the richest one's products into rounding.
    barrier = 0.1 * tol / scaling.program.supplies.shape[1] if cautious else 0.0
    system = SellerSystem.of(scaling, barrier)

    def run(point: Point, aim: float, steps: int | Array) -> Outcome:
        state = PredictorCorrector.begin(system, point, max(aim, tol), cautious)
        return iterate(system.backend, state, steps, control)

    first, *later = (*_RECOMPUTE_SLACKS_AT, tol) if cautious else (tol,)
    outcome = run(start, first, limit)
    for aim in later:
        rest = run(system.with_slacks_recomputed(outcome.point), aim, limit - outcome.iterations)
        outcome = in_sequence(system.backend, outcome, rest)
    return outcome

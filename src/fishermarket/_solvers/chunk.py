"""From one chunk of markets to checked answers: validate, climb the strategies, cross over."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._backends.base import take_members
from fishermarket._batch.ladder import climb, on_members
from fishermarket._fields import ANSWER_FIELDS
from fishermarket._ipm.control import Control
from fishermarket._ipm.loop import capped
from fishermarket._model.batch import Candidate, CheckedEquilibrium, MarketBatch
from fishermarket._model.utility import Utility
from fishermarket._solvers.strategy import Strategy
from fishermarket._status import Status
from fishermarket._verify.conditions import checked

#: The error that an exact answer must meet.
_EXACT_TOL = 1e-11
#: An answer that stalled within this error is still close enough to cross over from.
_CROSSOVER_REACH = 1e-6


def empty_result(utility: Utility, valuations: Array) -> CheckedEquilibrium:
    """The result for no markets like these."""
    sizes = dict(zip(("buyer", "good"), valuations.shape[-2:], strict=True))
    shapes = {
        name: tuple(sizes[axis] for axis in field.axes)
        for name, field in ANSWER_FIELDS.items()
        if not field.utilities or utility.name in field.utilities
    }
    if is_sparse(valuations):
        shapes["allocation"] = ()
    return CheckedEquilibrium.empty(status=(), error=(), iterations=(), strategy=(), **shapes)


def solve_chunk(
    strategies: Sequence[Strategy],
    control: Control,
    exact: bool,
    batched: bool,
    market: MarketBatch,
) -> CheckedEquilibrium:
    """One market has been validated already. The members of a batch have not."""
    solve = partial(_solve, strategies, control, exact, batched)
    if strategies[0].validates or not batched:
        return solve(market)
    backend = market.backend
    xp = market.backend.xp
    market = market.spread()
    valid = market.valid()
    if bool(xp.all(valid)):
        return solve(market)
    members = xp.nonzero(valid)[0]
    if not members.shape[0]:
        return _invalid(market, empty_result(market.utility, market.valuations), control.history)
    found = solve(take_members(backend, market, members))
    return _invalid(market, found, control.history).put(backend, members, found)


def _invalid(market: MarketBatch, like: CheckedEquilibrium, history: bool) -> CheckedEquilibrium:
    """A record like `like`, in which every member of `market` is marked invalid."""
    backend, count = market.backend, market.budgets.shape[0]
    counts = {"status": int(Status.INVALID_INPUT), "iterations": 0, "strategy": 0}
    arrays = {
        name: backend.full((count, *a.shape[1:]), counts.get(name, math.nan))
        for name, a in like.arrays().items()
    }
    names = like.history or ("gap", "primal_residual", "dual_residual")
    blank = {name: backend.full((count, 1), math.nan) for name in names}
    return CheckedEquilibrium(**arrays, history=blank if history else None)


def _solve(
    strategies: Sequence[Strategy],
    control: Control,
    exact: bool,
    batched: bool,
    market: MarketBatch,
) -> CheckedEquilibrium:
    backend, tol = market.backend, control.tol
    if exact and control.max_iter is None and control.method is None:
        # A few more Newton steps cost far less than the pivots that a rough answer would need.
        control = replace(control, tol=min(tol, Control.tol))
    raw = batched and strategies[0].validates

    def rung(
        place: int, part: MarketBatch, _: object, left: int | Array
    ) -> CheckedEquilibrium | None:
        strategy = strategies[place]
        part = part.spread() if raw and place else part
        steps = left if strategy.most_steps is None else capped(backend, left, strategy.most_steps)
        found = strategy.solve(part, steps, control)
        if isinstance(found, Candidate):
            found = checked(part, found, control.tol)
        if found is not None:
            found.strategy = backend.full(tuple(found.status.shape), place)
        return found

    limit = control.limit
    if control.max_iter is None:
        limit += sum(strategy.most_steps or 0 for strategy in strategies if strategy.restricted)
    found = climb(backend, market, (partial(rung, k) for k in range(len(strategies))), limit)
    if exact:
        valid = backend.xp.nonzero(found.status != int(Status.INVALID_INPUT))[0]
        market = market.spread(arrange=False) if raw else market
        found = on_members(backend, valid, partial(_made_exact, control, tol), market, found)
    found.multipliers = None
    return found


def _made_exact(
    control: Control, tol: float, market: MarketBatch, found: CheckedEquilibrium
) -> CheckedEquilibrium:
    """Cross over from checked interior answers to exact ones, and check those."""
    from fishermarket._solvers.crossover.crossover import cross_over

    xp = market.backend.xp
    stalled = (found.status == int(Status.NUMERICAL_FAILURE)) & (found.error <= _CROSSOVER_REACH)
    status = xp.where(stalled | (found.error <= tol), 0, found.status)
    near = Candidate(
        found.prices, found.allocation, status, found.iterations, found.history, found.multipliers
    )
    vertex = cross_over(market, near, control)
    exact = checked(market, vertex, min(tol, _EXACT_TOL))
    # A small error does not make an answer exact, so a failed crossover keeps its status.
    exact.status = xp.where(vertex.status == 0, exact.status, vertex.status)
    # A budget that is used up leaves a rounding error, where an exact zero is promised.
    exact.unspent = xp.where(exact.unspent < 1e-14 * market.budgets, 0.0, exact.unspent)
    exact.strategy = found.strategy
    return exact

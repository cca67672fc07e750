"""The restricted master problem: the Eisenberg-Gale program on some pairs, by interior points."""

from typing import NamedTuple

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._batch.ladder import in_sequence
from fishermarket._ipm.control import Control
from fishermarket._ipm.history import Records
from fishermarket._ipm.system import Point
from fishermarket._model.batch import Candidate, MarketBatch
from fishermarket._program import constrained_starts, multipliers, starts
from fishermarket._program.postsolve import unscaled
from fishermarket._program.scaling import Scaling
from fishermarket._solvers.column_generation.columns import Columns, Duals
from fishermarket._solvers.column_generation.reduction import Reduction
from fishermarket._solvers.column_generation.sides import Sides
from fishermarket._solvers.interior_point import follow_path

#: The steps after which a warm start has failed, without a seller and with one.
_WARM_STEPS = 30, 70
#: Steps on a few pairs are cheap, so the slow but sure start gets many before all pairs are tried.
_CAUTIOUS_STEPS = 180
#: A program with a seller begins so far off. Nearer, its products are too uneven for long steps.
_SELLER_DISTANCE = 0.01
#: A program with cash begins no nearer than this, or rounding spoils its first steps.
_CASH_DISTANCE = 1e-8


class Solved(NamedTuple):
    #: With the master's quantities and multipliers.
    columns: Columns
    #: See `Reduction.restored`.
    margins: Array
    status: Array
    iterations: Array
    history: Records | None


def solve_master(
    market: Sides, columns: Columns, limit: int, control: Control, to_vertex: bool
) -> Solved:
    reduction = Reduction(market, columns)
    scaling = Scaling(program := reduction.program())
    has_seller = program.has_seller
    steps = min(limit, _WARM_STEPS[has_seller])
    found = follow_path(scaling, _start(reduction, scaling), steps, control)
    if found.status[0] and (left := limit - int(found.iterations[0])):
        start = (constrained_starts if has_seller else starts).even_start(scaling)
        again = follow_path(scaling, start, min(left, _CAUTIOUS_STEPS), control, cautious=True)
        found = in_sequence(NUMPY, found, again)

    x, y = unscaled(scaling, found.point, control.tol)
    prices = y.prices
    buyers = multipliers.to_answer(program, y)
    if to_vertex and not found.status[0]:
        from fishermarket._solvers.crossover.crossover import cross_over

        layout, utility = reduction.layout, market.batch.utility
        valuations = layout.as_matrix(program.values)
        small = MarketBatch(NUMPY, valuations, program.budgets, program.supplies, utility)
        vertex = cross_over(small, Candidate(prices, layout.as_matrix(x), *found[1:]), control)
        if not vertex.status[0]:
            x, prices = layout.entries_of(vertex.allocation), vertex.prices
    # The seller's pairs, if any, come last.
    x = x[0, : len(reduction.layout.buyer)]
    return Solved(*reduction.restored(x, Duals(prices[0], buyers[0])), *found[1:])


def _start(reduction: Reduction, scaling: Scaling) -> Point:
    columns, program = reduction.columns, scaling.original
    if columns.y is None:
        return constrained_starts.centred_start(scaling)
    x, prices, buyers = reduction.reduced(columns.y)
    if not program.has_seller:
        near = scaling.scaled_prices(prices), scaling.shares(x)
        distance = max(columns.distance, _CASH_DISTANCE * reduction.market.keeps_money)
        return starts.warm_start(scaling, *near, distance, columns.blur)
    y = scaling.scaled_multipliers(multipliers.from_answer(program, prices, buyers))
    shares = scaling.shares(reduction.layout.append(x, np.zeros_like(prices)))
    return constrained_starts.warm_start(scaling, y, shares, _SELLER_DISTANCE)

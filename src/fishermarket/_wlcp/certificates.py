"""Deciding whether a problem has a solution, and proving it if it has none.

For any matrix G there are u ≥ 0 with Gu = 0 and z = Gᵀy ≥ 0 such that exactly one of uⱼ and zⱼ is
positive for each j (Goldman and Tucker). They solve the problem with A = G and b = c = w = 0,
which always has a solution. Call the weighted columns and the last one critical.

    G = [A, −b]            a critical zⱼ > 0: y proves INFEASIBLE; else u gives a feasible x
    G = [[A, 0], [cᵀ, 1]]  a critical uⱼ > 0: u proves UNBOUNDED;  else y gives a feasible s

An iterate counts only once it passes the test that a user would apply, equation by equation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Batched
from fishermarket._ipm.control import Control
from fishermarket._ipm.history import Records
from fishermarket._ipm.infeasible import InStep
from fishermarket._ipm.loop import Outcome, iterate
from fishermarket._ipm.matrices.dense import GeneralMatrix
from fishermarket._ipm.system import Measure, Point
from fishermarket._status import RUNNING, Status
from fishermarket._wlcp.starts import natural_units
from fishermarket._wlcp.system import TINY, GeneralSystem

#: The share of its terms by which an equation or inequality of a certificate may fail.
SLACK = 1e-11
#: The share of its terms by which a strict inequality must hold.
MARGIN = 1e-9
#: The mean of u∘z starts at 1. Above the first, a thin feasible set still looks empty; below
#: the second, the iterates are rounding error.
_DECIDED_GAP, _SMALLEST_GAP = 1e-13, 1e-30


def check_constraints(system: GeneralSystem, limit: Array, control: Control) -> Outcome:
    """INFEASIBLE with the proof in y, or SOLVED if an x is positive wherever w is."""
    return _search(system, system.A.with_column(-system.b), Status.INFEASIBLE, limit, control)


def check_objective(system: GeneralSystem, limit: Array, control: Control) -> Outcome:
    """UNBOUNDED with the proof in x, or SOLVED if an s is positive wherever w is."""
    backend, xp = system.backend, system.backend.xp
    costs = backend.concat([system.c, xp.ones_like(system.c[:, :1])], 1)
    matrix = system.A.with_column(xp.zeros_like(system.b)).with_row(costs)
    return _search(system, matrix, Status.UNBOUNDED, limit, control)


def _search(
    problem: GeneralSystem, G: GeneralMatrix, verdict: Status, limit: Array, control: Control
) -> Outcome:
    backend, xp = problem.backend, problem.backend.xp
    critical = backend.concat([problem.w, xp.ones_like(problem.w[:, :1])], 1) > 0
    zeros = xp.zeros_like(critical, dtype=xp.float64)
    magnitudes, y = G.magnitudes(), G.times(zeros)
    system = _Homogeneous(backend, G, y, zeros, zeros, magnitudes)
    units = natural_units(system)
    rule = InStep.begin(system, Point(units, y, 1 / units), _SMALLEST_GAP / 100)
    search = _Search(rule, critical, units, magnitudes.times(units), verdict)
    return iterate(backend, search, limit, replace(control, history=False))


class _Homogeneous(GeneralSystem):
    def measure(self, point: Point) -> Measure:
        products = point.x * point.s
        total = self.backend.sum(products, 1)
        gap = total / products.shape[1]
        dual = self.A.transposed_times(point.y) - point.s
        return Measure(-products, -self.A.times(point.x), dual, total, gap, gap)


class _Rounded(NamedTuple):
    x: Array
    y: Array


@dataclass
class _Search(Batched):
    """Follows the homogeneous problem's path until its rounded iterate proves something."""

    rule: InStep
    critical: Array
    #: The size of each u, and of each row's terms, at the start.
    units: Array
    row_sizes: Array
    verdict: Status

    def __post_init__(self) -> None:
        backend, (u, y, z) = self.rule.system.backend, self.rule.point
        xp = backend.xp
        # What tends to zero does so like the gap, and the rest stays near 1.
        threshold = backend.at_least(self.rule.measure.gap, 1e-18)[:, None] ** 0.75
        self.point = _Rounded(
            xp.where(u / self.units > z * self.units, u, 0.0),
            xp.where(xp.abs(y) * self.row_sizes > threshold, y, 0.0),
        )

    def status(self) -> Array:
        system, (u, y), critical = self.rule.system, self.point, self.critical
        assert isinstance(system, GeneralSystem)
        backend, xp = system.backend, system.backend.xp
        residual = xp.abs(system.A.times(u)) / (system.magnitudes.times(u) + TINY)
        z = system.A.transposed_times(y) / (system.magnitudes.transposed_times(xp.abs(y)) + TINY)
        u_holds, z_holds = backend.max(residual, 1) <= SLACK, backend.min(z, 1) >= -SLACK
        positive_z = (z > MARGIN) & (u == 0)
        if self.verdict is Status.INFEASIBLE:
            proved = z_holds & xp.any(critical & positive_z, axis=1)
            refuted = u_holds & xp.all(~critical | (u > 0), axis=1)
        else:
            proved = u_holds & xp.any(critical & (u > 0), axis=1)
            refuted = z_holds & xp.all(~critical | positive_z, axis=1)
        gap = self.rule.measure.gap
        alive = (gap > _SMALLEST_GAP) & (gap < math.inf) & (self.rule.waited < 5)
        status = xp.where(alive, backend.full((), RUNNING), int(Status.NUMERICAL_FAILURE))
        status = xp.where(refuted, int(Status.SOLVED), status)
        return xp.where(proved & (gap <= _DECIDED_GAP), int(self.verdict), status)

    def record(self) -> Records:
        return self.rule.record()

    def step(self) -> Self:
        return replace(self, rule=self.rule.step())

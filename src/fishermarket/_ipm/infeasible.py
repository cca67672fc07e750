"""The predictor-corrector rule for problems that may have no interior, or no solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Batched
from fishermarket._ipm.history import Records
from fishermarket._ipm.predictor_corrector import PredictorCorrector
from fishermarket._ipm.system import Point, System
from fishermarket._status import RUNNING, Status

_REFINEMENTS, _CAUTIOUS_REFINEMENTS = 1, 4
#: Steps without progress, after which a member is given up.
_PATIENCE, _CAUTIOUS_PATIENCE = 8, 20


class InStep(PredictorCorrector):
    """Shrinks the residuals no faster than the gap, which keeps the iterates bounded."""

    def _corrector(self, newton: Callable[..., Point], target: Array, sigma: Array) -> Point:
        system, measure = self.system, self.measure
        backend, xp = system.backend, system.backend.xp
        assert measure.dual is not None
        unclosed = (measure.gap > self.tol)[:, None]
        # Near a degenerate solution the second-order term, not sigma, says how much gap is left.
        left = backend.sum(xp.abs(target - measure.complementarity), 1) / measure.total
        left = xp.maximum(sigma, backend.at_most(0.5 * left, 0.2))
        share = xp.where(unclosed, 1 - left[:, None], 1.0)
        primal = share * measure.primal
        direction = newton(xp.where(unclosed, target, 0.0), primal, share * measure.dual)
        # Refinement undoes the lift of the diagonal, and the cancellation in Δx.
        for _ in range(_CAUTIOUS_REFINEMENTS if self.cautious else _REFINEMENTS):
            correction = newton(0.0, primal - system.A.times(direction.x), None)
            direction = Point(*(a + b for a, b in zip(direction, correction, strict=True)))
        return direction

    def _step_length(self, direction: Point, fraction: float | Array) -> Array:
        if isinstance(fraction, float) and fraction == 1:
            return super()._step_length(direction, fraction)
        backend, (x, _, s) = self.system.backend, self.point
        # A pair that is near its weight has no business near the boundary, and would stick there.
        room = 1 - 0.3 * backend.at_most(self.system.w / (x * s), 1.0)
        guarded = Point(direction.x / room, direction.y, direction.s / room)
        return super()._step_length(guarded, fraction)


@dataclass
class Watched(Batched):
    """`InStep`, given up once it stalls. Its `point` is the best so far, not the latest."""

    rule: InStep
    point: Point
    error: Array
    #: (K, 4) each of `_distances` when it last halved, and (K,) the steps since any did.
    marks: Array
    waited: Array
    #: (K, 4) the distances below which halving is no longer progress.
    floors: Array
    patience: int

    @classmethod
    def begin(cls, system: System, start: Point, tol: float, cautious: bool = False) -> Self:
        rule = InStep.begin(system, start, tol, cautious)
        patience = _CAUTIOUS_PATIENCE if cautious else _PATIENCE
        marks = _distances(rule)
        floors = system.backend.concat([0 * marks[:, :2], 1e-8 * marks[:, 2:]], 1)
        return cls(rule, start, rule.measure.error, marks, rule.waited, floors, patience)

    def status(self) -> Array:
        backend = self.rule.system.backend
        xp = backend.xp
        alive = (self.rule.measure.error < math.inf) & (self.waited < self.patience)
        status = xp.where(alive, backend.full((), RUNNING), int(Status.NUMERICAL_FAILURE))
        return xp.where(self.error <= self.rule.tol, int(Status.SOLVED), status)

    def record(self) -> Records:
        return self.rule.record()

    def step(self) -> Self:
        rule = self.rule.step()
        xp = rule.system.backend.xp
        error, distances = rule.measure.error, _distances(rule)
        better = error < self.error
        halved = (distances < self.marks / 2) & (self.marks > self.floors)
        pairs = zip(rule.point, self.point, strict=True)
        return replace(
            self,
            rule=rule,
            point=Point(*(xp.where(better[:, None], new, old) for new, old in pairs)),
            error=xp.where(better, error, self.error),
            marks=xp.where(halved, distances, self.marks),
            waited=xp.where(xp.any(halved, axis=1), 0.0, self.waited + 1),
        )


def _distances(rule: InStep) -> Array:
    """The error alone can rest for long while a poor start is put right. One of these moves."""
    system, measure = rule.system, rule.measure
    linear = system.norm(measure.primal), system.norm(measure.dual)
    return system.backend.xp.stack([measure.error, measure.total, *linear], axis=1)

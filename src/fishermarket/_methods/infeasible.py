"""The predictor-corrector rule for problems that may have no interior, or no solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from fishermarket._arrays import Array
from fishermarket._backends.base import Batched
from fishermarket._methods.history import Records
from fishermarket._methods.predictor_corrector import PredictorCorrector
from fishermarket._newton.system import Point, System
from fishermarket._status import RUNNING, Status

_REFINEMENTS = 1
_CAUTIOUS_REFINEMENTS = 4


class InStep(PredictorCorrector):
    """Shrinks the residuals no faster than the gap, which keeps the iterates bounded."""

    def _corrector(self, newton: Callable[..., Point], target: Array, sigma: Array) -> Point:
        system, measure = self.system, self.measure
        xp = system.backend.xp
        assert measure.dual is not None
        unclosed = (measure.gap > self.tol)[:, None]
        share = xp.where(unclosed, 1 - sigma[:, None], 1.0)
        primal = share * measure.primal
        direction = newton(xp.where(unclosed, target, 0.0), primal, share * measure.dual)
        # Refinement undoes the lift of the diagonal, and the cancellation in Δx.
        for _ in range(_CAUTIOUS_REFINEMENTS if self.cautious else _REFINEMENTS):
            correction = newton(0.0, primal - system.A.times(direction.x), None)
            direction = Point(*(a + b for a, b in zip(direction, correction, strict=True)))
        return direction


@dataclass
class Watched(Batched):
    """`InStep`, given up once it stalls. Its `point` is the best so far, not the latest."""

    rule: InStep
    point: Point
    error: Array
    #: The error and the total gap when each last halved, and the steps since one did.
    marks: tuple[Array, Array]
    waited: Array
    patience: int

    @classmethod
    def begin(cls, system: System, start: Point, tol: float, cautious: bool = False) -> Self:
        rule = InStep.begin(system, start, tol, cautious)
        marks = rule.measure.error, rule.measure.total
        return cls(rule, start, rule.measure.error, marks, rule.waited, 20 if cautious else 8)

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
        error, total = rule.measure.error, rule.measure.total
        better = error < self.error
        closer, lower = error < self.marks[0] / 2, total < self.marks[1] / 2
        return replace(
            self,
            rule=rule,
            point=Point(
                *(
                    xp.where(better[:, None], new, old)
                    for new, old in zip(rule.point, self.point, strict=True)
                )
            ),
            error=xp.where(better, error, self.error),
            marks=(xp.where(closer, error, self.marks[0]), xp.where(lower, total, self.marks[1])),
            waited=xp.where(closer | lower, 0.0, self.waited + 1),
        )

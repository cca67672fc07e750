"""Mehrotra's predictor-corrector rule on the weighted path w(t) = w + t·(x⁰s⁰ − w)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Batched, member_axes, per_member
from fishermarket._ipm.history import Records
from fishermarket._ipm.system import Measure, Point, System
from fishermarket._status import RUNNING, Status

#: Steps without a new smallest error, after which a member is given up.
_PATIENCE = 15


@dataclass
class PredictorCorrector(Batched):
    """One factorisation and two solves a step. See `loop.Iteration` for the interface."""

    system: System
    point: Point
    measure: Measure
    #: x⁰s⁰ − w, the direction in which the path leaves the solution, scaled to a total of 1.
    offset: Array
    #: The smallest error so far, and the steps since it was reached.
    best: Array
    waited: Array
    tol: float
    #: Whether to stay well away from the boundary, at the price of more steps.
    cautious: bool

    @classmethod
    def begin(cls, system: System, start: Point, tol: float, cautious: bool = False) -> Self:
        """Start at any positive x and s; the linear equations need not hold."""
        measure = system.measure(start)
        total = system.backend.at_least(measure.total, 1e-300)
        offset = measure.complementarity / per_member(-total, start.x)
        waited = system.backend.xp.zeros_like(total)
        return cls(system, start, measure, offset, measure.error, waited, tol, cautious)

    def status(self) -> Array:
        backend, error = self.system.backend, self.measure.error
        xp = backend.xp
        alive = (error < math.inf) & (self.waited < _PATIENCE)
        status = xp.where(alive, backend.full((), RUNNING), int(Status.NUMERICAL_FAILURE))
        return xp.where(error <= self.tol, int(Status.SOLVED), status)

    def record(self) -> Records:
        return self.system.record(self.point, self.measure)

    def step(self) -> Self:
        system, point, measure = self.system, self.point, self.measure
        backend, x = system.backend, point.x
        xp = backend.xp
        newton = system.newton(point, measure)

        predictor = newton(measure.complementarity)
        reach = self._step_length(predictor, 1.0)
        shortfall = 1 - reach
        # Aiming far below tol gains nothing, and ruins the conditioning of the next step.
        sigma = xp.maximum(shortfall**3, (0.1 * self.tol) / measure.gap)
        # After a short predictor its second-order term is a poor guess, and causes stalls.
        trust = reach if self.cautious else backend.at_most(2 * reach, 1.0)
        left = per_member(sigma * measure.total, x)
        target = backend.plus_product(measure.complementarity, left, self.offset)
        target = backend.minus_product(target, per_member(trust, x), predictor.x * predictor.s)
        direction = self._corrector(newton, target, sigma)

        fraction = 0.9 if self.cautious else 0.9999 - 0.05 * shortfall
        alpha = self._step_length(direction, fraction)
        along = per_member(alpha, x)
        point = Point(
            backend.plus_product(x, along, direction.x),
            backend.plus_product(point.y, alpha[:, None], direction.y),
            backend.plus_product(point.s, along, direction.s),
        )
        measure = system.measure(point)
        waited = xp.where(measure.error < self.best, 0.0, self.waited + 1)
        best = xp.minimum(self.best, measure.error)
        return type(self)(
            system, point, measure, self.offset, best, waited, self.tol, self.cautious
        )

    def _corrector(self, newton: Callable[..., Point], target: Array, sigma: Array) -> Point:
        """The direction that changes x∘s by `target`, which leaves `sigma` of the gap."""
        # Moving x∘s near a degenerate solution leaves rounding errors above tol in Ax = b.
        # So once the gap is closed, the whole step goes to the linear equations.
        unclosed = per_member(self.measure.gap > self.tol, target)
        return newton(self.system.backend.xp.where(unclosed, target, 0.0))

    def _step_length(self, direction: Point, fraction: float | Array) -> Array:
        """(K,) steps of at most 1 that go at most `fraction` of the way to the boundary."""
        backend, point = self.system.backend, self.point
        rates = backend.xp.minimum(direction.x / point.x, direction.s / point.s)
        steepest, allowed = backend.min(rates, member_axes(rates)), -fraction
        return allowed / backend.at_most(steepest, allowed)

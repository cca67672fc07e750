"""General problems as Newton systems, and the three ways in which their error is measured.

Nothing is rescaled: Newton's direction and Cholesky's accuracy do not depend on the units of the
rows and columns. Only the start and the error do, and both take their units from the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from fishermarket._backends.arrays import Array
from fishermarket._ipm.matrices.dense import GeneralMatrix
from fishermarket._ipm.system import Measure, Point, System

#: Keeps 0/0 at 0.
TINY = 1e-300


class Sizes(NamedTuple):
    """What each residual is divided by."""

    #: (K, m)
    primal: Array
    #: (K, n), both.
    dual: Array
    complementarity: Array
    #: (K,) for the sum of the products x∘s that should be zero.
    objective: Array


@dataclass
class GeneralSystem(System):
    """K problems in the user's units, with the error that a result reports."""

    A: GeneralMatrix
    c: Array
    #: |A|
    magnitudes: GeneralMatrix

    def measure(self, point: Point) -> Measure:
        backend, xp = self.backend, self.backend.xp
        x, _, s = point
        complementarity, primal, dual = self.residuals(point)
        sizes, off = self.sizes(point), xp.abs(complementarity)
        unweighted = backend.sum(xp.where(self.w > 0, 0.0, off), 1) / sizes.objective
        gap = xp.maximum(backend.max(off / sizes.complementarity, 1), unweighted)
        error = xp.maximum(gap, self.infeasibility(primal, dual, sizes))
        error = xp.where(backend.min(xp.minimum(x, s), 1) >= 0, error, math.inf)
        return Measure(complementarity, primal, dual, backend.sum(off, 1), gap, error)

    def residuals(self, point: Point) -> tuple[Array, Array, Array]:
        """w − x∘s, b − Ax and c + Aᵀy − s"""
        x, y, s = point
        return self.w - x * s, self.b - self.A.times(x), self.c + self.A.transposed_times(y) - s

    def infeasibility(self, primal: Array, dual: Array, sizes: Sizes) -> Array:
        """(K,) the largest relative residual of the two linear equations."""
        backend, xp = self.backend, self.backend.xp
        return xp.maximum(
            backend.max(xp.abs(primal) / sizes.primal, 1), backend.max(xp.abs(dual) / sizes.dual, 1)
        )

    def primal_terms(self, point: Point) -> Array:
        """|b| + |A|x"""
        return self.backend.xp.abs(self.b) + self.magnitudes.times(point.x)

    def dual_terms(self, point: Point) -> Array:
        """|c| + |A|ᵀ|y| + s"""
        xp = self.backend.xp
        return xp.abs(self.c) + self.magnitudes.transposed_times(xp.abs(point.y)) + point.s

    def sizes(self, point: Point) -> Sizes:
        return self._sizes(point, self.primal_terms(point), self.dual_terms(point))

    def _sizes(self, point: Point, primal: Array, dual: Array) -> Sizes:
        """Each equation's own terms; where those may all vanish, the largest equation's."""
        backend, xp = self.backend, self.backend.xp
        weighted, weight = self.w > 0, backend.sum(self.w, 1)
        cost = backend.sum(xp.abs(self.c) * point.x, 1)
        return Sizes(
            self._own_or_largest(primal, self.b != 0),
            self._own_or_largest(dual, weighted | (self.c != 0)),
            xp.where(weighted, self.w, math.inf),
            cost + xp.where(weight > 0, weight, 1.0),
        )

    def _own_or_largest(self, terms: Array, lasting: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        largest = backend.max(terms, 1)
        largest = xp.where(xp.any(lasting, axis=1), largest, 1 + largest)
        return xp.where(lasting, terms, largest[:, None])


@dataclass
class StrictSystem(GeneralSystem):
    """The same problems with a larger error, for the default method to aim at.

    The reported error has two blind spots. An equation with a zero on its right can hide behind
    a larger one, and on a problem with no solution the iterates can grow until any residual
    looks small beside them. Here the sizes are held to those at a typical point.
    """

    typical: Sizes
    typical_x: Array
    #: The share of its terms that a step may leave in a dual equation.
    damping: float
    tol: float

    @classmethod
    def around(cls, system: GeneralSystem, point: Point, damping: float, tol: float) -> Self:
        """`system`, for solutions of about the size of the positive `point`."""
        backend, xp, w = system.backend, system.backend.xp, system.w
        primal, dual = system.primal_terms(point), system.dual_terms(point)
        lightest = backend.min(xp.where(w > 0, w, math.inf), 1)[:, None]
        typical = Sizes(primal + TINY, dual, lightest, backend.sum(point.x * point.s, 1))
        return cls(
            backend,
            system.A,
            system.b,
            w,
            system.c,
            system.magnitudes,
            typical,
            point.x,
            damping,
            tol,
        )

    def newton(self, point: Point, measure: Measure) -> Callable[..., Point]:
        """A proximal step, which bounds x/s where rounding would drown the other columns."""
        x, y, s = point
        stiffness = self.damping * self.dual_terms(point) / (x + self.typical_x)
        damped = super().newton(Point(x, y, s + stiffness * x), measure)

        def direction(*residuals: Array) -> Point:
            dx, dy, ds = damped(*residuals)
            return Point(dx, dy, ds + stiffness * dx)

        return direction

    def sizes(self, point: Point) -> Sizes:
        backend, xp, typical = self.backend, self.backend.xp, self.typical
        primal, dual = self.primal_terms(point), self.dual_terms(point)
        reported = self._sizes(point, primal, dual)
        lightest = typical.complementarity

        def held(size: Array, own: Array, usual: Array, partner: Array) -> Array:
            size = xp.minimum(size, xp.minimum(own + 1e-4 * usual, 100 * usual))
            # Where only a limit solves the problem, residual times partner stays near a weight.
            return xp.minimum(size, (1e-2 / self.tol) * lightest / partner)

        value = backend.sum(self.w, 1) + xp.abs(backend.sum(self.c * point.x, 1))
        objective = xp.minimum(reported.objective, value + 1e-6 * typical.objective)
        return Sizes(
            held(reported.primal, primal, typical.primal, xp.abs(point.y)),
            held(reported.dual, dual, typical.dual, point.x),
            xp.where(self.w > 0, self.w, xp.maximum(lightest, 1e-5 * objective[:, None])),
            objective,
        )


@dataclass
class PaperSystem(GeneralSystem):
    """The same problems with the paper's gap, the absolute ‖x∘s − w‖."""

    def measure(self, point: Point) -> Measure:
        backend, xp = self.backend, self.backend.xp
        complementarity, primal, dual = self.residuals(point)
        total, gap = backend.sum(xp.abs(complementarity), 1), self.norm(complementarity)
        error = xp.maximum(gap, self.infeasibility(primal, dual, self.sizes(point)))
        return Measure(complementarity, primal, dual, total, gap, error)

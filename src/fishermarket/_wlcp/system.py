"""General problems as they were given, for checking an answer without solving anything."""

import math
from dataclasses import dataclass

from fishermarket._backends.arrays import Array
from fishermarket._ipm.matrices.dense import GeneralMatrix
from fishermarket._ipm.system import Measure, Point, System
from fishermarket._wlcp.scaling import Data, survey


@dataclass
class GeneralSystem(System):
    """K problems. The measure tells another problem's answer from theirs, and proves no more.

    It holds each residual to the terms of its equation, so it is at most `MeasuredSystem`'s.
    """

    A: GeneralMatrix
    c: Array
    #: |A|
    magnitudes: GeneralMatrix

    def primal_terms(self, point: Point) -> Array:
        """|b| + |A|x"""
        return self.backend.xp.abs(self.b) + self.magnitudes.times(point.x)

    def dual_terms(self, point: Point) -> Array:
        """|c| + |A|ᵀ|y| + s"""
        xp = self.backend.xp
        return xp.abs(self.c) + self.magnitudes.transposed_times(xp.abs(point.y)) + point.s

    def measure(self, point: Point) -> Measure:
        backend, xp, (x, y, s), weighted = self.backend, self.backend.xp, point, self.w > 0
        found = survey(Data(backend, self.A, self.b, self.w, self.c))

        def relative(residual: Array, terms: Array, lasting: Array) -> Array:
            sizes = xp.where(lasting, terms, 1 + backend.max(terms, 1)[:, None])
            return backend.max(xp.abs(residual) / sizes, 1)

        products, weight = self.w - x * s, backend.sum(self.w, 1)
        primal, dual = self.b - self.A.times(x), self.c + self.A.transposed_times(y) - s
        off, objective = xp.abs(products), backend.sum(xp.abs(self.c) * x, 1)
        objective = objective + xp.where(weight > 0, weight, 1.0)
        gap = backend.max(off / xp.where(weighted, self.w, objective[:, None]), 1)
        error = xp.maximum(
            relative(primal, self.primal_terms(point), found.b > 0),
            relative(dual, self.dual_terms(point), weighted | (found.c > 0)),
        )
        error = xp.where(backend.min(xp.minimum(x, s), 1) >= 0, xp.maximum(gap, error), math.inf)
        return Measure(products, primal, dual, backend.sum(off, 1), gap, error)

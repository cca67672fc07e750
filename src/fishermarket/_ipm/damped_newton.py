"""Damped Newton steps on F(y, t) = 0, as t moves from an easy problem at 0 to the real one at 1."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend, Batched
from fishermarket._ipm.history import Records
from fishermarket._status import RUNNING, Status

#: A residual this small is near enough to the path to move t on.
_NEAR = 0.5
#: A step that has been cut to this length is lost in rounding.
_SHORTEST = 1e-6


class Linearisation(Protocol):
    """Equations at one point."""

    #: (K, m) F(y, t)
    @property
    def residual(self) -> Array: ...

    def directions(self) -> tuple[Array, Array]:
        """Newton's direction for y, and the tangent dy/dt of the path."""


class Equations(Protocol):
    backend: Backend

    def at(self, y: Array, t: Array) -> Linearisation: ...


class Point(NamedTuple):
    #: (K, m) and (K,)
    y: Array
    t: Array


@dataclass
class DampedNewton(Batched):
    """One evaluation and one factorisation a step. See `loop.Iteration` for the interface.

    The members of a batch step together, so a line search has no loop of its own: a member
    whose trial fails stays where it is, and tries a shorter step next time.
    """

    equations: Equations
    point: Point
    #: The largest entry of the residual at `point`, and its Euclidean norm.
    error: Array
    norm: Array
    newton: Array
    tangent: Array
    #: (K,) the share of Newton's step to try next, and the change in t.
    length: Array
    stride: Array
    tol: float

    @classmethod
    def begin(cls, equations: Equations, start: Point, stride: float, tol: float) -> Self:
        backend, xp = equations.backend, equations.backend.xp
        here = equations.at(*start)
        error = backend.max(xp.abs(here.residual), 1)
        norm = xp.sqrt(backend.sum(here.residual**2, 1))
        ones = xp.ones_like(error)
        return cls(equations, start, error, norm, *here.directions(), ones, stride * ones, tol)

    def status(self) -> Array:
        backend, xp = self.equations.backend, self.equations.backend.xp
        alive = (self.error < math.inf) & (self.length > _SHORTEST) & (self.stride > _SHORTEST)
        status = xp.where(alive, backend.full((), RUNNING), int(Status.NUMERICAL_FAILURE))
        return xp.where((self.error <= self.tol) & (self.point.t == 1), int(Status.SOLVED), status)

    def record(self) -> Records:
        # The residual is that of the budgets; supplies and optimality hold by construction.
        return {"gap": self.norm, "primal_residual": 0 * self.norm, "dual_residual": 0 * self.norm}

    def step(self) -> Self:
        backend, xp = self.equations.backend, self.equations.backend.xp
        y, t = self.point
        advancing = (t < 1) & (self.error < _NEAR)
        ahead = xp.where(advancing, backend.at_most(t + self.stride, 1.0), t)
        moved = y + self.length[:, None] * self.newton + (ahead - t)[:, None] * self.tangent
        trial = self.begin(self.equations, Point(moved, ahead), 0.0, self.tol)

        good = trial.error <= (1 - 0.01 * self.length) * self.error
        good = good | (advancing & (trial.error < 4 * _NEAR))
        rows = good[:, None]
        longer = xp.where(trial.error < _NEAR, 1.5 * self.stride, self.stride)
        return replace(
            self,
            point=Point(xp.where(rows, moved, y), xp.where(good, ahead, t)),
            error=xp.where(good, trial.error, self.error),
            norm=xp.where(good, trial.norm, self.norm),
            newton=xp.where(rows, trial.newton, self.newton),
            tangent=xp.where(rows, trial.tangent, self.tangent),
            length=xp.where(good, backend.at_most(2 * self.length, 1.0), self.length / 2),
            stride=xp.where(advancing, xp.where(good, longer, (ahead - t) / 2), self.stride),
        )

"""Algorithm 1 of Fu, Chi, Guo and Wen: full Newton steps, with no line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend, Batched, member_axes, per_member
from fishermarket._methods.history import Records
from fishermarket._newton.system import Measure, Point, System
from fishermarket._status import ADVICE, RUNNING, Status

if TYPE_CHECKING:
    from fishermarket._wlcp.problem import WLCP

#: v∘p(v) as a function of v², where d_x + d_s = p(v) is the scaled direction.
DIRECTIONS: dict[str, Callable[[Array], Array]] = {
    "kernel": lambda v2: (1 / v2 - v2) / 2,
    "classical": lambda v2: 1 - v2,
    "kernel-as-printed": lambda v2: 1 / v2 - v2,
}
#: By default a member is given up once t is this small, or after this many steps.
_SMALLEST_T = 1e-40
_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class FullNewton:
    """The paper's full-Newton step method, for WLCPs and linear markets.

    From a strictly feasible start it takes one full step towards
    ``x*s = t*x⁰s⁰ + (1 − t)*w`` and then multiplies t by ``1 − theta``. A WLCP is solved once
    ``‖x*s − w‖ ≤ tol``, and a market once `verify` agrees. The default method is much faster.

    Parameters
    ----------
    theta : float or "theory"
        Between 0 and 1. "theory" is the value of the paper's Theorem 3.9 at each step, which
        needs every weight to be positive.
    direction : {"kernel", "classical", "kernel-as-printed"}
        The scaled step is ``(v⁻³ − v)/2``, ``v⁻¹ − v`` or ``v⁻³ − v``. The last does not
        converge, and is here to show that.

    Examples
    --------
    >>> import fishermarket as fm
    >>> problem = fm.WLCP(A=[[1, 1]], b=[6], w=[1, 2])
    >>> sol = fm.solve(problem, method=fm.FullNewton(0.2), start=([3, 3], [1], [1, 1]), tol=1e-4)
    >>> sol.x.round(3), sol.iterations
    (array([2., 4.]), 46)
    """

    theta: float | Literal["theory"] = 0.1
    direction: str = "kernel"

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.INVALID_INPUT: "the input holds a NaN, infinite or negative value, or there is "
        "no strictly feasible start; solve that member alone to see why",
        Status.ITERATION_LIMIT: "the iteration limit came first; raise max_iter, or tol if "
        "rounding holds the gap above it; direction='kernel-as-printed' never converges",
        Status.NUMERICAL_FAILURE: "a full step left the positive orthant; lower theta, "
        "or use the default method",
    }

    def __post_init__(self) -> None:
        theta = self.theta
        if isinstance(theta, Real) and 0 < float(theta) < 1:
            object.__setattr__(self, "theta", float(theta))
        elif not (isinstance(theta, str) and theta == "theory"):
            raise ValueError(f"theta must be between 0 and 1, or 'theory', not {theta!r}")
        if not isinstance(self.direction, str) or self.direction not in DIRECTIONS:
            choices = ", ".join(map(repr, DIRECTIONS))
            raise ValueError(f"direction must be one of {choices}, not {self.direction!r}")

    @staticmethod
    def iteration_bound(problem: "WLCP", start: Any = None, tol: float = 1e-8) -> Any:
        """The most iterations that Theorem 3.9 allows ``theta="theory"``.

        Parameters
        ----------
        problem : WLCP
            With every weight positive.
        start : (x, y, s), optional
            Strictly feasible, with ``x*s ≥ w``. By default, the start that `solve` would find.
        tol : float

        Returns
        -------
        int or array
            For a batch, floats of its shape, with NaN for a member that has no such start.

        Raises
        ------
        ValueError
            Where the theorem does not apply, with the reason.

        Examples
        --------
        >>> import fishermarket as fm
        >>> problem, start = fm.WLCP([[1, 1]], [6], [1, 2]), ([3, 3], [1], [1, 1])
        >>> fm.FullNewton.iteration_bound(problem, start, tol=1e-4)
        525
        >>> fm.solve(problem, method=fm.FullNewton("theory"), start=start, tol=1e-4).iterations
        41
        """
        from fishermarket._wlcp.solve import iteration_bound

        return iteration_bound(problem, start, tol)

    @property
    def _max_iter(self) -> int:
        if isinstance(self.theta, str):
            return _MOST_STEPS
        return math.ceil(min(math.log(_SMALLEST_T) / math.log1p(-self.theta), _MOST_STEPS))

    def _begin(self, system: System, start: Point, tol: float) -> "FullStep":
        backend, measure = system.backend, system.measure(start)
        spread = None
        if self.theta == "theory":
            spread = system.norm(measure.complementarity) / lightest_weight(backend, system.w)
        t = backend.xp.ones_like(measure.error)
        return FullStep(self, system, start, measure, start.x * start.s, t, spread, tol)


def lightest_weight(backend: Backend, w: Array) -> Array:
    """(K,) the theorem's γ, or a ValueError if it is 0 for any member."""
    gamma = backend.min(w, member_axes(w))
    if bool(backend.xp.any(gamma == 0)):
        raise ValueError(
            "Theorem 3.9 makes theta proportional to min w, which is 0 here (as in every "
            "market), so it gives no step and no bound: pass a number, such as theta=0.1"
        )
    return gamma


def theorem_bound(system: System, start: Point, tol: float) -> Array:
    """(K,) the iteration bound of Theorem 3.9."""
    backend, xp = system.backend, system.backend.xp
    products = start.x * start.s
    beta, gamma = system.norm(products - system.w), lightest_weight(backend, system.w)
    distance = backend.max(products, member_axes(products)) / 2 + beta
    logarithm = backend.at_least(xp.log(distance / tol), 0.0)
    return xp.ceil((116 * beta + 39 * gamma) / (6 * gamma) * logarithm + 1)


def theorem_theta(t: Array, spread: Array) -> Array:
    """Equation (3.15), where `spread` is β/γ."""
    delta = 2 * t / 3
    least = (1 / (1 + delta) ** 2 - delta**2 / 4) ** 0.5
    most = (1 / (1 - delta) ** 2 + delta**2 / 4) ** 0.5
    t_phi = (1 / least + 1 / least**3) * (t + 1.5 * math.sqrt(2))
    return (1 - t_phi / (27 * math.sqrt(2))) / (most * spread + 1)


@dataclass
class FullStep(Batched):
    """One factorisation and one solve a step. See `loop.Iteration` for the interface."""

    method: FullNewton
    system: System
    point: Point
    measure: Measure
    #: x⁰∘s⁰
    origin: Array
    t: Array
    #: (K,) ‖x⁰∘s⁰ − w‖ / min w, for the theorem's theta.
    spread: Array | None
    tol: float

    def status(self) -> Array:
        backend, (x, _, s) = self.system.backend, self.point
        xp, error = backend.xp, self.measure.error
        inside = (backend.min(xp.minimum(x, s), member_axes(x)) > 0) & (error < math.inf)
        status = backend.full((), RUNNING)
        if self.spread is not None:
            # The theorem's bound can be a hundred times the steps that t needs to vanish.
            status = xp.where(self.t > _SMALLEST_T, status, int(Status.ITERATION_LIMIT))
        status = xp.where(error <= self.tol, int(Status.SOLVED), status)
        return xp.where(inside, status, int(Status.NUMERICAL_FAILURE))

    def record(self) -> Records:
        v = self.system.backend.xp.sqrt(self.point.x * self.point.s / self._target())
        delta = self.system.norm(v**-3 - v)
        return {**self.system.record(self.point, self.measure), "t": self.t, "delta": delta}

    def step(self) -> Self:
        system, point, target = self.system, self.point, self._target()
        change = target * DIRECTIONS[self.method.direction](point.x * point.s / target)
        direction = system.newton(point, self.measure)(change)
        point = Point(*(a + b for a, b in zip(point, direction, strict=True)))
        theta: Any = (
            self.method.theta if self.spread is None else theorem_theta(self.t, self.spread)
        )
        return replace(self, point=point, measure=system.measure(point), t=(1 - theta) * self.t)

    def _target(self) -> Array:
        """w(t)"""
        t = per_member(self.t, self.origin)
        return t * self.origin + (1 - t) * self.system.w

"""The default method on one chunk: each rung gets the members that are still undecided.

Nearly every problem with a solution ends in the first one. The others are tested for having
none, and only if that proves nothing are they tried again, more carefully.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Batched
from fishermarket._batch.ladder import better_of, climb
from fishermarket._ipm.control import Control
from fishermarket._ipm.infeasible import Watched
from fishermarket._ipm.loop import Outcome, iterate
from fishermarket._ipm.matrices.dense import DenseMatrix, PreciseMatrix
from fishermarket._ipm.system import Point
from fishermarket._status import Status
from fishermarket._wlcp import certificates
from fishermarket._wlcp.solution import Reached
from fishermarket._wlcp.starts import cold_start, warm_start
from fishermarket._wlcp.system import GeneralSystem, StrictSystem

#: The steps after which a user's start has failed, and the cold one should have its turn.
_WARM_STEPS = 30
#: See `StrictSystem`. More damping slows the usual problem, and saves the ill-conditioned one.
_DAMPING, _CAUTIOUS_DAMPING = 1e-8, 1e-6
#: Rounding stops the method near here.
_SMALLEST_TOL = 1e-15


@dataclass
class _Task(Batched):
    system: GeneralSystem
    cold: Point
    control: Control

    def strict(self, damping: float) -> StrictSystem:
        return StrictSystem.around(self.system, self.cold, damping, self.control.tol)


def solve_by_default(
    system: GeneralSystem, given: Point | None, control: Control, batched: bool = True
) -> Reached:
    """The checked answers for valid problems."""
    rungs: list[Any] = [] if given is None else [partial(_from_warm, given)]
    rungs += [_from_cold, _diagnose, _from_afar]
    if isinstance(system.A, DenseMatrix):
        undamped = partial(_from_afar, damping=0.0)
        rungs += [partial(_precisely, _diagnose), partial(_precisely, undamped)]
    rungs.append(_leniently)
    return climb(system.backend, _Task(system, cold_start(system), control), rungs, control.limit)


def checked(system: GeneralSystem, outcome: Outcome, tol: float) -> Reached:
    """`outcome`, which counts as solved only if its measured error agrees."""
    backend, xp = system.backend, system.backend.xp
    error = system.measure(outcome.point).error
    denied = (outcome.status == 0) & ~(error <= tol)
    length = max(system.b.shape[1], system.w.shape[1])
    return Reached(
        **outcome.point._asdict(),
        certificate=backend.full((error.shape[0], length), math.nan),
        status=xp.where(denied, int(Status.NUMERICAL_FAILURE), outcome.status),
        error=xp.where(error < math.inf, error, math.inf),
        iterations=outcome.iterations,
        history=outcome.history,
    )


def _follow(
    task: _Task, aim: GeneralSystem, start: Point, limit: int | Array, cautious: bool = False
) -> Reached:
    control = task.control
    # Half of tol leaves room for the rounding of whoever computes the error again.
    state = Watched.begin(aim, start, max(control.tol / 2, _SMALLEST_TOL), cautious)
    return checked(task.system, iterate(aim.backend, state, limit, control), control.tol)


def _from_warm(start: Point, task: _Task, _: None, left: int) -> Reached:
    strict = task.strict(_DAMPING)
    warm = warm_start(strict, start, task.cold, task.control.tol)
    return _follow(task, strict, warm, min(left, _WARM_STEPS))


def _from_cold(task: _Task, _: Reached | None, left: int | Array) -> Reached:
    return _follow(task, task.strict(_DAMPING), task.cold, left)


def _from_afar(
    task: _Task, old: Reached, left: Array, damping: float = _CAUTIOUS_DAMPING
) -> Reached:
    """A start that exceeds the solution is safe, and the point that stalled hints at its size."""
    backend, cold = task.system.backend, task.cold

    def beyond(usual: Array, reached: Array) -> Array:
        return 100 * usual * backend.at_least(backend.max(reached / usual, 1), 1.0)[:, None]

    start = Point(beyond(cold.x, old.x), cold.y, beyond(cold.s, old.s))
    return _follow(task, task.strict(damping), start, left, True)


def _precisely(rung: Callable[..., Reached], task: _Task, old: Reached, left: Array) -> Reached:
    system = replace(task.system, A=PreciseMatrix(**vars(task.system.A)))
    return rung(replace(task, system=system), old, left)


def _leniently(task: _Task, old: Reached, left: Array) -> Reached:
    """Settle for the reported error, now that no certificate stands against it."""
    backend, xp, tol = task.system.backend, task.system.backend.xp, task.control.tol
    pairs = zip(old.point, task.cold, strict=True)
    start = Point(*(xp.where((old.error <= tol / 2)[:, None], *pair) for pair in pairs))
    new = better_of(backend, old, _follow(task, task.system, start, left, True))
    return replace(new, status=xp.where(new.error <= tol, 0, new.status))


def _diagnose(task: _Task, old: Reached, left: Array) -> Reached:
    system, control = task.system, task.control
    backend, xp = system.backend, system.backend.xp
    first = certificates.check_constraints(system, left, control)
    infeasible = first.status == int(Status.INFEASIBLE)
    steps = xp.where(infeasible, 0, left - first.iterations)
    second = certificates.check_objective(system, steps, control)
    unbounded = (second.status == int(Status.UNBOUNDED)) & ~infeasible
    spent = first.iterations + second.iterations

    status = xp.where(spent < left, old.status, int(Status.ITERATION_LIMIT))
    certificate = old.certificate
    for found, verdict, proof in (
        (infeasible, Status.INFEASIBLE, first.point.y),
        (unbounded, Status.UNBOUNDED, second.point.x[:, :-1]),
    ):
        status = xp.where(found, int(verdict), status)
        proof = proof / backend.max(xp.abs(proof), 1)[:, None]
        spare = certificate.shape[1] - proof.shape[1]
        proof = backend.concat([proof, backend.full((proof.shape[0], spare), math.nan)], 1)
        certificate = xp.where(found[:, None], proof, certificate)
    hopeless = infeasible | unbounded
    x, y, s = (xp.where(hopeless[:, None], math.nan, a) for a in old.point)
    error = xp.where(hopeless, math.inf, old.error)
    return Reached(
        x=x, y=y, s=s, certificate=certificate, status=status, error=error, iterations=spent
    )

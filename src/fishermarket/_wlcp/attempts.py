"""The default method on one chunk: each stage gets the members that are still undecided.

Nearly every problem with a solution ends in the first stage. The others are tested for having
none, and only if that proves nothing are they tried again, more carefully.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend, Batched, take_members
from fishermarket._batch import Fields
from fishermarket._markets.attempts import MAX_ITER, overwrite
from fishermarket._methods.history import Records
from fishermarket._methods.infeasible import Watched
from fishermarket._methods.loop import Outcome, iterate
from fishermarket._newton.dense import DenseMatrix, PreciseMatrix
from fishermarket._newton.system import Point
from fishermarket._options import Options
from fishermarket._status import Status
from fishermarket._wlcp import certificates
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
    options: Options
    #: (K,) the steps that each member may take in all.
    limit: Array

    def strict(self, damping: float) -> StrictSystem:
        return StrictSystem.around(self.system, self.cold, damping, self.options.tol)


Stage: TypeAlias = Callable[[_Task, Fields], Fields]


def solve_by_default(system: GeneralSystem, start: Point | None, options: Options) -> Fields:
    """The result's fields for valid problems."""
    backend, xp = system.backend, system.backend.xp
    steps = MAX_ITER if options.max_iter is None else options.max_iter
    task = _Task(system, cold_start(system), options, backend.full((system.b.shape[0],), steps))
    strict = task.strict(_DAMPING)
    stages: list[Stage] = [_diagnose, _from_afar, _leniently]
    if isinstance(system.A, DenseMatrix):
        undamped = partial(_from_afar, damping=0.0)
        stages[2:2] = [partial(_precisely, _diagnose), partial(_precisely, undamped)]
    if start is None:
        fields = _follow(task, strict, task.cold, steps)
    else:
        warm = warm_start(strict, start, task.cold, options.tol)
        fields = _follow(task, strict, warm, min(steps, _WARM_STEPS))
        stages.insert(0, _from_cold)
    for stage in stages:
        undecided = (fields["status"] >= int(Status.ITERATION_LIMIT)) & (
            fields["iterations"] < steps
        )
        members = xp.nonzero(undecided)[0]
        if members.shape[0] == 0:
            break
        if members.shape[0] == undecided.shape[0]:
            fields = stage(task, fields)
        else:
            part = stage(*take_members(backend, (task, fields), members))
            fields = overwrite(backend, fields, members, part)
    return fields


def result_fields(system: GeneralSystem, outcome: Outcome, tol: float) -> Fields:
    """The fields for `outcome`, which counts as solved only if its measured error agrees."""
    backend, xp = system.backend, system.backend.xp
    error = system.measure(outcome.point).error
    denied = (outcome.status == 0) & ~(error <= tol)
    length = max(system.b.shape[1], system.w.shape[1])
    return {
        **outcome.point._asdict(),
        "certificate": backend.full((error.shape[0], length), math.nan),
        "status": xp.where(denied, int(Status.NUMERICAL_FAILURE), outcome.status),
        "error": xp.where(error < math.inf, error, math.inf),
        "iterations": outcome.iterations,
        "history": outcome.history,
    }


def _follow(
    task: _Task, aim: GeneralSystem, start: Point, limit: int | Array, cautious: bool = False
) -> Fields:
    options = task.options
    # Half of tol leaves room for the rounding of whoever computes the error again.
    state = Watched.begin(aim, start, max(options.tol / 2, _SMALLEST_TOL), cautious)
    return result_fields(task.system, iterate(aim.backend, state, limit, options), options.tol)


def _retry(task: _Task, old: Fields, aim: GeneralSystem, start: Point, cautious: bool) -> Fields:
    """Follow another path. Each member keeps the better of its two points."""
    backend, xp = aim.backend, aim.backend.xp
    new = _follow(task, aim, start, task.limit - old["iterations"], cautious)
    new["iterations"] = old["iterations"] + new["iterations"]
    if old["history"] is not None:
        new["history"] = _continued(backend, old, new["history"], new["iterations"])
    worse = xp.nonzero((new["status"] != 0) & (old["error"] < new["error"]))[0]
    if worse.shape[0] == 0:
        return new
    kept = old | {name: new[name] for name in ("status", "iterations", "history")}
    return overwrite(backend, new, worse, take_members(backend, kept, worse))


def _continued(backend: Backend, old: Fields, later: Records | None, spent: Array) -> Records:
    """Each member's old records and then its `later` steps, which are NaN if none are given."""
    xp, before = backend.xp, old["iterations"][:, None]
    step = backend.arange(int(xp.max(spent)) + 1)[None, :]
    joined = {}
    for name, earlier in old["history"].items():
        blank = backend.full((earlier.shape[0], 1), math.nan)
        both = backend.concat([earlier, blank if later is None else later[name], blank], 1)
        place = xp.where(step <= before, step, step - before + earlier.shape[1])
        place = backend.at_most(place, both.shape[1] - 1)
        place = place + both.shape[1] * backend.arange(both.shape[0])[:, None]
        taken = xp.take(xp.reshape(both, (-1,)), xp.reshape(place, (-1,)))
        joined[name] = xp.reshape(taken, place.shape)
    return joined


def _from_cold(task: _Task, old: Fields) -> Fields:
    return _retry(task, old, task.strict(_DAMPING), task.cold, False)


def _from_afar(task: _Task, old: Fields, damping: float = _CAUTIOUS_DAMPING) -> Fields:
    """A start that exceeds the solution is safe, and the point that stalled hints at its size."""
    backend, cold = task.system.backend, task.cold

    def beyond(usual: Array, reached: Array) -> Array:
        return 100 * usual * backend.at_least(backend.max(reached / usual, 1), 1.0)[:, None]

    start = Point(beyond(cold.x, old["x"]), cold.y, beyond(cold.s, old["s"]))
    return _retry(task, old, task.strict(damping), start, True)


def _precisely(stage: Stage, task: _Task, old: Fields) -> Fields:
    system = replace(task.system, A=PreciseMatrix(**vars(task.system.A)))
    return stage(replace(task, system=system), old)


def _leniently(task: _Task, old: Fields) -> Fields:
    """Settle for the reported error, now that no certificate stands against it."""
    xp = task.system.backend.xp
    start = Point(
        *(
            xp.where((old["error"] <= task.options.tol / 2)[:, None], old[name], fresh)
            for name, fresh in task.cold._asdict().items()
        )
    )
    new = _retry(task, old, task.system, start, True)
    return {**new, "status": xp.where(new["error"] <= task.options.tol, 0, new["status"])}


def _diagnose(task: _Task, old: Fields) -> Fields:
    system, options = task.system, task.options
    backend, xp = system.backend, system.backend.xp
    left = task.limit - old["iterations"]
    first = certificates.check_constraints(system, left, options)
    infeasible = first.status == int(Status.INFEASIBLE)
    left = left - first.iterations
    second = certificates.check_objective(system, xp.where(infeasible, 0, left), options)
    unbounded = (second.status == int(Status.UNBOUNDED)) & ~infeasible
    spent = old["iterations"] + first.iterations + second.iterations

    status = xp.where(spent < task.limit, old["status"], int(Status.ITERATION_LIMIT))
    new = {**old, "iterations": spent}
    if old["history"] is not None:
        new["history"] = _continued(backend, old, None, spent)
    for found, verdict, proof in (
        (infeasible, Status.INFEASIBLE, first.point.y),
        (unbounded, Status.UNBOUNDED, second.point.x[:, :-1]),
    ):
        status = xp.where(found, int(verdict), status)
        proof = proof / backend.max(xp.abs(proof), 1)[:, None]
        spare = old["certificate"].shape[1] - proof.shape[1]
        proof = backend.concat([proof, backend.full((proof.shape[0], spare), math.nan)], 1)
        new["certificate"] = xp.where(found[:, None], proof, new["certificate"])
    hopeless = infeasible | unbounded
    new |= {name: xp.where(hopeless[:, None], math.nan, old[name]) for name in Point._fields}
    return new | {"status": status, "error": xp.where(hopeless, math.inf, old["error"])}

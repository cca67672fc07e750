"""From one chunk of markets to checked answers: validate, try each solver in turn, verify."""

import math
from dataclasses import replace
from typing import Any

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend, member_axes, per_member, take_members
from fishermarket._markets.chunk import Answer, Chunk, Guess
from fishermarket._markets.verify import measure
from fishermarket._methods.history import replace_history
from fishermarket._options import Options
from fishermarket._status import Status
from fishermarket._utilities import Utility

Fields = dict[str, Any]

#: The steps that all attempts on one member may take together, unless the user sets max_iter.
MAX_ITER = 500


def solve_chunk(
    utility: Utility, options: Options, batched: bool, backend: Backend, *arrays: Array
) -> Fields:
    """Solve markets given as valuations, budgets, supplies and perhaps a start's two arrays."""
    xp, valid = backend.xp, None
    if batched:
        count = max(a.shape[0] for a in arrays)
        arrays = backend.arrange(*(xp.broadcast_to(a, (count, *a.shape[1:])) for a in arrays))
        valid = _valid(backend, arrays[0]) & _valid(backend, arrays[1]) & _valid(backend, arrays[2])
        if bool(xp.all(valid)):
            valid = None
        elif not bool(xp.any(valid)):
            return _all_invalid(utility, options, backend, valid, *arrays[0].shape[1:])
        else:
            arrays = tuple(xp.where(per_member(valid, a), a, 1.0) for a in arrays)
    chunk = Chunk(backend, *arrays[:3])
    if arrays[3:]:
        chunk.guess = Guess(*arrays[3:])
    fields = _try_in_turn(utility, chunk, options)
    if options.exact:
        fields = make_exact(utility, chunk, fields, options)
    return fields if valid is None else blank_invalid(xp, fields, valid)


def _valid(backend: Backend, a: Array) -> Array:
    axes = member_axes(a)
    return (backend.min(a, axes) >= 0) & (backend.max(a, axes) < math.inf)


def _all_invalid(
    utility: Utility, options: Options, backend: Backend, valid: Array, n: int, m: int
) -> Fields:
    """Blank results, laid out after those of a 1×1 market, since a large stand-in is costly."""
    xp, count = backend.xp, valid.shape[0]
    ones = backend.full((count, 1), 1.0)
    tiny = Chunk(backend, ones[:, :, None], ones, ones)
    fields = _try_in_turn(utility, tiny, replace(options, working_set=False))
    shapes = dict.fromkeys(("utilities", "unspent", *utility.extra_names), (count, n))
    for name, shape in {**shapes, "prices": (count, m), "allocation": (count, n, m)}.items():
        fields[name] = xp.broadcast_to(fields[name], shape)
    return blank_invalid(xp, fields, valid)


def blank_invalid(xp: Any, fields: Fields, valid: Array) -> Fields:
    """`fields`, with NaN results and INVALID_INPUT for the members that are not `valid`."""
    blank: dict[str, float] = {"status": int(Status.INVALID_INPUT), "iterations": 0}
    result = dict(fields)
    for name, a in fields.items():
        if isinstance(a, dict):
            result[name] = blank_invalid(xp, a, valid)
        elif a is not None:
            result[name] = xp.where(per_member(valid, a), a, blank.get(name, math.nan))
    return result


def _try_in_turn(utility: Utility, chunk: Chunk, options: Options) -> Fields:
    """Give each of the utility's solvers the members that those before it left unsolved."""
    backend, xp = chunk.backend, chunk.backend.xp
    limit = options.max_iter
    if limit is None:
        limit = MAX_ITER if options.method is None else options.method._max_iter
    attempts = iter(utility.attempts(chunk, options))
    first = next(filter(None, (attempt(chunk, limit, options) for attempt in attempts)))
    fields = checked(utility, chunk, first, options.tol)
    for attempt in attempts:
        members = xp.nonzero((fields["status"] != 0) & (fields["iterations"] < limit))[0]
        if members.shape[0] == 0:
            break
        part, old = chunk, fields
        if members.shape[0] < chunk.budgets.shape[0]:
            part, old = take_members(backend, (chunk, fields), members)
        part = replace(part, guess=Guess(old["prices"], old["allocation"]))
        answer = attempt(part, limit - old["iterations"], options)
        if answer is None:
            continue
        new = checked(utility, part, answer, options.tol)
        spent = old["iterations"] + new["iterations"]
        fields = {**fields, "iterations": backend.put(fields["iterations"], members, spent)}
        fields = _keep_better(backend, fields, members, {**new, "iterations": spent})
    return fields


def _keep_better(backend: Backend, fields: Fields, members: Array, new: Fields) -> Fields:
    better = backend.xp.nonzero(new["error"] <= backend.take(fields["error"], members))[0]
    if better.shape[0] == 0:
        return fields
    if better.shape[0] == fields["error"].shape[0]:
        return new
    return overwrite(backend, fields, *take_members(backend, (members, new), better))


def overwrite(backend: Backend, fields: Fields, members: Array, new: Fields) -> Fields:
    """`fields`, with the given members' results replaced by `new`."""
    result = dict(fields)
    for name, a in fields.items():
        if isinstance(a, dict):
            result[name] = replace_history(backend, a, members, new[name])
        elif a is not None:
            result[name] = backend.put(a, members, new[name])
    return result


def make_exact(utility: Utility, chunk: Chunk, fields: Fields, options: Options) -> Fields:
    """Cross over from checked interior answers to exact ones, and check those."""
    backend, xp = chunk.backend, chunk.backend.xp
    ended = (fields["status"] == 0) | (fields["status"] == int(Status.NUMERICAL_FAILURE))
    may_go_on = options.tol != Options.tol and options.max_iter is None and options.method is None
    if may_go_on and bool(xp.any(ended & (fields["error"] > Options.tol))):
        # A few more Newton steps cost far less than the pivots that a rough answer would need.
        near = replace(chunk, guess=Guess(fields["prices"], fields["allocation"]))
        sharper = _try_in_turn(utility, near, replace(options, tol=Options.tol))
        spent = fields["iterations"] + sharper["iterations"]
        fields = _keep_better(backend, fields, backend.arange(spent.shape[0]), sharper)
        fields = {**fields, "iterations": spent}
    # An answer that rounding kept from a very small tol is still close enough to cross from.
    stalled = (fields["status"] == int(Status.NUMERICAL_FAILURE)) & (fields["error"] <= Options.tol)
    status = xp.where(stalled | (fields["error"] <= options.tol), 0, fields["status"])
    answer = Answer(*(fields.get(name) for name in Answer._fields))._replace(status=status)
    answer = utility.cross_over(chunk, answer, options)
    fields = checked(utility, chunk, answer, min(options.tol, 1e-11))
    # A small error does not make an answer exact, so a failed crossover keeps its status.
    fields["status"] = xp.where(answer.status == 0, fields["status"], answer.status)
    # A budget that is used up leaves a rounding error, where an exact zero is promised.
    fields["unspent"] = xp.where(fields["unspent"] < 1e-14 * chunk.budgets, 0.0, fields["unspent"])
    return fields


def checked(utility: Utility, chunk: Chunk, answer: Answer, tol: float) -> Fields:
    """The result's fields for `answer`, with the status that its measured error earns."""
    xp = chunk.backend.xp
    report = measure(utility, chunk, answer.prices, answer.allocation)
    denied = xp.where(answer.status == 0, int(Status.NUMERICAL_FAILURE), answer.status)
    return {
        **answer._asdict(),
        "status": xp.where(report["error"] <= tol, 0, denied),
        **{name: report[name] for name in ("error", "utilities", "unspent")},
        **utility.extra_results(chunk, answer.prices),
    }

"""Planning the solve of a general problem: the backend, the chunks, and the result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from fishermarket import _batch
from fishermarket._arrays import Array, is_sparse, namespace
from fishermarket._backends import NUMPY, home_of, select
from fishermarket._backends.base import Backend, member_axes, per_member
from fishermarket._batch import COMMON_FIELDS, Fields, Input, Job
from fishermarket._markets.attempts import blank_invalid
from fishermarket._newton.dense import DenseMatrix, GeneralMatrix
from fishermarket._newton.system import Point
from fishermarket._options import Options
from fishermarket._results import Solution, finish
from fishermarket._status import ADVICE, Status
from fishermarket._wlcp.attempts import solve_by_default
from fishermarket._wlcp.feasible import bound_fields, solve_by_full_newton
from fishermarket._wlcp.problem import WLCP, as_vectors
from fishermarket._wlcp.system import GeneralSystem

#: Arrays of the size of A, of A·Aᵀ and of x that are alive at the peak of an iteration.
_MATRICES, _SQUARES, _VECTORS = 6, 3, 60

#: Works on one chunk of valid problems and their start. It is told if they are from a batch.
Task: TypeAlias = Callable[[GeneralSystem, Point | None, Options, bool], Fields]
Outputs: TypeAlias = dict[str, tuple[tuple[int, ...], str]]


def output_fields(problem: WLCP) -> Outputs:
    """The shape and dtype of one member's share of each result array."""
    m, n = problem.A.shape[-2:]
    lengths = {"x": n, "y": m, "s": n, "certificate": max(m, n)}
    return COMMON_FIELDS | {name: ((length,), "float64") for name, length in lengths.items()}


def solve_wlcp(problem: WLCP, options: Options) -> Solution:
    if options.exact:
        raise ValueError("exact=True is for linear and quasilinear markets, not for a WLCP")
    task: Task = _by_default
    advice = ADVICE
    if options.method is not None:
        task, advice = solve_by_full_newton, options.method._advice
    fields, backend = _run(task, output_fields(problem), problem, options)
    fields = finish(fields, problem.batch_shape, advice)
    if not problem.batch_shape:
        m, n = problem.A.shape
        length = {Status.INFEASIBLE: m, Status.UNBOUNDED: n}.get(fields["status"])
        fields["certificate"] = None if length is None else fields["certificate"][:length]
    return Solution(**fields, backend=backend.name)


def iteration_bound(problem: WLCP, start: Any, tol: float) -> Any:
    if not isinstance(problem, WLCP):
        raise ValueError(
            f"Theorem 3.9 needs a WLCP with min w > 0, which no {type(problem).__name__} is"
        )
    fields, _ = _run(
        bound_fields, {"bound": ((), "float64")}, problem, Options(tol=tol, start=start)
    )
    bound, shape = fields["bound"], problem.batch_shape
    return namespace(bound).reshape(bound, shape) if shape else int(bound[0])


def _by_default(system: GeneralSystem, start: Point | None, options: Options, _: bool) -> Fields:
    return solve_by_default(system, start, options)


def _run(task: Task, outputs: Outputs, problem: WLCP, options: Options) -> tuple[Fields, Backend]:
    A, shape = problem.A, problem.batch_shape
    m, n = A.shape[-2:]
    sparse = is_sparse(A)
    entries, square = (A.nnz, 0) if sparse else (m * n, m * m)
    home = home_of(A, problem.b, problem.w, problem.c)
    backend = select(options.backend, options.fallback, home, math.prod(shape) * entries)
    if sparse:
        backend = NUMPY
    vectors = problem.b, problem.w, problem.c, *start_vectors(problem, options.start)
    job = Job(
        work=partial(_on_chunk, task, options, bool(shape)),
        inputs=[Input(A, 2), *(Input(vector, 1) for vector in vectors)],
        shape=shape,
        outputs=outputs,
        # A step passes over the matrices a few times, and over the vectors very often.
        entries=(entries + square) // 4 + m + n,
        member_bytes=8 * (_MATRICES * entries + _SQUARES * square + _VECTORS * (m + n)),
        chunk_length=1 if sparse else None,
    )
    return _batch.run(job, backend, home, options), backend


def start_vectors(problem: WLCP, start: Any) -> list[Array]:
    """The x, y and s of the user's `start`, checked against the problem's shape."""
    if start is None:
        return []
    if isinstance(start, Solution):
        start = start.x, start.y, start.s
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise ValueError(
            "start for a WLCP must be the three arrays (x, y, s) or an earlier result, "
            f"not this {type(start).__name__}"
        )
    (m, n), shape = problem.A.shape[-2:], problem.batch_shape
    vectors = []
    for given, name, length in zip(start, "xys", (n, m, n), strict=True):
        vector = as_vectors(given, f"start's {name}", length, "row" if name == "y" else "column")
        own = tuple(vector.shape[:-1])
        pairs = zip(own[::-1], shape[::-1], strict=False)
        if len(own) > len(shape) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"start's {name} has the shape {tuple(vector.shape)}, "
                f"which does not fit this problem's {(*shape, length)}"
            )
        vectors.append(vector)
    return vectors


def _on_chunk(
    task: Task, options: Options, batched: bool, backend: Backend, A: Array, *vectors: Array
) -> Fields:
    """Run `task` on problems given as A, b, w, c and perhaps a start's x, y and s."""
    xp, valid = backend.xp, None
    if batched:
        count = max(a.shape[0] for a in (A, *vectors)[is_sparse(A) :])
        vectors = backend.arrange(*(xp.broadcast_to(a, (count, a.shape[1])) for a in vectors))
        A, vectors, valid = _without_invalid(backend, A, vectors)
    matrix = _matrix(backend, A)
    b, w, c, *given = vectors
    system = GeneralSystem(backend, matrix, b, w, c, matrix.magnitudes())
    fields = task(system, Point(*given) if given else None, options, batched)
    return fields if valid is None else blank_invalid(xp, fields, valid)


def _matrix(backend: Backend, A: Array) -> GeneralMatrix:
    if not is_sparse(A):
        return DenseMatrix(backend, *backend.arrange(A))
    from fishermarket._newton.sparse import SparseMatrix

    return SparseMatrix(A)


def _without_invalid(
    backend: Backend, A: Array, vectors: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], Array | None]:
    """Put a harmless problem in the place of each invalid one, and say which are valid."""
    xp = backend.xp
    b, w, c, *start = vectors

    def finite(a: Array) -> Array:
        return xp.all(xp.isfinite(a), axis=member_axes(a))

    sound = finite(A.data[None] if is_sparse(A) else A)
    valid = sound & finite(b) & finite(c) & finite(w) & (backend.min(w, 1) >= 0)
    if bool(xp.all(valid)):
        return A, vectors, None
    if not bool(xp.all(sound)):
        A = (A != 0).astype(float) if is_sparse(A) else xp.where(per_member(sound, A), A, 1.0)
    keep, ones = valid[:, None], xp.ones_like(w)
    b = xp.where(keep, b, _matrix(backend, A).times(ones))
    return A, (b, xp.where(keep, w, ones), xp.where(keep, c, ones), *start), valid

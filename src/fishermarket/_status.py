"""How a solve ends, and the warnings and errors that report it."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import EnumType, IntEnum
from types import FrameType
from typing import Any


class _PlainInUfuncs(EnumType):
    """Lets ``statuses == Status.SOLVED`` work on CuPy, which takes no subclass of int.

    CuPy's operators go through NumPy's ufuncs, which look for this method on an operand's type.
    On the members themselves, it would make Dask take them for a rival kind of array.
    """

    def __array_ufunc__(cls, _: Any, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        def plain(a: Any) -> Any:
            return int(a) if isinstance(a, cls) else a

        return getattr(ufunc, method)(
            *map(plain, inputs), **{k: plain(a) for k, a in keywords.items()}
        )


class Status(IntEnum, metaclass=_PlainInUfuncs):
    """How the solve of one problem ended.

    Examples
    --------
    >>> import fishermarket as fm
    >>> fm.solve(fm.Market([[2, 1], [3, 1]])).status is fm.Status.SOLVED
    True
    """

    SOLVED = 0
    INVALID_INPUT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    ITERATION_LIMIT = 4
    NUMERICAL_FAILURE = 5


#: The status of a member that is still iterating. It never reaches a result.
RUNNING = -1

ADVICE = {
    Status.INVALID_INPUT: "the input holds a NaN, infinite or negative value; "
    "solve that member alone to see the cell",
    Status.INFEASIBLE: "the constraints cannot be met; see the certificate",
    Status.UNBOUNDED: "the objective improves without limit; see the certificate",
    Status.ITERATION_LIMIT: "the iteration limit came first; raise max_iter",
    Status.NUMERICAL_FAILURE: "rounding stopped progress short of tol; "
    "try a larger tol, or data with a narrower range",
}


class SolveWarning(UserWarning):
    """At least one problem was left unsolved."""


class BackendFallbackWarning(UserWarning):
    """The named backend cannot run here, so the CPU did the work."""


class BackendUnavailableError(RuntimeError):
    """The named backend cannot run here, and ``fallback=False`` was given."""


_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's calls of `warn`. Python's own filters are shared by all threads."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning against the nearest line outside this package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""What the results of all problems have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fishermarket._backends.arrays import Array, is_sparse, namespace
from fishermarket._batch.records import Checked
from fishermarket._status import SolveWarning, Status, warn


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """What happened at each iteration, from the start on.

    Each array has the shape ``(..., iterations + 1)``, with NaN once a member has finished.

    Attributes
    ----------
    gap, primal_residual, dual_residual : array
        The Euclidean norms of ``x*s - w``, ``Ax - b`` and ``c + Aᵀy - s``.
    t, delta : array or None
        The path parameter and the proximity δ(v), for the full-Newton method.
    """

    gap: Array
    primal_residual: Array
    dual_residual: Array
    t: Array | None = None
    delta: Array | None = None

    def plot(self) -> Any:
        """Draw the convergence, and return the matplotlib figure."""
        from fishermarket._io.plots import plot_history

        return plot_history(self)

    def __repr__(self) -> str:
        names = ", ".join(name for name, value in vars(self).items() if value is not None)
        return f"History({names}; shape {tuple(self.gap.shape)})"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The fields that every result has."""

    status: Any
    success: Any
    error: Any
    iterations: Any
    message: str
    backend: str
    history: History | None

    def _describe(self, *names: str) -> str:
        lines = [f"{type(self).__name__}({self.message}; backend {self.backend!r}"]
        for name in names:
            if (value := getattr(self, name)) is not None:
                lines.append(f"  {name}: {_brief(value, len(name) + 4)}")
        return "\n".join([*lines, ")"])


def _brief(a: Array, indent: int) -> str:
    if not isinstance(a, np.ndarray) or a.size > 60:
        return f"<{type(a).__name__} of shape {tuple(a.shape)}>"
    return np.array2string(a, precision=6, suppress_small=True, prefix=" " * indent)


Kind = TypeVar("Kind", bound=Result)


def finish(
    kind: type[Kind],
    found: Checked,
    shape: tuple[int, ...],
    advice: Mapping[Status, str],
    **more: Any,
) -> Kind:
    """The result for a job's flat record, with `more` fields. It warns of any failure."""
    shaped = found.map(lambda a: a if is_sparse(a) else _shaped(a, shape))
    fields = shaped.arrays()
    if shape:
        solved, message = _summary(found.status, advice)
    else:
        status, error, steps = (
            Status(int(shaped.status)),
            float(shaped.error),
            int(shaped.iterations),
        )
        fields.update(status=status, error=error, iterations=steps)
        solved = status is Status.SOLVED
        message = f"{steps} iteration{'s' * (steps != 1)}, error {error:.1e}"
        if solved:
            message = f"solved in {message}"
        else:
            message = f"not solved ({status.name}) after {message}: {advice[status]}"
    if not solved:
        warn(message, SolveWarning)
    history = History(**shaped.history) if shaped.history else None
    return kind(**fields, success=fields["status"] == 0, message=message, history=history, **more)


def _shaped(a: Array, shape: tuple[int, ...]) -> Array:
    return namespace(a).reshape(a, (*shape, *a.shape[1:])) if shape else a[0, ...]


def _summary(status: Array, advice: Mapping[Status, str]) -> tuple[bool, str]:
    xp, count = namespace(status), status.shape[0]
    unsolved = int(xp.count_nonzero(status))
    if not unsolved:
        return True, f"solved all {count:,}"
    causes = [
        f"{number:,} {cause.name}: {cure}"
        for cause, cure in advice.items()
        if (number := int(xp.count_nonzero(status == int(cause))))
    ]
    return False, f"{unsolved:,} of {count:,} not solved. " + ". ".join(causes)

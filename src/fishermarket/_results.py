"""What `solve` returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fishermarket._arrays import Array, is_lazy, is_sparse, namespace
from fishermarket._status import ADVICE, SolveWarning, Status, warn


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
        from fishermarket._plots import plot_history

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


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Result):
    """The answer for a `Market`. Its arrays are of the input's library and device.

    Attributes
    ----------
    prices : (..., goods) array
        The price of one unit of each good.
    allocation : (..., buyers, goods) array
        The units that each buyer gets; sparse if the valuations are.
    utilities, unspent : (..., buyers) array
        Each buyer's utility, and the money that the buyer keeps.
    pacing : (..., buyers) array or None
        For quasilinear utility, each buyer's multiplier in (0, 1].
    buyers, goods : tuple or None
        The market's labels.
    status, success, error, iterations
        Scalars for one market, else arrays of the batch's shape. `success` is true only where
        `error`, as `verify` measures it, is at most ``tol``.
    message, backend : str
        The outcome in words, and the name of what ran.
    history : History or None
        Present with ``history=True``.
    """

    prices: Array
    allocation: Array
    utilities: Array
    unspent: Array
    pacing: Array | None = None
    buyers: tuple[Hashable, ...] | None = None
    goods: tuple[Hashable, ...] | None = None

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per purchase."""
        from fishermarket._views import to_frame

        return to_frame(self)

    def plot(self) -> Any:
        """Draw the prices and who spends on what, and return the matplotlib figure."""
        from fishermarket._plots import plot_equilibrium

        return plot_equilibrium(self)

    def _repr_html_(self) -> str | None:
        from fishermarket._views import to_html

        return None if is_lazy(self.prices) else to_html(self)

    def __repr__(self) -> str:
        return self._describe("prices", "allocation", "utilities", "unspent", "pacing")


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The answer for a `WLCP`. Its arrays are of the input's library and device.

    Attributes
    ----------
    x, s : (..., n) array
    y : (..., m) array
    certificate : array or None
        The proof that a problem is infeasible or unbounded.
    status, success, error, iterations, message, backend, history
        As in `Equilibrium`.
    """

    x: Array
    y: Array
    s: Array
    certificate: Array | None = None

    def __repr__(self) -> str:
        return self._describe("x", "y", "s", "certificate")


def _brief(a: Array, indent: int) -> str:
    if not isinstance(a, np.ndarray) or a.size > 60:
        return f"<{type(a).__name__} of shape {tuple(a.shape)}>"
    return np.array2string(a, precision=6, suppress_small=True, prefix=" " * indent)


def finish(
    fields: dict[str, Any], shape: tuple[int, ...], advice: Mapping[Status, str] = ADVICE
) -> dict[str, Any]:
    """Turn a job's flat fields into a result's, all but `backend`, and warn of any failure."""
    history = fields.pop("history", None)
    status, error, iterations = (fields.pop(name) for name in ("status", "error", "iterations"))
    result = {name: _shaped(a, shape) for name, a in fields.items()}
    if history is not None:
        history = History(**{name: _shaped(a, shape) for name, a in history.items()})
    if shape:
        solved, message = _summary(status, advice)
        status, error, iterations = (_shaped(a, shape) for a in (status, error, iterations))
    else:
        status, error, iterations = Status(int(status[0])), float(error[0]), int(iterations[0])
        solved = status is Status.SOLVED
        message = f"{iterations} iteration{'s' * (iterations != 1)}, error {error:.1e}"
        if solved:
            message = f"solved in {message}"
        else:
            message = f"not solved ({status.name}) after {message}: {advice[status]}"
    if not solved:
        warn(message, SolveWarning)
    result.update(status=status, success=status == 0, error=error, iterations=iterations)
    result.update(message=message, history=history)
    return result


def _shaped(a: Array, shape: tuple[int, ...]) -> Array:
    if a is None or is_sparse(a):
        return a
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

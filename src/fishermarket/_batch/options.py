"""The checked keywords of one `solve` call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from fishermarket._backends import NAMES
from fishermarket._backends.arrays import Array
from fishermarket._batch.results import Result
from fishermarket._ipm.control import Control
from fishermarket._ipm.full_newton import FullNewtonRule
from fishermarket._status import ADVICE, Status


@dataclass
class Options:
    backend: str = "auto"
    fallback: bool = True
    method: FullNewtonRule | None = None
    tol: float = Control.tol
    max_iter: int | None = None
    start: Result | Sequence[Array] | None = None
    exact: bool = False
    threads: int | None = None
    progress: bool = False
    history: bool = False
    grad: bool = False

    def __post_init__(self) -> None:
        if self.backend != "auto" and self.backend not in NAMES:
            choices = ", ".join(map(repr, ("auto", *NAMES)))
            raise ValueError(f"backend must be one of {choices}, not {self.backend!r}")
        tol = self.tol
        if not isinstance(tol, float | Real) or isinstance(tol, bool) or not 0 < tol < math.inf:
            raise ValueError(f"tol must be a positive number, not {tol!r}")
        self.tol = float(tol)
        if self.max_iter is not None:
            self.max_iter = whole_number(self.max_iter, "max_iter", 0)
        if self.threads is not None:
            self.threads = whole_number(self.threads, "threads", 1)
        if self.method is not None and not isinstance(self.method, FullNewtonRule):
            raise ValueError(f"method must be None or a FullNewton(...), not {self.method!r}")

    def control(self) -> Control:
        """What the solvers need of these, with a monitor of its own."""
        return Control(self.tol, self.max_iter, self.method, self.history)

    @property
    def advice(self) -> dict[Status, str]:
        """What to tell the user about each way of failing."""
        advice = dict(ADVICE if self.method is None else self.method._advice)
        advice[Status.NUMERICAL_FAILURE] += ", or exact=False" * bool(self.exact)
        if self.grad:
            return {
                k: f"{cure} (what is unsolved adds 0 to gradients)" for k, cure in advice.items()
            }
        return advice


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, or a ValueError that names the argument."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)

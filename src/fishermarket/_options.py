"""The checked keywords of one `solve` call."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from fishermarket._backends import NAMES


class Monitor:
    """The line between a running solve and its caller: progress goes out, Ctrl-C comes in."""

    cancelled = False
    #: A progress bar that counts iterations, when there is only one problem.
    bar: Any = None

    def check(self) -> None:
        """Call during long work."""
        if self.cancelled:
            raise KeyboardInterrupt

    def tick(self) -> None:
        """Call between iterations."""
        self.check()
        if self.bar is not None:
            self.bar.update()


@dataclass
class Options:
    backend: str = "auto"
    fallback: bool = True
    method: Any = None
    tol: float = 1e-8
    max_iter: int | None = None
    start: Any = None
    exact: bool = False
    threads: int | None = None
    progress: bool = False
    history: bool = False
    monitor: Monitor = field(default_factory=Monitor)
    #: Set by the plan of the solve: each chunk is one large linear market.
    working_set: bool = False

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
        is_method = hasattr(self.method, "_begin") and not isinstance(self.method, type)
        if self.method is not None and not is_method:
            raise ValueError(f"method must be None or a FullNewton(...), not {self.method!r}")


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, or a ValueError that names the argument."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)

"""The best division as a mixed-integer linear program, for SciPy's `milp`.

Each buyer's log utility lies below a set of lines. Where a solution slips between them, a line is
added there and the program is solved again, so the valuations may be any floats.
"""

import math
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.best.problem import Problem

#: The welfare within which a division counts as proved. The weights add up to 1.
TOLERANCE = 1e-8
#: HiGHS's gap and its dual tolerance are absolute, so the objective is scaled up.
_SCALE = 1e4
#: HiGHS drops smaller coefficients. We do it first, and allow for them.
_SMALLEST = 2e-9
_INFEASIBLE = 2
_MOST_LINES, _FEWEST_LINES, _MOST_COEFFICIENTS = 21, 5, 3e5


class Round(NamedTuple):
    """What one solve gave: a division if it found one, and a bound on the welfare."""

    x: Array | None
    bound: float


def rounds(problem: Problem, x: Array, shares: Array, seconds: float) -> Iterator[Round]:
    """Solve until the gap closes or time runs out. `shares` are log utilities to expect."""
    deadline = time.monotonic() + seconds
    lines, centre = _Lines(problem), problem.logs(x)
    count = np.clip(_MOST_COEFFICIENTS // len(x), _FEWEST_LINES, _MOST_LINES)
    for offset in 0.03 * np.sinh(np.linspace(-4, 4, int(count))):
        lines.add_near(shares + offset)
    lines.add_near(np.full(len(centre), -np.inf))
    lines.add(problem.utilities(x))
    while (left := deadline - time.monotonic()) > 0:
        found = _solve(problem, lines, centre, problem.welfare(x), left)
        yield found
        if found.x is None:
            return
        x = problem.better(x, found.x)
        if found.bound <= problem.welfare(x) + TOLERANCE / 2:
            return
        if not lines.add(problem.utilities(found.x)):
            return


class _Lines:
    """For each buyer, the utilities k at which a line meets log k and log(k + 1)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = problem.rows
        # Buyers with the same values change places freely, so they share their lines.
        alike: dict[tuple[int, ...], set[int]] = {}
        self.points = [alike.setdefault(tuple(problem.value[row]), set()) for row in self.rows]

    def add(self, utilities: list[int]) -> bool:
        """Whether any of these points is new."""
        new = any(u not in points for u, points in zip(utilities, self.points, strict=True))
        for u, points in zip(utilities, self.points, strict=True):
            points.add(u)
        return new

    def add_near(self, logs: Array) -> None:
        """Add points at about these log utilities, but at least at one unit of some good."""
        bits = np.maximum(np.round(64 * logs / math.log(2)) / 64, 0)
        self.add(
            [
                max(int(2 ** (b % 1 + 20)) << int(b) >> 20, min(self.problem.value[row]))
                for b, row in zip(bits, self.rows, strict=True)
            ]
        )

    def of(self, i: int) -> tuple[Array, Array]:
        """Buyer i's lines, as log u ≤ height + slopes @ x."""
        points, row = sorted(self.points[i]), self.rows[i]
        log_point, log_next = (np.array([[math.log(k + d)] for k in points]) for d in (0, 1))
        # The slope times k, which is 1 for a tangent.
        rise = np.array([[k * math.log1p(1 / k) if k < 2**53 else 1.0] for k in points])
        height, log_value = log_point - rise, self.problem.log_value[row]
        # One unit that is worth more than k + 1 need only reach its own logarithm. That keeps the
        # coefficients small, and is exact for a buyer who gets a single unit.
        slopes = np.where(
            log_value > log_next,
            log_value - height,
            rise * np.exp(np.minimum(log_value, log_next) - log_point),
        )
        tiny = slopes < _SMALLEST
        return height[:, 0] + (slopes * tiny) @ self.problem.cap[row], slopes * ~tiny


def _solve(problem: Problem, lines: _Lines, centre: Array, bar: float, seconds: float) -> Round:
    """The variables are the pairs' amounts, and then each buyer's log utility less `centre`."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    n, size = len(centre), len(problem.buyer)
    heights, slopes = zip(*map(lines.of, range(n)), strict=True)
    owner = np.repeat(np.arange(n), [len(height) for height in heights])

    def picking(index: Array, count: int) -> Array:
        return sparse.csr_array(
            (np.ones(len(index)), (index, np.arange(len(index)))), (count, len(index))
        )

    matrix = sparse.block_array(
        [
            [picking(problem.good, len(problem.supply)), None],
            [picking(problem.buyer, n), None],
            [
                -sparse.block_diag([sparse.coo_array(block) for block in slopes]),
                picking(owner, n).T,
            ],
        ]
    )
    low = np.concatenate([np.zeros(len(problem.supply)), np.ones(n), np.full(len(owner), -np.inf)])
    high = np.concatenate(
        [problem.supply, problem.max_total, np.concatenate(heights) - centre[owner]]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy passes HiGHS's own options on, with a warning
        result = milp(
            np.append(np.zeros(size), -_SCALE * problem.weight),
            integrality=np.arange(size + n) < size,
            bounds=Bounds(
                np.append(np.zeros(size), -centre - 1), np.append(problem.cap, np.full(n, np.inf))
            ),
            constraints=LinearConstraint(matrix, low, high),
            options={
                "time_limit": seconds,
                "mip_rel_gap": 0,
                "mip_feasibility_tolerance": 1e-9,
                "objective_bound": -_SCALE * (bar + TOLERANCE / 4 - problem.weight @ centre),
            },
        )
    # Nothing at or below the bar is searched for, so a bound beneath it means no more than the bar.
    if result.x is None:
        return Round(None, bar if result.status == _INFEASIBLE else math.inf)
    x = np.rint(result.x[:size]).astype(np.int64)
    bound = max(problem.weight @ centre - result.mip_dual_bound / _SCALE, bar)
    return Round(x if problem.allows(x) else None, bound)

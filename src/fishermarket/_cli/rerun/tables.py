"""The paper's results beside ours, as tables."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fishermarket._cli.rerun import problems
from fishermarket._cli.rerun.problems import TABLE_1, THETAS, TOL, Case, Printed
from fishermarket._ipm.full_newton import DIRECTIONS
from fishermarket._solve import solve
from fishermarket._status import SolveWarning, Status
from fishermarket._wlcp.method import FullNewton
from fishermarket._wlcp.problem import WLCP
from fishermarket._wlcp.solution import Solution

#: Twice the steps that the slowest run needs, among those that converge.
MAX_ITER = 600

#: A title, and rows of cells of which the first is the heading.
Table = tuple[str, list[list[str]]]


def tables() -> Iterator[Table]:
    """Run Problems 1 and 2, and then Problem 3 at each size and theta of Table 1."""
    yield from _worked("Problem 1", problems.problem_1(), problems.PRINTED_1)
    yield from _worked("Problem 2", problems.problem_2(), problems.PRINTED_2)
    rows = [["size", "method", *(f"theta={theta}" for theta in THETAS), "error in x, y"]]
    for m in TABLE_1:
        rows += _table_1_rows(m)
    yield "Problem 3 and Table 1: iterations, and the largest error against x0 and y0/2", rows


def _worked(name: str, case: Case, printed: Printed) -> Iterator[Table]:
    problem, start = case
    runs = {d: _run(problem, method=FullNewton(0.1, d), start=start) for d in DIRECTIONS}
    runs["default"] = _run(problem)
    columns: dict[str, Any] = {"printed": printed} | runs
    rows = [["", *columns], ["iterations", str(printed.iterations), *map(_count, runs.values())]]
    gaps = (np.linalg.norm(np.multiply(c.x, c.s) - problem.w) for c in columns.values())
    rows.append(["gap", *(f"{gap:.1e}" for gap in gaps)])
    for letter in "xys":
        values = zip(*(getattr(column, letter) for column in columns.values()), strict=True)
        for i, (theirs, *ours) in enumerate(values, 1):
            rows.append([f"{letter}{i}", f"{theirs:.2f}", *(f"{value:.4f}" for value in ours)])
    status = _run(WLCP(problem.A, printed.b, problem.w, problem.c)).status
    b = ", ".join(f"{value:g}" for value in problem.b)
    yield f"{name} at theta=0.1. The printed b is {status.name}, so b = A x0 = ({b})", rows


def _table_1_rows(m: int) -> Iterator[list[str]]:
    problem, start = problems.problem_3(m)

    def error(runs: list[Solution]) -> str:
        x, y, _ = start
        errors = [max(abs(run.x - x).max(), abs(run.y - y / 2).max()) for run in runs]
        return f"{max(errors):.0e}"

    yield [f"{m} x {len(problem.w)}", "printed", *map(str, TABLE_1[m]), ""]
    for direction in DIRECTIONS:
        runs = [_run(problem, method=FullNewton(theta, direction), start=start) for theta in THETAS]
        yield ["", direction, *map(_count, runs), error(runs)]
    default = _run(problem)
    yield ["", "default", *[_count(default)] * len(THETAS), error([default])]


def _run(problem: WLCP, **options: Any) -> Solution:
    with warnings.catch_warnings(action="ignore", category=SolveWarning):
        return solve(problem, backend="numpy", tol=TOL, max_iter=MAX_ITER, threads=1, **options)


def _count(run: Solution) -> str:
    if run.success:
        return str(run.iterations)
    limited = run.status is Status.ITERATION_LIMIT
    return f"> {run.iterations}" if limited else f"fails at {run.iterations}"

"""The entry point."""

from typing import Any, overload

from fishermarket._arrays import any_lazy, on_device_of
from fishermarket._markets.market import Market
from fishermarket._markets.solve import solve_market
from fishermarket._options import Options
from fishermarket._results import Equilibrium, Solution
from fishermarket._wlcp.problem import WLCP
from fishermarket._wlcp.solve import solve_wlcp


@overload
def solve(problem: Market, **options: Any) -> Equilibrium: ...
@overload
def solve(problem: WLCP, **options: Any) -> Solution: ...


def solve(  # type: ignore[misc]
    problem: Market | WLCP,
    *,
    backend: str = "auto",
    fallback: bool = True,
    method: Any = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    start: Any = None,
    exact: bool = False,
    threads: int | None = None,
    progress: bool = False,
    history: bool = False,
) -> Equilibrium | Solution:
    """Solve a market or a weighted complementarity problem, or a batch of either.

    Parameters
    ----------
    problem : Market or WLCP
    backend : {"auto", "numpy", "numba", "cupy", "torch"}
        "auto" keeps device arrays where they are. For host arrays it picks the fastest backend
        that is usable and that the job is large enough to repay.
    fallback : bool
        If the named backend cannot run: warn and use the CPU (True), or raise (False).
    method : FullNewton, optional
        The paper's method, in place of the default predictor-corrector.
    tol : float
        The largest `error` that counts as solved.
    max_iter : int, optional
        The most Newton steps for any one member.
    start : result, or (x, y, s) for a WLCP, optional
        The answer to a similar problem. A poor start costs time, never correctness.
    exact : bool
        For linear and quasilinear markets: go on to an equilibrium with exact zeros, at most
        buyers + goods - 1 purchases, and prices right to 1e-12.
    threads : int, optional
        How many CPU cores to use. All by default.
    progress : bool
        Show a progress bar.
    history : bool
        Record the gap and residuals at each iteration.

    Returns
    -------
    Equilibrium or Solution
        With arrays of the input's library and device, whichever backend ran. For Dask arrays
        they are lazy, and the result's ``compute()`` solves each block once.

    Raises
    ------
    ValueError
        For a wrong option.
    BackendUnavailableError
        If the named backend cannot run and `fallback` is false.
    MemoryError
        At once, if the job cannot fit in memory.

    Warns
    -----
    SolveWarning
        If any member is left unsolved.
    BackendFallbackWarning
        If the named backend cannot run and `fallback` is true.

    Examples
    --------
    >>> import fishermarket as fm
    >>> eq = fm.solve(fm.Market([[2, 1], [3, 1]], budgets=[5, 8]))
    >>> eq.success, eq.prices.round(4)
    (True, array([8.6667, 4.3333]))
    """
    options = Options(
        backend, fallback, method, tol, max_iter, start, exact, threads, progress, history
    )
    if not isinstance(problem, Market | WLCP):
        raise TypeError(
            f"solve needs a Market or a WLCP, not {type(problem).__name__}: "
            "wrap valuations as fishermarket.Market(valuations)"
        )
    arrays = vars(problem).values()
    if any_lazy(*arrays):
        from fishermarket._dask.solve import solve_lazily

        return solve_lazily(problem, options)
    with on_device_of(*arrays):
        if isinstance(problem, Market):
            return solve_market(problem, options)
        return solve_wlcp(problem, options)

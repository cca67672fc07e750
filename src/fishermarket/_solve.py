"""The entry points."""

from collections.abc import Sequence
from functools import partial
from typing import Any, overload

from fishermarket._backends.arrays import Array, any_lazy, on_device_of
from fishermarket._backends.tracing import never_compiled
from fishermarket._batch.options import Options
from fishermarket._derivative.frameworks import solve_in_framework
from fishermarket._model.equilibrium import Equilibrium
from fishermarket._model.market import Market
from fishermarket._solvers.many import solve_many
from fishermarket._solvers.solve import solve_market
from fishermarket._verify.verify import Verification, verify_market
from fishermarket._wlcp.method import FullNewton
from fishermarket._wlcp.problem import WLCP
from fishermarket._wlcp.solution import Solution
from fishermarket._wlcp.solve import solve_wlcp


@overload
def solve(
    problem: Market,
    *,
    backend: str = ...,
    fallback: bool = ...,
    method: FullNewton | None = ...,
    tol: float = ...,
    max_iter: int | None = ...,
    start: Equilibrium | None = ...,
    exact: bool = ...,
    threads: int | None = ...,
    progress: bool = ...,
    history: bool = ...,
    grad: bool = ...,
) -> Equilibrium: ...
@overload
def solve(
    problem: WLCP,
    *,
    backend: str = ...,
    fallback: bool = ...,
    method: FullNewton | None = ...,
    tol: float = ...,
    max_iter: int | None = ...,
    start: Solution | Sequence[Array] | None = ...,
    exact: bool = ...,
    threads: int | None = ...,
    progress: bool = ...,
    history: bool = ...,
    grad: bool = ...,
) -> Solution: ...
@overload
def solve(
    problem: list[Market] | tuple[Market, ...],
    *,
    backend: str = ...,
    fallback: bool = ...,
    method: FullNewton | None = ...,
    tol: float = ...,
    max_iter: int | None = ...,
    start: Equilibrium | Sequence[Equilibrium | None] | None = ...,
    exact: bool = ...,
    threads: int | None = ...,
    progress: bool = ...,
    history: bool = ...,
    grad: bool = ...,
) -> list[Equilibrium]: ...


@never_compiled
def solve(
    problem: Market | WLCP | Sequence[Market | WLCP],
    *,
    backend: str = "auto",
    fallback: bool = True,
    method: FullNewton | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    start: Equilibrium | Solution | Sequence[Array] | None = None,
    exact: bool = False,
    threads: int | None = None,
    progress: bool = False,
    history: bool = False,
    grad: bool = False,
) -> Equilibrium | Solution | list[Any]:
    """Solve a market or a weighted complementarity problem, or a batch of either.

    Parameters
    ----------
    problem : Market or WLCP, or a list of them
        A list may mix any sizes and kinds, and gives a list of results.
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
        The most Newton steps for any one member: by default 500, a few hundred more for a large
        market, and 2,000 under the competitive rule with limits.
    start : result, or (x, y, s) for a WLCP, optional
        The answer to a similar problem. A poor start costs time, never correctness. If both
        markets have labels, they are matched by name, and buyers and goods may have come or gone.
        A side with no labels, or as many and none in common, is matched by position.
        For a list of problems, it may be a list too.
    exact : bool
        For linear and quasilinear markets: go on to an equilibrium with exact zeros, prices right
        to 1e-12 and, without limits, at most buyers + goods - 1 purchases.
    threads : int, optional
        How many CPU cores to use. All by default.
    progress : bool
        Show a progress bar.
    history : bool
        Record the gap and residuals at each iteration.
    grad : bool
        For a problem of PyTorch tensors or JAX arrays: let that library differentiate the result's
        arrays. An unsolved member adds nothing to any gradient. For other arrays, see `derivative`.

    Returns
    -------
    Equilibrium or Solution
        With arrays of the input's library and device, whichever backend ran. For Dask arrays
        they are lazy, and the result's ``compute()`` solves each block once. JAX arrays give
        NumPy's unless JAX has 64-bit floats turned on.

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
        backend, fallback, method, tol, max_iter, start, exact, threads, progress, history, grad
    )
    if isinstance(problem, list | tuple):
        return solve_many(partial(solve_in_framework, _solve), problem, options)
    if not isinstance(problem, Market | WLCP):
        raise TypeError(
            f"solve needs a Market or a WLCP, not {type(problem).__name__}: "
            "wrap valuations as fishermarket.Market(valuations)"
        )
    return solve_in_framework(_solve, problem, options)


def _solve(problem: Market | WLCP, options: Options) -> Equilibrium | Solution:
    if any_lazy(*vars(problem).values()):
        from fishermarket._dask.solve import solve_lazily

        return solve_lazily(problem, options)
    with on_device_of(*vars(problem).values()):
        if isinstance(problem, Market):
            return solve_market(problem, options)
        return solve_wlcp(problem, options)


@never_compiled
def verify(market: Market, prices: Any, allocation: Any) -> Verification:
    """Measure how far any solver's answer is from an equilibrium of `market`.

    Parameters
    ----------
    market : Market
    prices : (..., goods) array
    allocation : (..., buyers, goods) array or SciPy sparse matrix
        An axis of a Series, DataFrame or xarray that has the market's names is matched by name.

    Returns
    -------
    Verification

    Examples
    --------
    >>> import fishermarket as fm
    >>> market = fm.Market([[8, 2], [3, 7]])
    >>> fm.verify(market, [1, 1], [[1, 0], [0, 1]]).error
    0.0
    >>> fm.verify(market, [1, 1], [[0, 1], [1, 0]]).optimality
    0.75
    """
    if any_lazy(*vars(market).values(), prices, allocation):
        from fishermarket._dask.solve import verify_lazily

        return verify_lazily(market, prices, allocation)
    return verify_market(market, prices, allocation)

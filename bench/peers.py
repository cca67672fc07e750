"""Other solvers of the Eisenberg-Gale program, each through its native interface.

A peer is a function (market, tol) -> run. Building the model happens in the function, and is not
timed; `run()` is timed, and returns (prices, allocation).
"""

import time
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import fishermarket as fm
from fishermarket._batch.threads import cores

TOLERANCES = (1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)
#: The seconds after which a first-order peer stops, on one market.
PATIENCE = 20


@dataclass
class Timing:
    name: str
    seconds: float
    #: The median error over the batch, and the share of members at or under 1e-8.
    error: float
    solved: float
    tol: float | None = None

    def __str__(self):
        setting = "" if self.tol is None else f" at tol {self.tol:.0e}"
        return f"{self.name} {self.seconds:.3g} s{setting}, error {self.error:.0e}"


def best_time(run, seconds=1.0):
    """(The shortest time, the last result) of `run`, repeated for about `seconds`."""
    best, end = np.inf, time.perf_counter() + seconds
    while True:
        start = time.perf_counter()
        result = run()
        now = time.perf_counter()
        best = min(best, now - start)
        if now > end:
            return best, result


def errors(market, prices, allocation):
    """Each member's error by `verify`, with a peer's tiny negative entries clipped."""
    return np.ravel(fm.verify(market, np.maximum(prices, 0), np.maximum(allocation, 0)).error)


def measure(name, run, market, tol=None, seconds=1.0):
    elapsed, answer = best_time(run, seconds)
    return _timing(name, elapsed, errors(market, *answer), tol)


def _timing(name, elapsed, error, tol):
    return Timing(name, elapsed, float(np.median(error)), float(np.mean(error <= 1e-8)), tol)


def tuned(peer, market, tolerances=TOLERANCES, pool=None, sample_size=200):
    """Time `peer` at the loosest tolerance that gives a median error of 1e-8, or at its best.

    With a process `pool`, a batch is shared out, for the peers that use only one core.
    """
    sample = market
    if market.batch_shape:
        sample = fm.Market(*(a[:sample_size] for a in _stacked(market)), **_limits(market))
    trials = []
    for tol in tolerances:
        trials.append(measure(peer.__name__, peer(sample, tol), sample, tol, seconds=0))
        stuck = len(trials) > 2 and trials[-1].error == trials[-3].error
        timed_out = peer in FIRST_ORDER and trials[-1].seconds > PATIENCE
        if trials[-1].error <= 1e-8 or stuck or timed_out:
            break
    # A tighter tolerance has to earn its extra time with a clearly smaller error.
    least = min(trial.error for trial in trials)
    best = next(t for t in trials if t.error <= (1e-8 if least <= 1e-8 else 2 * least))
    if sample is market and best.seconds > 1:
        return best
    timing = _in_full(peer, market, best.tol, pool)
    if best.error <= 1e-8 < timing.error:  # The sample was luckier than the batch.
        tighter = _in_full(peer, market, best.tol / 10, pool)
        return tighter if tighter.error < timing.error else timing
    return timing


def _in_full(peer, market, tol, pool):
    if pool is None or not market.batch_shape:
        return measure(peer.__name__, peer(market, tol), market, tol)
    parts = zip(*(np.array_split(a, cores()) for a in _stacked(market)), strict=True)
    seconds, error = zip(*pool.map(partial(_run_part, peer, tol), parts), strict=True)
    return _timing(peer.__name__, max(seconds), np.concatenate(error), tol)


def _run_part(peer, tol, arrays):
    market = fm.Market(*arrays)
    with threadpool_limits(1):
        elapsed, answer = best_time(peer(market, tol))
    return elapsed, errors(market, *answer)


def _stacked(market):
    """Valuations, budgets and supplies, each with one leading axis of the batch's length."""
    shape, (n, m) = market.batch_shape or (1,), market.valuations.shape[-2:]
    return (
        np.broadcast_to(market.valuations, (*shape, n, m)).astype(float),
        np.broadcast_to(market.budgets, (*shape, n)).astype(float),
        np.broadcast_to(market.supplies, (*shape, m)).astype(float),
    )


def _limits(market):
    """The peers take limits that are one number for all."""
    return {"max_each": market.max_each, "max_total": market.max_total}


class Cone:
    """min −Σ budget·t over (x, t) with b − A(x, t) in: supplies, x ≥ 0, limits; n exp cones."""

    def __init__(
        self,
        valuations,
        budgets,
        supplies,
        pairs=None,
        utility_row=2,
        max_each=None,
        max_total=None,
    ):
        n, m = self.shape = valuations.shape
        self.i, self.j = i, j = np.nonzero(valuations > 0 if pairs is None else pairs)
        # A buyer who values nothing has no utility to take the logarithm of.
        active = valuations.any(axis=1)
        each, first = np.arange(len(i)), m + len(i) + 3 * np.arange(n)
        rows = np.concatenate([j, m + each, first[i] + utility_row, first])
        columns = np.concatenate([each, each, each, len(i) + np.arange(n)])
        values = np.concatenate([np.ones(len(i)), -np.ones(len(i)), -valuations[i, j], -np.ones(n)])
        self.linear = m + len(i)
        self.A = sp.csc_matrix((values, (rows, columns)), shape=(self.linear + 3 * n, len(i) + n))
        self.b = np.zeros(self.A.shape[0])
        self.b[:m], self.b[first + 3 - utility_row] = supplies, 1
        self.b[first + utility_row] = ~active
        sums = sp.csc_matrix((np.ones(len(i)), (i, each)), shape=(n, len(i) + n))
        for limit, more in ((max_each, sp.eye(len(i), len(i) + n)), (max_total, sums)):
            if limit is not None:
                self.A = sp.vstack([self.A[: self.linear], more, self.A[self.linear :]], "csc")
                self.b = np.insert(self.b, self.linear, np.full(more.shape[0], limit))
                self.linear += more.shape[0]
        # The peers cope better with costs of at most 1.
        self.money = budgets.max()
        self.c = np.concatenate([np.zeros(len(i)), -budgets / self.money])

    def answer(self, x, z):
        allocation = np.zeros(self.shape)
        allocation[self.i, self.j] = np.asarray(x)[: len(self.i)]
        return self.money * np.asarray(z)[: self.shape[1]], allocation


def _one_at_a_time(market, models, solve):
    def run():
        prices, allocations = zip(*map(solve, models), strict=True)
        return (
            (np.array(prices), np.array(allocations))
            if market.batch_shape
            else (prices[0], allocations[0])
        )

    return run


def _cones(market, **options):
    options |= _limits(market)
    return [Cone(*member, **options) for member in zip(*_stacked(market), strict=True)]


def ECOS(market, tol):
    import ecos

    def solve(cone):
        dims = {"l": cone.linear, "q": [], "e": cone.shape[0]}
        settings = {"abstol": tol, "reltol": tol, "feastol": tol, "max_iters": 200}
        result = ecos.solve(cone.c, cone.A, cone.b, dims, verbose=False, **settings)
        return cone.answer(result["x"], result["z"])

    return _one_at_a_time(market, _cones(market, utility_row=1), solve)


def Clarabel(market, tol):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    models = [
        (
            cone,
            sp.csc_matrix((len(cone.c),) * 2),
            [clarabel.NonnegativeConeT(cone.linear)]
            + [clarabel.ExponentialConeT()] * cone.shape[0],
        )
        for cone in _cones(market)
    ]

    def solve(model):
        cone, quadratic, kinds = model
        result = clarabel.DefaultSolver(quadratic, cone.c, cone.A, cone.b, kinds, settings).solve()
        return cone.answer(result.x, result.z)

    return _one_at_a_time(market, models, solve)


def SCS(market, tol):
    import scs

    def solve(cone):
        data = {"A": cone.A, "b": cone.b, "c": cone.c}
        kinds = {"l": cone.linear, "ep": cone.shape[0]}
        seconds = 0.1 if market.batch_shape else PATIENCE
        settings = {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": seconds}
        result = scs.solve(data, kinds, verbose=False, **settings)
        return cone.answer(result["x"], result["y"])

    return _one_at_a_time(market, _cones(market), solve)


def Moreau(market, tol):
    """The whole batch in one call, on all cores."""
    import moreau

    stacked = _stacked(market)
    pairs = stacked[0].any(axis=0)
    cones = _cones(market, pairs=pairs)
    first, pattern = cones[0], cones[0].A.tocsr()
    values = np.array([cone.A.tocsr().data for cone in cones])
    costs, bounds = np.array([cone.c for cone in cones]), np.array([cone.b for cone in cones])
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    solver = moreau.CompiledSolver(
        n=pattern.shape[1],
        m=pattern.shape[0],
        P_row_offsets=np.zeros(pattern.shape[1] + 1, int),
        P_col_indices=np.zeros(0, int),
        A_row_offsets=pattern.indptr,
        A_col_indices=pattern.indices,
        cones=moreau.Cones(num_nonneg_cones=first.linear, num_exp_cones=first.shape[0]),
        settings=moreau.Settings(device="cpu", batch_size=len(cones), ipm_settings=accuracy),
    )

    def run():
        with warnings.catch_warnings(action="ignore"):
            solver.setup(np.zeros((len(cones), 0)), values)
            result = solver.solve(costs, bounds)
        allocation = np.zeros(stacked[0].shape)
        allocation[:, first.i, first.j] = result.x[:, : len(first.i)]
        prices = result.z[:, : first.shape[1]] * stacked[1].max(axis=1, keepdims=True)
        return (prices, allocation) if market.batch_shape else (prices[0], allocation[0])

    return run


def CVXPY(market, tol):
    """End to end, as people write it: here building the model is part of the time."""
    import cvxpy as cp

    def solve(member):
        valuations, budgets, supplies = member
        x = cp.Variable(valuations.shape, nonneg=True)
        utilities = cp.sum(cp.multiply(valuations, x), axis=1) + ~valuations.any(axis=1)
        clearing = cp.sum(x, axis=0) <= supplies
        problem = cp.Problem(cp.Maximize(budgets @ cp.log(utilities)), [clearing])
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        except cp.SolverError:
            pass
        if x.value is None:
            return np.full(supplies.shape, np.nan), np.full(valuations.shape, np.nan)
        return clearing.dual_value, x.value

    return _one_at_a_time(market, list(zip(*_stacked(market), strict=True)), solve)


def proportional_response(market, tol):
    """Bids in proportion to the utility gained, until the median error is `tol` or time is up.

    Its iterates clear the market and spend the budgets, so only optimality needs checking. The
    bids are updated in place, and dying ones are kept from becoming slow subnormal numbers.
    """
    valuations, budgets, supplies = _stacked(market)
    seconds = 0.05 * len(budgets) if market.batch_shape else PATIENCE

    def run():
        end = time.perf_counter() + seconds
        v = valuations * supplies[:, None, :]
        bids = v * (budgets / (v.sum(axis=2) + 1e-300))[:, :, None]
        ones = np.ones_like(budgets)[:, None, :]
        for step in range(10**9):
            per_money = 1 / (ones @ bids + 1e-300)
            if step % 50 == 0:
                np.maximum(bids, 1e-150 * (v > 0), out=bids)
                rates = v * per_money
                best = budgets * rates.max(axis=2)
                error = ((best - np.einsum("kij,kij->ki", rates, bids)) / (best + 1e-300)).max(
                    axis=1
                )
                if np.median(error) <= tol or time.perf_counter() > end:
                    break
            bids *= v
            bids *= per_money
            bids *= budgets[:, :, None] / (bids @ np.ones_like(per_money).mT + 1e-300)
        prices, allocation = bids.sum(axis=1) / supplies, bids * per_money * supplies[:, None, :]
        return (prices, allocation) if market.batch_shape else (prices[0], allocation[0])

    return run


def projected_gradient(market, tol):
    """Gradient steps on the Eisenberg-Gale program of one market, with a line search.

    Each good's shares are projected on the simplex. Below its proportional share, a buyer's
    logarithm is continued as a parabola, so that the gradient stays bounded.
    """
    valuations, budgets, supplies = (a[0] for a in _stacked(market))

    def run():
        end, v = time.perf_counter() + PATIENCE, np.ascontiguousarray((valuations * supplies).T)
        least, ranks = v.sum(axis=0) * budgets / budgets.sum(), np.arange(1, len(budgets) + 1)

        def value(x):
            u = np.einsum("ji,ji->i", v, x)
            kept = np.maximum(u, least)
            below = (u - kept) / least
            return budgets @ (np.log(kept) + below - below**2 / 2), budgets * (1 - below) / kept

        def projected(y):
            levels = (np.cumsum(-np.sort(-y, axis=1), axis=1) - 1) / ranks
            return np.maximum(y - levels.max(axis=1, keepdims=True), 0, out=y)

        x, length = np.tile(budgets / budgets.sum(), (len(v), 1)), 1.0
        height, beta = value(x)
        for step in range(10**9):
            gradient = v * beta
            if step % 20 == 0:
                answer = gradient.max(axis=1) / supplies, x.T * supplies
                if errors(market, *answer)[0] <= tol or time.perf_counter() > end:
                    return answer
            length *= 1.1
            while True:
                trial = projected(x + length * gradient)
                move, (higher, new) = trial - x, value(trial)
                promised = np.vdot(gradient, move) - np.vdot(move, move) / (2 * length)
                if higher >= height + promised - 1e-15 * abs(height):
                    break
                length /= 2
            x, height, beta = trial, higher, new

    return run


FIRST_ORDER = (SCS, proportional_response, projected_gradient)

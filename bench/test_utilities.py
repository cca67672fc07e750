"""Each utility on one market of 200 buyers and 100 goods, against Clarabel's solve time."""

import numpy as np
import peers
import pytest
from convex_models import clarabel
from families import draw

import fishermarket as fm

KINDS = {
    "quasilinear": ("quasilinear", None),
    "Leontief": ("leontief", None),
    "Cobb-Douglas": ("cobb-douglas", None),
    **{f"CES, ρ = {rho}": ("ces", rho) for rho in (-50, -2, 0.5, 0.99)},
}


def tuned_clarabel(market):
    """Clarabel at the loosest tolerance that gives an error of 1e-8, or else at its best."""
    from cvxpy import SolverError

    trials = []
    for tol in peers.TOLERANCES[::2]:
        try:
            answer = clarabel(market, tol)
        except SolverError:
            continue
        (error,) = peers.errors(market, answer.prices, answer.allocation)
        trials.append(peers.Timing("Clarabel", answer.seconds, error, float(error <= 1e-8), tol))
        if error <= 1e-8:
            break
    return min(trials, key=lambda trial: (trial.error, trial.seconds), default=None)


@pytest.mark.parametrize("name", KINDS)
def test_one_market(benchmark, versus, report, name):
    # With these budgets some quasilinear buyers keep money and others do not.
    valuations = draw("uniform", 1, 200, 100)[0][0]
    market = fm.Market(valuations, np.full(200, 0.5), None, *KINDS[name])
    assert benchmark(fm.solve, market).success
    work, timing = f"{name}, 200×100", tuned_clarabel(market)
    if timing is None:
        report(work, "no ratio", "20×", f"ours {benchmark.stats['min']:.3g} s; Clarabel fails")
    else:
        versus(work, [timing], 20)

"""Twenty Netlib programs against Clarabel and HiGHS, each at its default tolerance.

All three get the same standard form, and their objective is checked against the known optimum.
"""

import netlib
import numpy as np
import peers
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import fishermarket as fm

NAMES = (
    *("25fv47", "adlittle", "afiro", "bnl2", "capri", "ceria3d", "cycle", "d2q06c", "degen3"),
    *("dfl001", "fit2p", "gosh", "greenbea", "maros-r7", "nesm", "perold", "pilot", "pilot87"),
    *("stair", "woodw"),
)


def ours(A, b, c):
    sol = fm.solve(fm.WLCP(A, b, np.zeros(c.size), c))
    return sol.status is fm.Status.INFEASIBLE, sol.x


def Clarabel(A, b, c):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    rows = sp.csc_matrix(sp.vstack([A, -sp.eye_array(c.size)])), np.r_[b, 0 * c]
    cones = [clarabel.ZeroConeT(b.size), clarabel.NonnegativeConeT(c.size)]
    result = clarabel.DefaultSolver(sp.csc_matrix((c.size,) * 2), c, *rows, cones, settings).solve()
    return "PrimalInfeasible" in str(result.status), np.array(result.x)


def HiGHS(A, b, c):
    result = linprog(c, A_eq=A, b_eq=b)
    return result.status == 2, np.nan * c if result.x is None else result.x


def timed(solver, program):
    """The error is the objective's, or for an infeasible program 0 if the solver says so."""
    seconds, (infeasible, x) = peers.best_time(lambda: solver(*program[:3]), seconds=0.3)
    if program.optimum is None:
        error = float(not infeasible)
    else:
        error = abs(program.c @ x / program.optimum - 1)
    return peers.Timing(solver.__name__, seconds, error, float(error <= 1e-6))


@pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")
@pytest.mark.parametrize("name", NAMES)
def test_netlib(public_data, report, name):
    program = netlib.load(public_data, name)
    own, *others = (timed(solver, program) for solver in (ours, Clarabel, HiGHS))
    assert own.solved
    ratios = [f"{t.seconds / own.seconds:.1f}× {t.name}" for t in others if t.solved]
    work = "Netlib {}, {:,}×{:,}".format(name, *program.A.shape)
    report(work, ", ".join(ratios), "none", "; ".join(map(str, (own, *others))))

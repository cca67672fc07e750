"""A dense general problem against ECOS and Clarabel, each through its native interface.

Each peer gets the primal and the dual program, and keeps the faster. Building them is not timed.
"""

import numpy as np
import peers
import scipy.sparse as sp
from wlcp_families import error

import fishermarket as fm

#: A run takes many seconds, so the search starts late. At 1e-8 both peers' error is above 1e-6.
TOLERANCES = (1e-10, 1e-11, 1e-12)


def exponential_cones(argument, row):
    """G and h that put h − G(v, t) in the cones tⱼ ≤ log(argument·v)ⱼ. Peers differ in `row`."""
    n = argument.shape[0]
    first, third = (sp.kron(sp.eye(n), np.eye(3)[:, [k]]).tocsr() for k in (0, row))
    G = sp.csc_matrix(-sp.hstack([third @ sp.csr_array(argument), first]))
    G.eliminate_zeros()
    return G, np.tile(np.eye(3)[3 - row], n)


def program(form, A, b, w, row):
    """Costs, equations and cones, and the map from a peer's variables and duals to (x, y)."""
    m, n = A.shape
    if form == "primal":
        equations = sp.csc_matrix(sp.hstack([sp.csr_array(A), sp.csr_array((m, n))])), b
        cones = exponential_cones(sp.eye(n), row)
        return np.r_[np.zeros(n), -w], equations, cones, lambda v, y, z: (v[:n], y)
    equations = sp.csc_matrix((0, m + n)), np.zeros(0)
    cones = exponential_cones(A.T, row)
    return np.r_[b, -w], equations, cones, lambda v, y, z: (z[row::3], v[:m])


def ECOS(form, A, b, w, tol):
    import ecos

    costs, equations, cones, answer = program(form, A, b, w, row=1)
    dims = {"l": 0, "q": [], "e": len(w)}
    settings = {"abstol": tol, "reltol": tol, "feastol": tol, "max_iters": 200, "verbose": False}

    def run():
        result = ecos.solve(costs, *cones, dims, *equations * (form == "primal"), **settings)
        return answer(result["x"], result["y"], result["z"])

    return run


def Clarabel(form, A, b, w, tol):
    import clarabel

    costs, (E, e), (G, h), answer = program(form, A, b, w, row=2)
    data = sp.csc_matrix((len(costs),) * 2), costs, sp.vstack([E, G], format="csc"), np.r_[e, h]
    kinds = [clarabel.ZeroConeT(len(e))] + [clarabel.ExponentialConeT()] * len(w)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def run():
        result = clarabel.DefaultSolver(*data, kinds, settings).solve()
        return answer(np.array(result.x), *np.split(np.array(result.z), [len(e)]))

    return run


def checked(A, b, w, x, y):
    """The error of a peer's x and y, with whichever s suits them better."""
    with np.errstate(all="ignore"):
        return min(error(A, b, w, 0 * w, x, y, s) for s in (y @ A, w / x))


def tuned(peer, A, b, w):
    """`peer` at the loosest tolerance that gives an error of 1e-8, or else at its best."""

    def trial(form, tol):
        seconds, answer = peers.best_time(peer(form, A, b, w, tol))
        reached = checked(A, b, w, *answer)
        name = f"{peer.__name__} ({form})"
        return peers.Timing(name, seconds, reached, float(reached <= 1e-8), tol)

    first = {form: trial(form, TOLERANCES[0]) for form in ("primal", "dual")}
    form = min(first, key=lambda form: first[form].seconds)
    trials = [first[form]]
    for tol in TOLERANCES[1:]:
        if not trials[-1].solved:
            trials.append(trial(form, tol))
    return min([*trials, *first.values()], key=lambda t: (max(t.error, 1e-8), t.seconds))


def test_dense(benchmark, versus):
    drawn = fm.random_wlcps(1, 200, 4000)
    A, b, w = drawn.A[0], drawn.b[0], drawn.w[0]
    sol = benchmark(lambda: fm.solve(fm.WLCP(A, b, w)))
    assert error(A, b, w, 0 * w, sol.x, sol.y, sol.s) <= 1e-8
    timings = [tuned(peer, A, b, w) for peer in (ECOS, Clarabel)]
    versus("general problem, dense 200×4,000", timings, 100)

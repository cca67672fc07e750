"""The full-Newton method: its steps, its starts, its refusals and the theorem."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from wlcp_families import draw, holds, problem_on

import fishermarket as fm
from fishermarket._cli.rerun.problems import problem_1, problem_2, problem_3

quiet = pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")
SMALL = fm.WLCP([[1, 1]], [6], [1, 2])
DIRECTIONS = {
    "kernel": lambda v: (v**-3 - v) / 2,
    "classical": lambda v: 1 / v - v,
    "kernel-as-printed": lambda v: v**-3 - v,
}


@quiet
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_the_steps_and_history_are_those_of_algorithm_1(lib, direction):
    problem, start = problem_1()
    A, w, (x, y, s), t, rows = problem.A, problem.w, start, 1, []
    zeros = np.zeros
    for step in range(7):
        target = t * start[0] * start[2] + (1 - t) * w
        v = np.sqrt(x * s / target)
        rows.append((np.linalg.norm(x * s - w), t, np.linalg.norm(v**-3 - v)))
        if step < 6:
            whole = np.block(
                [
                    [A, zeros((4, 11))],
                    [zeros((7, 7)), A.T, -np.eye(7)],
                    [np.diag(s), zeros((7, 4)), np.diag(x)],
                ]
            )
            d = np.linalg.solve(whole, np.r_[zeros(11), target * v * DIRECTIONS[direction](v)])
            x, y, s, t = x + d[:7], y + d[7:11], s + d[11:], 0.9 * t
    sol = lib.solve(
        problem_on(lib, A, problem.b, w),
        method=fm.FullNewton(0.1, direction),
        start=tuple(map(lib.array, start)),
        max_iter=6,
        history=True,
    )
    assert sol.status is fm.Status.ITERATION_LIMIT
    assert_allclose(np.r_[sol.x, sol.y, sol.s], np.r_[x, y, s], rtol=1e-9)
    history = sol.history
    assert_allclose(np.c_[history.gap, history.t, history.delta], rows, rtol=1e-9, atol=1e-14)
    assert max(history.primal_residual.max(), history.dual_residual.max()) < 1e-10


def test_a_batch_needs_no_start(lib):
    data, (x, _, _) = draw("positive weights", 5, 3, 8)
    sol = lib.solve(problem_on(lib, *data), method=fm.FullNewton(0.4), tol=1e-6)
    assert_allclose(sol.x, x, atol=1e-5)
    assert (np.linalg.norm(sol.x * sol.s - data[2], axis=1) <= 1e-6).all()


@quiet
@pytest.mark.parametrize("family", ["positive weights", "weights over 1e8", "linear program"])
def test_the_start_it_finds_is_strictly_feasible_and_above_w(family):
    (A, b, w, c), _ = draw(family, 20, 4, 9)
    start = fm.solve(fm.WLCP(A, b, w, c), method=fm.FullNewton(), max_iter=0)
    x, y, s = start.x, start.y, start.s
    assert min(x.min(), s.min()) > 0
    assert (x * s >= w).all()
    assert_allclose(np.einsum("kij,kj->ki", A, x), b, atol=1e-5)
    assert_allclose(c + np.einsum("ki,kij->kj", y, A), s, rtol=1e-5, atol=1e-5)


def test_markets_reach_the_default_methods_prices(lib):
    valuations = np.random.default_rng(0).random((4, 6, 5))
    market = lib.market(valuations, np.arange(1, 7))
    eq = lib.solve(market, method=fm.FullNewton(0.3))
    assert_allclose(eq.prices, lib.solve(market).prices, rtol=1e-6)
    assert eq.iterations.min() > 40


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("direction", ["kernel", "classical"])
def test_a_market_with_an_idle_buyer_and_an_unwanted_good(form, direction):
    market = fm.Market(form([[2, 0, 1], [0, 0, 0], [3, 0, 1]]), [5, 1, 8])
    eq = fm.solve(market, method=fm.FullNewton(direction=direction), history=True)
    assert_allclose(eq.prices, [26 / 3, 0, 13 / 3], rtol=1e-6)
    assert_allclose(eq.history.t, 0.9 ** np.arange(eq.iterations + 1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"theta": theta}, "theta must be") for theta in (0, 1, -1, math.nan, "fast", None)),
        ({"direction": "newton"}, "direction must be one of 'kernel', 'classical'"),
    ],
)
def test_bad_settings(keywords, message):
    with pytest.raises(ValueError, match=message):
        fm.FullNewton(**keywords)


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        (([6, 0], [1], [1, 1]), r"x\[1\] is 0, and must be positive"),
        (([3, 3], [-1], [-1, -1]), r"s\[0\] is -1, and must be positive"),
        (([3, 3], [np.nan], [1, 1]), r"y\[0\] is nan"),
        (([3, 4], [1], [1, 1]), r"\(b − Ax\)\[0\] is -1"),
        (([3, 3], [1], [1, 2]), r"\(c \+ Aᵀy − s\)\[1\] is -1"),
    ],
)
def test_a_start_that_is_not_strictly_feasible_is_refused(lib, start, reason):
    problem = problem_on(lib, SMALL.A, SMALL.b, SMALL.w)
    with pytest.raises(ValueError, match=f"not strictly feasible: {reason}"):
        lib.solve(problem, method=fm.FullNewton(), start=tuple(map(lib.array, start)))


def test_in_a_batch_a_bad_start_spoils_only_its_member():
    problem, start = fm.WLCP([[1, 1]], [[6], [7]], [1, 2]), ([3, 3], [1], [1, 1])
    with pytest.warns(fm.SolveWarning, match="no strictly feasible start"):
        sol = fm.solve(problem, method=fm.FullNewton(0.5), start=start)
    assert sol.status.tolist() == [fm.Status.SOLVED, fm.Status.INVALID_INPUT]


def test_a_problem_with_no_interior_is_sent_to_the_default_method():
    problem = fm.WLCP([[1, 1, 0], [0, 0, 1]], [6, 0], [1, 2, 0])
    with pytest.raises(ValueError, match="found none for this problem: use the default method"):
        fm.solve(problem, method=fm.FullNewton())
    assert_allclose(fm.solve(problem).x, [2, 4, 0], atol=1e-7)


def test_other_utilities_are_refused():
    with pytest.raises(ValueError, match="for linear markets and WLCPs, not leontief"):
        fm.solve(fm.Market([[1, 2]], utility="leontief"), method=fm.FullNewton())


@quiet
def test_one_batch_gives_four_statuses(lib):
    A = np.array([[[1, 1]], [[1, 1]], [[1, -1]], [[1, np.nan]]])
    data = A, np.array([[6], [-1], [0], [1]]), np.tile([1, 2], (4, 1)), np.zeros((4, 2))
    sol = lib.solve(problem_on(lib, *data), method=fm.FullNewton(0.7))
    names = [fm.Status(status).name for status in sol.status]
    assert names == ["SOLVED", "INFEASIBLE", "UNBOUNDED", "INVALID_INPUT"]
    assert all(holds(sol, data, k) for k in range(3))


def test_a_step_out_of_the_orthant_ends_only_that_member(lib):
    # The first weights lie along x⁰s⁰, so their path is straight. The second's turns sharply.
    problem = problem_on(lib, [[1, 1]], [6], [[0.05, 0.25], [50, 1e-3]])
    start = tuple(map(lib.array, ([1, 5], [1], [1, 1])))
    with pytest.warns(fm.SolveWarning, match="left the positive orthant; lower theta"):
        sol = lib.solve(problem, method=fm.FullNewton(0.9), start=start)
    assert sol.status.tolist() == [fm.Status.SOLVED, fm.Status.NUMERICAL_FAILURE]
    assert min(sol.x.min(), sol.s.min()) > 0
    assert sol.error[1] > 1


def test_lowering_theta_is_the_cure():
    problem, start = fm.WLCP([[1, 1]], [6], [50, 1e-3]), ([1, 5], [1], [1, 1])
    assert fm.solve(problem, method=fm.FullNewton(0.02), start=start, tol=1e-3).success


@quiet
def test_max_iter_is_honoured_after_t_has_vanished():
    method = fm.FullNewton(0.5)
    problem, start = problem_1()
    assert fm.solve(problem, method=method, start=start, tol=1e-30, max_iter=200).iterations == 200


@pytest.mark.parametrize("case", [problem_2(), problem_3(6)], ids=["Problem 2", "Problem 3"])
def test_theory_follows_theorem_3_9(case):
    problem, start = case
    sol = fm.solve(problem, method=fm.FullNewton("theory"), start=start, tol=1e-4, history=True)
    products, t = start[0] * start[2], sol.history.t
    beta, gamma = np.linalg.norm(products - problem.w), problem.w.min()
    delta = 2 * t / 3
    root = np.sqrt(1 / (1 + delta) ** 2 - delta**2 / 4)
    phi = (1 / root + 1 / root**3) * (1 + math.sqrt(2) / delta)
    varphi = np.sqrt(1 / (1 - delta) ** 2 + delta**2 / 4)
    theta = (27 * math.sqrt(2) - t * phi) * gamma / (27 * math.sqrt(2) * (varphi * beta + gamma))
    assert_allclose(1 - t[1:] / t[:-1], theta[:-1], rtol=1e-9)

    bound = (116 * beta + 39 * gamma) / (6 * gamma) * math.log((products.max() / 2 + beta) / 1e-4)
    assert fm.FullNewton.iteration_bound(problem, start, 1e-4) == math.ceil(bound + 1)
    assert sol.success
    assert sol.iterations <= bound


def test_theory_on_a_batch(lib):
    problem = problem_on(lib, [[1, 1]], [6], [[1, 2], [2, 2]])
    sol = lib.solve(problem, method=fm.FullNewton("theory"), tol=1e-3)
    bounds = fm.FullNewton.iteration_bound(problem, tol=1e-3)
    assert_allclose(sol.x, [[2, 4], [3, 3]], atol=1e-2)
    assert all(sol.iterations[k] <= float(bounds[k]) for k in range(2))


def test_the_bound_is_nan_for_a_member_with_no_start():
    bounds = fm.FullNewton.iteration_bound(fm.WLCP([[1, 1]], [[6], [-1], [np.nan]], [1, 2]))
    assert_array_equal(np.isnan(bounds), [False, True, True])


def test_theory_is_refused_where_a_weight_is_zero():
    market = fm.Market([[2, 1], [3, 1]])
    for problem in (market, market.to_wlcp()):
        with pytest.raises(ValueError, match="proportional to min w, which is 0"):
            fm.solve(problem, method=fm.FullNewton("theory"))
        with pytest.raises(ValueError, match=r"Theorem 3\.9 .* min w"):
            fm.FullNewton.iteration_bound(problem)


def test_theory_is_refused_for_a_start_below_w():
    with pytest.raises(ValueError, match=r"needs a start with x\*s ≥ w, but .*\[1\] is -1"):
        fm.solve(SMALL, method=fm.FullNewton("theory"), start=([5, 1], [1], [1, 1]))

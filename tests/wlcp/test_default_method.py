"""The default method, against planted answers, closed forms and a linear programming solver."""

import numpy as np
import pytest
import wlcp_families as families
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from wlcp_families import draw, holds, problem_on

import fishermarket as fm

quiet = pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")


def mixed(names, count, m, n, **keywords):
    drawn = [draw(name, count, m, n, **keywords)[0] for name in names]
    return [np.concatenate(parts) for parts in zip(*drawn, strict=True)]


@pytest.mark.parametrize("family", ["positive weights", "some zero weights"])
def test_planted_solutions_are_recovered(lib, family):
    data, (x, y, s) = draw(family, 40, 5, 20)
    sol = lib.solve(problem_on(lib, *data), tol=1e-11)
    # Zero weights can leave x or y undetermined, or nearly so. The Jacobian's condition tells.
    jacobians = [
        np.block([[A, np.zeros((5, 5))], [np.diag(sk), xk[:, None] * A.T]])
        for A, xk, sk in zip(data[0], x, s, strict=True)
    ]
    allowed = np.maximum(1e-13 * np.linalg.cond(jacobians), 1e-6)
    assert np.count_nonzero(allowed == 1e-6) >= 10
    assert (abs(np.c_[sol.x - x, sol.y - y, sol.s - s]).max(axis=1) <= allowed).all()
    assert_allclose(sol.x[data[2] > 0], x[data[2] > 0], rtol=1e-6)


@quiet
def test_every_family_in_one_batch_on_every_library(lib):
    data = mixed(families.FAMILIES, 1, 4, 9, spread=4)
    sol = lib.solve(problem_on(lib, *data))
    assert sol.status.tolist() == [families.expected(name) for name in families.FAMILIES]
    assert all(holds(sol, data, k) for k in range(len(sol.status)))


@quiet
@pytest.mark.parametrize("family", families.FAMILIES)
def test_each_family_at_several_shapes_and_scales(family):
    for count, m, n, spread in ((60, 3, 8, 0), (20, 10, 6, 8), (3, 30, 70, 8)):
        data, _ = draw(family, count, m, n, spread=spread)
        sol = fm.solve(fm.WLCP(*data))
        assert_array_equal(sol.status, families.expected(family))
        assert all(holds(sol, data, k) for k in range(count))


def test_one_batch_gives_four_statuses(lib):
    A = [[[1, 1]], [[1, 1]], [[1, -1]], [[1, np.nan]]]
    data = np.array(A), np.array([[6], [-1], [0], [1]]), np.tile([1, 2], (4, 1)), np.zeros((4, 2))
    with pytest.warns(fm.SolveWarning, match="3 of 4 not solved") as caught:
        sol = lib.solve(problem_on(lib, *data))
    assert len(caught) == 1
    names = [fm.Status(status).name for status in sol.status]
    assert names == ["SOLVED", "INFEASIBLE", "UNBOUNDED", "INVALID_INPUT"]
    assert sol.success.tolist() == [True, False, False, False]
    assert_allclose(sol.x[0], [2, 4])
    assert all(holds(sol, data, k) for k in range(3))
    assert np.isnan(sol.x[1:]).all()
    assert np.isnan(sol.certificate[[0, 3]]).all()


@pytest.mark.parametrize(
    ("A", "b", "w", "c", "status", "length"),
    [
        ([[1, 1, 1], [1, 1, 1]], [1, 2], [1, 1, 1], [0, 0, 0], "INFEASIBLE", 2),
        # x = (0, 1, 0) is feasible, but no feasible x has x[0] > 0.
        ([[1, 1, 0], [0, 1, -1]], [1, 1], [1, 1, 0], [0, 0, 1], "INFEASIBLE", 2),
        ([[1, -1, 0]], [1], [0, 0, 0], [0, -1, 1], "UNBOUNDED", 3),
        # The cost is level along the ray, and the logarithm grows.
        ([[1, -1, 0]], [1], [1, 0, 1], [1, -1, 1], "UNBOUNDED", 3),
    ],
)
def test_one_problem_without_a_solution(lib, A, b, w, c, status, length):
    with pytest.warns(fm.SolveWarning, match=f"{status}.*certificate"):
        sol = lib.solve(problem_on(lib, A, b, w, c))
    assert sol.status is fm.Status[status]
    assert sol.certificate.shape == (length,)
    assert holds(sol, (A, b, w, c))


def test_the_tests_own_check_rejects_false_certificates():
    data = np.array([[1.0, 1]]), np.array([6.0]), np.ones(2), np.zeros(2)
    for vector in ([1, 1], [-1, 1], [0, 0], [np.nan, np.nan]):
        for status in (fm.Status.INFEASIBLE, fm.Status.UNBOUNDED):
            assert not families.proves(status, np.array(vector, float), *data)


@pytest.mark.parametrize("family", ["linear program", "degenerate", "dependent rows"])
def test_zero_weights_agree_with_linprog(lib, family):
    (A, b, w, c), _ = draw(family, 8, 6, 15)
    sol = lib.solve(problem_on(lib, A, b, 0 * w, c))
    best = [linprog(c[k], A_eq=A[k], b_eq=b[k]).fun for k in range(8)]
    assert_allclose((c * sol.x).sum(axis=1), best, rtol=1e-6, atol=1e-5)
    assert_allclose(-(b * sol.y).sum(axis=1), best, rtol=1e-6, atol=1e-5)


def test_an_assignment_problem_full_of_ties():
    A = np.vstack([np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))])
    b, c = np.ones(24), np.random.default_rng(0).integers(1, 6, 144)
    sol = fm.solve(fm.WLCP(A, b, 0 * c, c))
    assert c @ sol.x == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-7)


def test_the_klee_minty_cube():
    i = np.arange(15)
    A = np.c_[np.eye(15) + np.tril(2.0 ** (i[:, None] - i + 1), -1), np.eye(15)]
    c = np.r_[-(2.0 ** i[::-1]), np.zeros(15)]
    sol = fm.solve(fm.WLCP(A, 5.0 ** (i + 1), 0 * c, c))
    assert c @ sol.x == pytest.approx(-(5.0**15), rel=1e-7)


def test_nearly_dependent_rows(lib):
    rng = np.random.default_rng(0)
    A = np.vander(np.linspace(0, 1, 50), 12).T
    data = A, A @ rng.random(50), rng.random(50), np.zeros(50)
    sol = lib.solve(problem_on(lib, *data))
    assert sol.success
    assert holds(sol, data)


@pytest.mark.parametrize(("b", "w"), [(1e120, 1), (1e-120, 1), (1, 1e-200), (1, 1e200)])
def test_extreme_units(b, w):
    sol = fm.solve(fm.WLCP([[1, 1]], [3 * b], [w, 2 * w]))
    assert_allclose(sol.x, [b, 2 * b])
    assert sol.certificate is None


def test_a_tiny_weight_is_not_lost_beside_a_large_one():
    assert_allclose(fm.solve(fm.WLCP([[1, 1]], [1], [1e-30, 1])).x, [1e-30, 1])


def test_the_reported_error_covers_the_residuals_beside_their_terms():
    data = mixed(families.SOLVABLE, 2, 4, 9)
    sol = fm.solve(fm.WLCP(*data), tol=1e-3)
    errors = [families.error(*member) for member in zip(*data, sol.x, sol.y, sol.s, strict=True)]
    assert (np.array(errors) <= 1.0001 * sol.error + 1e-14).all()
    assert (sol.error <= 1e-3).all()


@pytest.mark.parametrize(
    ("options", "status"),
    [({"max_iter": 2}, "ITERATION_LIMIT"), ({"tol": 1e-30}, "NUMERICAL_FAILURE")],
)
def test_an_unfinished_solve_says_so(options, status):
    with pytest.warns(fm.SolveWarning, match=status):
        sol = fm.solve(fm.random_wlcps(3, 5, 12), **options)
    assert_array_equal(sol.status, fm.Status[status])
    assert np.isfinite(sol.error).all()
    assert (sol.iterations <= options.get("max_iter", 500)).all()


def test_an_earlier_result_saves_steps(lib):
    drawn = fm.random_wlcps(10, 6, 20)
    problem = problem_on(lib, drawn.A, drawn.b, drawn.w)
    earlier = fm.solve(problem, backend=lib.backend)
    assert_array_equal(lib.solve(problem, start=earlier).iterations, 0)
    nearby = problem_on(lib, drawn.A, drawn.b, drawn.w * np.linspace(1, 1.001, 20))
    cold, warm = lib.solve(nearby), lib.solve(nearby, start=(earlier.x, earlier.y, earlier.s))
    assert (warm.iterations < cold.iterations).all()
    assert_allclose(warm.x, cold.x, rtol=1e-6)


@pytest.mark.parametrize("value", [0, -1, 1e-200, 1e200, np.nan, np.inf])
def test_a_poor_start_costs_only_time(value):
    data, (x, _, _) = draw("positive weights", 4, 4, 9)
    start = np.full(9, value), np.full(4, value), np.full(9, value)
    assert_allclose(fm.solve(fm.WLCP(*data), start=start).x, x, rtol=1e-5)


def test_history_ends_at_the_returned_point(lib):
    (A, b, w, c), _ = draw("positive weights", 1, 4, 9)
    A, b, w, c = A[0], b[0], w[0], c[0]
    sol = lib.solve(problem_on(lib, A, b, w, c), history=True, tol=1e-3)
    history = sol.history
    assert history.t is history.delta is None
    assert history.gap.shape == (sol.iterations + 1,)
    last = history.gap[-1], history.primal_residual[-1], history.dual_residual[-1]
    residuals = sol.x * sol.s - w, A @ sol.x - b, c + sol.y @ A - sol.s
    assert_allclose(last, [np.linalg.norm(r) for r in residuals], rtol=1e-6, atol=1e-12)


@quiet
def test_history_covers_every_attempt(lib):
    # The first start is good, the second is given up, and the third problem has no solution.
    problem = problem_on(lib, [[1, 1]], [[6], [6], [-1]], [1, 2])
    start = [[3, 3], [1e150, 3], [3, 3]], [1], [1, 1]
    sol = lib.solve(problem, start=tuple(map(lib.array, start)), history=True)
    gap, steps = sol.history.gap, sol.iterations
    assert gap.shape == (3, steps.max() + 1)
    assert steps[1] > 30
    for k in (0, 1):
        assert_array_equal(np.isfinite(gap[k]), np.arange(gap.shape[1]) <= steps[k])
        assert gap[k, 0] > 0.1
        assert gap[k, steps[k]] < 1e-7
    assert np.isfinite(gap[2, 0])
    assert np.isnan(gap[2, steps[2]])

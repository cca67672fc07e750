"""What must hold for any general problem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from wlcp_families import draw, holds, status_by_linprog

import fishermarket as fm

seeds, rows, columns = st.integers(0, 2**32 - 1), st.integers(2, 6), st.integers(3, 12)


@st.composite
def small_integer_problems(pick):
    m, n = pick(st.integers(1, 4)), pick(st.integers(1, 6))

    def integers(shape, low, high):
        return 1.0 * pick(arrays(int, shape, elements=st.integers(low, high)))

    A = integers((m, n), -2, 2)
    b = A @ integers(n, 0, 2) if pick(st.booleans()) else integers(m, -2, 2)
    return A, b, integers(n, 0, 2), integers(n, -1, 3)


@pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")
@settings(max_examples=100)
@given(small_integer_problems())
def test_every_problem_is_solved_or_proved_to_have_no_solution(data):
    sol = fm.solve(fm.WLCP(*data))
    assert sol.status is status_by_linprog(*data)
    assert holds(sol, data)


@given(seeds, rows, columns, st.integers(0, 12))
def test_units_do_not_matter(seed, m, n, spread):
    data, (x, _, s) = draw("positive weights", 3, m, n, seed, spread)
    sol = fm.solve(fm.WLCP(*data))
    assert_allclose(np.r_[sol.x, sol.s], np.r_[x, s], rtol=1e-4)


@given(seeds, rows, columns)
def test_implied_rows_and_the_order_of_columns_do_not_matter(seed, m, n):
    (A, b, w, c), (x, _, _) = draw("positive weights", 3, m, n, seed)
    rng = np.random.default_rng(seed)
    mix, order = np.r_[np.eye(m), rng.integers(-2, 3, (3, m)), np.zeros((1, m))], rng.permutation(n)
    sol = fm.solve(fm.WLCP((mix @ A)[..., order], b @ mix.T, w[:, order], c[:, order]))
    assert_allclose(sol.x, x[:, order], rtol=1e-4)


@settings(max_examples=10)
@given(seeds, rows, columns, st.sampled_from(["kernel", "classical"]))
def test_the_two_methods_agree(seed, m, n, direction):
    problems = fm.random_wlcps(3, m, n, seed)
    full = fm.solve(problems, method=fm.FullNewton(0.3, direction))
    assert_allclose(full.x, fm.solve(problems).x, atol=1e-5)

"""Describing general problems: bad input, batches, markets, memory and Ctrl-C."""

import _thread
import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from wlcp_families import problem_on

import fishermarket as fm
from fishermarket._ipm.control import Monitor

GOOD = {"A": [[1, 1]], "b": [6], "w": [1, 2]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 1]}, r"A must have the shape \(..., m, n\)"),
        ({"A": np.zeros((0, 2)), "b": []}, r"at least one row and one column, not \(0, 2\)"),
        ({"A": [[1, 1], [1]]}, "A must be a rectangular array"),
        ({"A": [[1, 1j]]}, "A must hold real numbers"),
        ({"b": [6, 6]}, r"b must be .* \(..., 1\), an entry for each row"),
        ({"w": 1}, r"w must be .* \(..., 2\), an entry for each column"),
        ({"c": sp.csr_array([[1, 2]])}, "c must be a dense array"),
        ({"b": np.ones((3, 1)), "w": np.ones((4, 2))}, "do not broadcast"),
        ({"A": [[1, np.nan]]}, r"A\[0, 1\] is nan"),
        ({"A": sp.csr_array([[0, np.inf]])}, r"A\[0, 1\] is inf"),
        ({"b": [-np.inf]}, r"b\[0\] is -inf"),
        ({"w": [1, -2]}, r"w\[1\] is -2.0: w must be finite and not negative"),
        ({"c": [np.nan, 0]}, r"c\[0\] is nan"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fm.WLCP(**GOOD | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": True}, "not for a WLCP"),
        ({"start": [3, 3]}, r"the three arrays \(x, y, s\)"),
        ({"start": ([3, 3], [1, 1], [1, 1])}, "start's y must be"),
        ({"start": (np.ones((5, 2)), [1], [1, 1])}, r"start's x has the shape \(5, 2\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fm.solve(fm.WLCP(**GOOD), **options)


def test_a_bad_value_in_any_array_spoils_only_its_member(lib):
    A, b, w, c = (
        np.ones((5, 1, 2)),
        np.full((5, 1), 6.0),
        np.tile([1.0, 2], (5, 1)),
        np.ones((5, 2)),
    )
    A[1, 0, 0], b[2, 0], w[3, 1], c[4, 0] = np.inf, np.nan, -1, np.nan
    with pytest.warns(fm.SolveWarning, match="4 INVALID_INPUT"):
        sol = lib.solve(problem_on(lib, A, b, w, c))
    assert sol.status.tolist() == [0, 1, 1, 1, 1]
    assert_allclose(sol.x[0], [2, 4])


def test_leading_dimensions_broadcast(lib):
    b, w = np.arange(1.0, 4).reshape(3, 1, 1), np.random.default_rng(0).random((4, 5))
    sol = lib.solve(problem_on(lib, np.ones((1, 5)), b, w))
    assert sol.status.shape == (3, 4)
    assert_allclose(sol.x, b * w / w.sum(axis=1, keepdims=True))


def test_a_batch_equals_its_single_solves():
    batch = fm.random_wlcps(5000, 4, 9)
    together = fm.solve(batch, threads=2)
    for k in (0, 2499, 4999):
        alone = fm.solve(fm.WLCP(batch.A[k], batch.b[k], batch.w[k]))
        assert alone.iterations == together.iterations[k]
        assert_allclose(alone.x, together.x[k], rtol=1e-9)


def test_an_empty_batch():
    assert fm.solve(fm.random_wlcps(0, 2, 3)).x.shape == (0, 3)


@pytest.mark.parametrize("method", [None, fm.FullNewton(0.5)])
def test_narrow_and_read_only_input(method):
    arrays = np.ones((1, 2), np.int8), np.array([6], np.float32), np.array([1.0, 2])
    for a in arrays:
        a.flags.writeable = False
    sol = fm.solve(fm.WLCP(*arrays), method=method)
    assert sol.x.dtype == np.float64
    assert_allclose(sol.x, [2, 4])


def test_a_shared_matrix_is_not_copied_for_each_member():
    rng = np.random.default_rng(0)
    A, count = rng.random((60, 400)), 300
    problem = fm.WLCP(A, rng.random((count, 400)) @ A.T, np.ones(400))
    assert problem.A is A
    fm.solve(fm.random_wlcps(100, 30, 40))  # The first solve imports modules.
    tracemalloc.start()
    try:
        sol = fm.solve(problem, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sol.success.all()
    assert peak < count * A.nbytes / 4


def test_random_problems_are_seeded_and_solvable():
    short, long = fm.random_wlcps(3, 4, 9, seed=5), fm.random_wlcps(200, 4, 9, seed=5)
    for name in "Abw":
        assert_array_equal(getattr(short, name), getattr(long, name)[:3])
    assert not np.array_equal(short.A, fm.random_wlcps(3, 4, 9, seed=6).A)
    assert fm.solve(long).success.all()
    assert fm.solve(fm.random_wlcps(50, 9, 4)).success.all()
    with pytest.raises(ValueError, match="m must be a whole number, at least 1"):
        fm.random_wlcps(3, 0, 9)


def test_to_wlcp_is_the_papers_matrix():
    problem = fm.Market([[2, 1], [3, 4]], budgets=[5, 8], supplies=[1, 7]).to_wlcp()
    A = [[0, 0, 1, 0, 1, 0], [0, 0, 0, 1, 0, 1], [1, 0, -2, -1, 0, 0], [0, 1, 0, 0, -3, -4]]
    assert_array_equal(problem.A, A)
    assert_array_equal(problem.b, [1, 7, 0, 0])
    assert_array_equal(problem.w, [5, 8, 0, 0, 0, 0])
    assert_array_equal(problem.c, 0)


def test_to_wlcp_gives_the_markets_equilibrium(lib):
    rng = np.random.default_rng(0)
    data = rng.random((6, 4, 3)), 0.5 + rng.random((6, 4)), 0.5 + rng.random(3)
    sol = lib.solve(lib.market(*data).to_wlcp(), tol=1e-10)
    report = fm.verify(fm.Market(*data), sol.y[:, :3], sol.x[:, 4:].reshape(6, 4, 3))
    assert report.error.max() < 1e-8


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_to_wlcp_with_an_idle_buyer_and_an_unwanted_good(form):
    problem = fm.Market(form([[2, 0, 1], [0, 0, 0], [3, 0, 1]]), [5, 1, 8]).to_wlcp()
    assert sp.issparse(problem.A) == (form is sp.csr_array)
    assert_allclose(fm.solve(problem).y[:3], [26 / 3, 0, 13 / 3], atol=1e-6)


def test_to_wlcp_is_only_for_linear_markets():
    with pytest.raises(ValueError, match="for linear markets, not leontief"):
        fm.Market([[1, 2]], utility="leontief").to_wlcp()


def ones(*shape):
    return np.broadcast_to(1.0, shape)


@pytest.mark.parametrize(
    "job",
    [
        lambda: fm.solve(fm.WLCP(ones(10**6, 10**6), ones(10**6), ones(10**6))),
        lambda: fm.solve(fm.WLCP(ones(2, 3), ones(10**12, 2), ones(3))),
        lambda: fm.random_wlcps(10**10, 100, 100),
        lambda: fm.Market(ones(50, 100_000)).to_wlcp(),
    ],
)
def test_a_job_too_large_for_memory_is_refused_with_its_size(job):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        job()


@pytest.mark.parametrize(
    ("b", "method", "step"),
    [(6, None, 2), (-1, None, 17), (6, fm.FullNewton(), 2), (6, fm.FullNewton(), 50)],
    ids=["solving", "seeking a certificate", "seeking a start", "full steps"],
)
def test_ctrl_c_is_noticed_between_iterations(monkeypatch, b, method, step):
    ticks, tick = itertools.count(1), Monitor.tick

    def press(monitor):
        if next(ticks) == step:
            _thread.interrupt_main()
        tick(monitor)

    monkeypatch.setattr(Monitor, "tick", press)
    with pytest.raises(KeyboardInterrupt):
        fm.solve(fm.WLCP([[1, 1]], [b], [1, 2]), method=method)
    assert next(ticks) == step + 1

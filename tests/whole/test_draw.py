"""The lottery keeps its promises in every draw, and its mean is the equilibrium."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from whole_references import assert_guarantees, dense, values

import fishermarket as fm
from fishermarket._whole.lottery.circulation import round_chances
from fishermarket._whole.lottery.shares import ONE, Chances, split
from fishermarket._whole.units import Units


def courses(kind, n=9, m=7, seed=0, **limits):
    rng = np.random.default_rng(seed)
    v = np.ones((n, m)) if kind == "all alike" else values(kind, rng, n, m)
    return fm.Market(v, rng.integers(1, 4, n), rng.integers(1, n // 2 + 2, m), **limits)


def assert_mean(eq, allocation):
    x, drawn = dense(eq.allocation), dense(allocation)
    spread = np.sqrt((x % 1) * (1 - x % 1) / len(drawn))
    assert (abs(drawn.mean(0) - x) <= 5 * spread + 2 / len(drawn)).all()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "market",
    [
        courses("uniform"),
        courses("integers", max_each=1, max_total=3),
        courses("identical", 5, 4, max_each=2),
        courses("all alike", 4, 5, max_total=2),
    ],
    ids=["free", "ratings", "identical", "all alike"],
)
def test_ten_thousand_draws(market, exact):
    eq = fm.solve(market, exact=exact)
    draws = fm.draw(market, eq, seed=1, count=10_000)
    assert draws.allocation.shape == (10_000, *market.valuations.shape)
    assert_guarantees(market, eq, draws.allocation)
    assert_mean(eq, draws.allocation)
    assert_allclose(draws.utilities, (draws.allocation * market.valuations).sum(2))


@given(
    st.sampled_from(["integers", "uniform", "identical", "all alike", "near ties"]),
    st.integers(1, 40),
    st.integers(1, 30),
    st.sampled_from([None, 1, 2]),
    st.sampled_from([None, 1, 4]),
    st.booleans(),
)
def test_any_market(kind, n, m, each, total, exact):
    market = courses(kind, n, m, max_each=each, max_total=total)
    eq = fm.solve(market, exact=exact)
    assert_guarantees(market, eq, fm.draw(market, eq, seed=n, count=20).allocation)


def test_nested_sets_keep_the_good_and_the_poor_together():
    """Without them, one buyer could get all ten of the valuable goods."""
    market = fm.Market([[100] * 10 + [1] * 10] * 2)
    assert (fm.draw(market, fm.solve(market), seed=0, count=200).utilities == 505).all()


@pytest.mark.parametrize("max_total", [None, 1])
def test_totals_that_are_a_rounding_error_from_whole(max_total):
    market = fm.Market(np.ones((8, 2)), supplies=[2, 6], max_total=max_total)
    errors = 9e-7 * np.resize([1, -1], (8, 1))
    shares = split(Units.of(market, "test"), [0.25, 0.75] * (1 + errors))
    assert (shares.buyer_range == 1).all()
    assert (shares.good_range == market.supplies).all()


def test_the_rounding_absorbs_errors_below_one_unit():
    """Errors this large would show in nearly every other draw, were they left to chance."""
    rng = np.random.default_rng(0)
    buyer, good = np.divmod(np.arange(36), 6)
    ones = np.ones((2, 6), int)
    for _ in range(40):
        chance = (ONE * rng.uniform(0.14, 0.19, 36)).astype(np.int64)
        won = round_chances(Chances(buyer, good, -good, chance), ones, ones, rng).reshape(6, 6)
        assert (won.sum(0) == 1).all()
        assert (won.sum(1) == 1).all()


def test_a_loose_tolerance_never_breaks_a_limit():
    market = courses("integers", 60, 20, max_each=1, max_total=3)
    drawn = fm.draw(market, fm.solve(market, tol=0.05), seed=0, count=100).allocation
    assert drawn.max() == 1
    assert drawn.sum(2).max() == 3
    assert (drawn.sum(1) <= market.supplies).all()


def test_many_tiny_shares_are_not_dust():
    budgets = np.append(1.0, np.full(200_000, 1e-6))
    market = fm.Market(np.ones((len(budgets), 1)), budgets)
    shares = split(Units.of(market, "test"), budgets[:, None] / budgets.sum())
    assert_allclose(shares.chances.chance / ONE, budgets / 1.2, rtol=1e-3)
    assert (shares.buyer_range.T == [0, 1]).all()


def test_many_copies():
    market = fm.Market([[3, 1], [2, 2], [1, 5]], [1, 2, 4], [1e9, 1e9 + 1])
    eq = fm.solve(market, exact=True)
    assert_guarantees(market, eq, fm.draw(market, eq, seed=0, count=50).allocation)


@pytest.mark.parametrize("exact", [False, True])
def test_sparse(exact):
    rng = np.random.default_rng(0)
    v = sparse.csr_array(rng.integers(1, 4, (30, 12)) * (rng.random((30, 12)) < 0.3))
    market = fm.Market(v, supplies=np.full(12, 4), max_each=(v > 1) * 1, max_total=2)
    eq = fm.solve(market, exact=exact)
    one, many = fm.draw(market, eq, seed=0), fm.draw(market, eq, seed=0, count=1000)
    assert one.allocation.format == "csr"
    assert sparse.issparse(many.allocation)
    assert_guarantees(market, eq, one.allocation)
    assert_guarantees(market, eq, many.allocation)
    assert_mean(eq, many.allocation)


def test_a_sparse_market_is_never_made_dense():
    n = 100_000
    market = fm.Market(sparse.kron(sparse.eye_array(n), np.ones((2, 1)), format="csr"))
    drawn = fm.draw(market, fm.solve(market), seed=0)
    assert (drawn.allocation.sum(0) == 1).all()
    assert not len(drawn.envy)


def test_every_array_library(lib):
    market = lib.market(np.array([[1.0, 2], [1, 2], [2, 1]]), np.ones(3), np.ones(2))
    for whole in (fm.draw(market, fm.solve(market), seed=0), fm.divide(market)):
        assert_array_equal(whole.allocation.sum(0), [1, 1])


def test_seeds():
    market = courses("all alike", 30, 30)
    eq = fm.solve(market)
    first, second = fm.draw(market, eq), fm.draw(market, eq)
    assert not np.array_equal(first.allocation, second.allocation)
    assert_array_equal(fm.draw(market, eq, seed=first.seed).allocation, first.allocation)
    assert f"seed {first.seed}" in first.message


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"seed": -1}, "seed must be a whole number, 0 or more"),
        ({"seed": 1.5}, "seed must be"),
        ({"count": 0}, "count must be a whole number, 1 or more"),
    ],
)
def test_wrong_options(options, complaint):
    market = fm.Market([[1, 2]])
    with pytest.raises(ValueError, match=complaint):
        fm.draw(market, fm.solve(market), **options)


def test_wrong_equilibria():
    market = fm.Market([[2, 1], [3, 1]], [5, 8])
    with pytest.raises(ValueError, match="not an equilibrium of this market"):
        fm.draw(market, fm.solve(fm.Market([[2, 1], [3, 1]])))
    with pytest.raises(ValueError, match="not a batch"):
        fm.draw(market, fm.solve(fm.random_markets(3, 2, 2)))
    with pytest.raises(TypeError, match="the result of solve"):
        fm.draw(market, np.eye(2))
    with pytest.warns(fm.SolveWarning):
        unsolved = fm.solve(market, max_iter=1)
    with pytest.raises(ValueError, match="no equilibrium to draw from"):
        fm.draw(market, unsolved)
    with pytest.raises(MemoryError, match="lower count"):
        fm.draw(market, fm.solve(market), count=10**15)

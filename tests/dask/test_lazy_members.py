"""Members of a lazy result stay lazy, and cost only their own blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fishermarket as fm

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

BUDGETS = np.arange(1.0, 49).reshape(6, 4, 2)


@pytest.fixture
def loaded():
    return []


@pytest.fixture
def market(loaded):
    """Each buyer wants only one good, so the prices are the budgets."""

    def load(block):
        loaded.append(block)
        return block

    budgets = da.from_array(BUDGETS, (2, 2, 2)).map_blocks(load, meta=np.empty((0, 0, 0)))
    return fm.Market(np.eye(2), budgets, goods=["x", "y"])


@pytest.mark.parametrize(
    ("key", "blocks"),
    [
        ((3, 1), 1),
        (-1, 2),
        (np.s_[1:3, :2], 2),
        (np.s_[::-1], 6),
        (np.s_[None, 0], 2),
        (([0, 5], [0, 3]), 2),
        (np.s_[1:3, [[0], [1]]], 2),
        (BUDGETS[..., 0] < 4, 1),
        (np.s_[:0], 2),
        ([], 2),
    ],
)
def test_only_the_blocks_needed_are_solved(market, loaded, key, blocks):
    part = fm.solve(market)[key]
    assert not loaded
    assert part.prices.shape == BUDGETS[key].shape
    eq = part.compute()
    assert len(loaded) <= blocks
    assert (type(eq), eq.goods) == (fm.Equilibrium, ("x", "y"))
    assert eq.message.startswith("solved")
    for prices in (eq.prices, part.prices.compute(), fm.solve(market[key]).compute().prices):
        assert_allclose(prices, BUDGETS[key], rtol=1e-7)


def test_a_member_is_a_single_result(market):
    lazy = fm.solve(market, backend="numpy")
    assert (len(lazy), bool(lazy)) == (6, True)
    one = lazy[2:].persist()[1][0]
    (eq,) = dask.compute(one)
    assert (eq.status, eq.success, eq.backend) == (fm.Status.SOLVED, True, "numpy")
    assert_allclose(one.to_frame().price, BUDGETS[3, 0], rtol=1e-7)
    with pytest.raises(TypeError, match="not a batch"):
        len(one)


def test_only_the_picked_failures_warn():
    lazy = fm.solve(fm.WLCP([[1, 1]], da.from_array([[6], [-1], [3]], (2, 1)), [1, 2]))
    assert lazy[0].compute().certificate is None
    assert_allclose(lazy[::2].x.compute(), [[2, 4], [1, 2]], rtol=1e-7)
    with pytest.warns(fm.SolveWarning, match="INFEASIBLE"):
        assert lazy[1].compute().certificate.shape == (1,)
    with pytest.warns(fm.SolveWarning):
        assert lazy[~lazy.success].compute().status.tolist() == [fm.Status.INFEASIBLE]

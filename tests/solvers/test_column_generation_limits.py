"""Column generation for large markets with limits."""

import large_families
import numpy as np
import pytest
import scipy.sparse as sp
from convex_models import clarabel
from families import FAMILIES, draw, draw_limits
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._linalg import support_graph
from fishermarket._solvers.column_generation import strategy
from fishermarket._solvers.column_generation.logistic import cooling

KINDS = {
    "seats": ("linear", ["max_each", "max_total"]),
    "cap": ("linear", ["max_utility"]),
    "reserves": ("linear", ["reserves"]),
    "all four": ("linear", ["max_each", "max_total", "max_utility", "reserves"]),
    "quasilinear": ("quasilinear", ["max_each", "max_total", "reserves"]),
    "quasilinear reserves": ("quasilinear", ["reserves"]),
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch, only):
    monkeypatch.setattr(strategy, "FEWEST_LOGISTIC_PAIRS", (0, 0))
    monkeypatch.setattr(strategy, "FEWEST_PAIRS", (0, 0))
    only("column generation")


def market_of(kind, family, size, form=np.array, zeros=True):
    utility, names = KINDS[kind]
    data = draw(family, 1, *size)
    limits = {name: a[0] for name, a in draw_limits(*data, names).items()}
    if not zeros:
        limits = {name: np.where(a > 0, a, np.median(a)) for name, a in limits.items()}
    valuations, budgets, supplies = (a[0] for a in data)
    return fm.Market(form(valuations), budgets, supplies, utility, **limits)


def seats(rng, buyers, goods, **more):
    valuations = large_families.uniform(rng, buyers, goods)
    supplies = np.full(goods, 3.5 * buyers / goods)
    return fm.Market(valuations, None, supplies, max_each=1, max_total=4, **more)


@pytest.mark.parametrize("size", [(40, 30), (120, 8), (8, 120)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_values_are_those_of_cvxpy(kind, size):
    # A buyer who can have nothing would put log 0 in CVXPY's objective.
    market = market_of(kind, "uniform", size, zeros=False)
    ours, theirs = (
        market.valuations * eq.allocation for eq in (fm.solve(market), clarabel(market))
    )
    assert_allclose(ours.sum(axis=1), theirs.sum(axis=1), rtol=2e-4, atol=1e-4)


@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", ["seats", "all four", "quasilinear"])
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_families(family, kind, form):
    market = market_of(kind, family, (60, 45), form)
    eq = fm.solve(market)
    assert fm.verify(market, eq.prices, eq.allocation).error <= 1e-8


def test_conflicts_are_kept():
    market = seats(np.random.default_rng(0), 40, 20, conflicts=[(0, 1), (1, 2), (5, 6, 7)])
    assert_allclose(fm.solve(market).utilities, clarabel(market).utilities, rtol=1e-4)


def test_a_planted_assignment_is_found():
    """Each buyer's favourite is another good, so all get their favourites."""
    rng = np.random.default_rng(0)
    valuations, favourite = rng.random((150, 150)), rng.permutation(150)
    valuations[np.arange(150), favourite] = 1.01
    eq = fm.solve(fm.Market(valuations, rng.uniform(0.5, 2, 150), max_total=1))
    assert_allclose(eq.allocation, np.eye(150)[favourite], atol=1e-6)


def test_a_start_saves_levels_of_scaling(monkeypatch):
    market = seats(np.random.default_rng(0), 200, 100)
    moved = fm.Market(
        market.valuations, np.linspace(1, 1.01, 200), market.supplies, max_each=1, max_total=4
    )
    earlier, cold = fm.solve(market), fm.solve(moved)
    firsts, cool = [], cooling.cool
    monkeypatch.setattr(cooling, "cool", lambda *a: firsts.append(a[3]) or cool(*a))
    assert_allclose(fm.solve(moved, start=earlier).utilities, cold.utilities, rtol=1e-5)
    assert firsts == [cooling.WARM]


def test_conjugate_gradients_give_the_answer_of_a_factorisation(monkeypatch):
    market = market_of("seats", "uniform", (80, 60), sp.csr_array)
    factored = fm.solve(market)
    monkeypatch.setattr(support_graph, "_COST_PER_PAIR", 0)
    monkeypatch.setattr(support_graph, "_LEAST_COST", 0)
    assert_allclose(fm.solve(market).utilities, factored.utilities, rtol=1e-6)


@pytest.mark.parametrize(
    "limit",
    [{"max_each": 1e9}, {"max_total": 1e9}, {"max_utility": 1e12}, {"reserves": 0}],
    ids=str,
)
def test_a_limit_that_cannot_bind_changes_nothing(limit):
    valuations = np.random.default_rng(0).random((50, 40))
    with_it, without = fm.solve(fm.Market(valuations, **limit)), fm.solve(fm.Market(valuations))
    assert with_it.iterations == without.iterations
    assert_allclose(with_it.prices, without.prices, rtol=1e-12)

"""Column generation for large markets with limits."""

import large_families
import numpy as np
import pytest
import scipy.sparse as sp
from convex_models import clarabel
from families import FAMILIES, draw, draw_limits, planted
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._linalg import support_graph
from fishermarket._solvers import interior_point
from fishermarket._solvers.column_generation import strategy
from fishermarket._solvers.column_generation.logistic import cooling, first_columns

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


@pytest.mark.parametrize("clashes", [3, 40])
@pytest.mark.parametrize("seed", range(3))
def test_each_row_adds_too_little_error_to_fail_the_check(seed, clashes):
    rng = np.random.default_rng(seed)
    conflicts = [tuple(rng.choice(40, 4, replace=False)) for _ in range(clashes)]
    market = fm.Market(**large_families.courses(rng, 400, 40), conflicts=conflicts)
    assert fm.solve(market).error <= 5e-9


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


def on_all_pairs(market, only):
    only("interior point", "cautious interior point")
    eq = fm.solve(market)
    only("column generation")
    return eq


@pytest.fixture
def no_logistic(monkeypatch):
    monkeypatch.setattr(strategy, "FEWEST_LOGISTIC_PAIRS", (np.inf, np.inf))


@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("size", [(220, 180), (2000, 20), (20, 2000)], ids=str)
def test_planted_caps_need_only_the_gibbs_matrix(size, form, no_logistic):
    """A buyer whose cap is the planted utility buys the same, however much richer."""
    valuations, budgets, supplies, prices, allocation = planted(*size)
    utilities = (valuations * allocation).sum(axis=1)
    rng = np.random.default_rng(0)
    sated = rng.random(size[0]) < 0.3
    caps = np.where(sated, 1.0, rng.uniform(1.1, 3, size[0])) * utilities
    richer = np.where(sated, rng.uniform(1.1, 3, size[0]), 1.0) * budgets
    eq = fm.solve(fm.Market(form(valuations), richer, supplies, max_utility=caps))
    assert_allclose(eq.utilities, utilities, rtol=1e-6)
    assert_allclose(eq.unspent, richer - budgets, atol=1e-5 * budgets.max())
    assert_allclose(eq.prices, prices, rtol=1e-5)


@pytest.mark.parametrize("share", [0.2, 0.97])
@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("size", [(220, 180), (2000, 20), (20, 2000)], ids=str)
def test_caps_that_all_can_reach_make_every_good_free(size, form, share, no_logistic):
    valuations, budgets, supplies, _, allocation = planted(*size)
    caps = share * (valuations * allocation).sum(axis=1)
    eq = fm.solve(fm.Market(form(valuations), budgets, supplies, max_utility=caps))
    assert_allclose(eq.utilities, caps, rtol=1e-7)
    assert eq.prices @ supplies <= 1e-7 * budgets.sum()


@pytest.mark.parametrize("size", [(600, 30), (30, 600)], ids=str)
def test_goods_are_free_where_all_who_want_them_are_sated(size):
    rng, (n, m) = np.random.default_rng(0), size
    valuations = sp.block_diag([rng.random(size), rng.random(size)], format="csr")
    caps = np.append(np.full(n, 0.01 * m / n), np.full(n, np.inf))
    eq = fm.solve(fm.Market(valuations, max_utility=caps))
    assert_allclose(eq.utilities[:n], caps[:n], rtol=1e-7)
    assert_allclose([eq.prices[:m].sum(), eq.prices[m:].sum()], [0, n], atol=1e-6 * n)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("hasty", [False, True], ids=["", "too many fixed"])
@pytest.mark.parametrize("size", [(900, 30), (30, 900)], ids=str)
def test_fixed_pairs_leave_the_answer_of_all_pairs(size, hasty, exact, only, monkeypatch):
    market = fm.Market(
        large_families.uniform(np.random.default_rng(1), *size),
        supplies=np.full(size[1], 105 if size[0] > size[1] else 3),
        max_each=1,
        max_total=4 if size[0] > size[1] else 100,
    )
    if hasty:
        monkeypatch.setattr(first_columns, "_FULL", 0.3)
        monkeypatch.setattr(first_columns, "_DRIFT", -1.0)
    expected = on_all_pairs(market, only).utilities
    assert_allclose(fm.solve(market, exact=exact).utilities, expected, rtol=1e-5)


@pytest.mark.parametrize("tall", [False, True], ids=["wide", "tall"])
def test_every_pair_may_be_fixed(tall):
    """Each long node takes its two favourites, which are far ahead of the rest."""
    rng = np.random.default_rng(0)
    favourite = rng.random((400, 20)).argsort(axis=1) < 2
    valuations = np.where(favourite, rng.uniform(9, 10, (400, 20)), 1e-3)
    if tall:
        market = fm.Market(valuations, supplies=np.full(20, 400), max_each=1, max_total=2)
    else:
        market = fm.Market(valuations.T, supplies=np.full(400, 2), max_each=1)
    assert_allclose(fm.solve(market).allocation, favourite if tall else favourite.T, atol=1e-6)


@pytest.mark.parametrize("kind", ["seats", "cap", "quasilinear"])
@pytest.mark.parametrize("size", [(300, 20), (20, 300)], ids=str)
def test_edge_cases_within_a_limited_market(size, kind, only):
    market = market_of(kind, "uniform", size)
    valuations, budgets, supplies = map(
        np.array, (market.valuations, market.budgets, market.supplies)
    )
    valuations[3], valuations[:, 5], budgets[7], supplies[9] = 0, 0, 0, 0
    limits = {name: getattr(market, name) for name in KINDS[kind][1]}
    market = fm.Market(valuations, budgets, supplies, market.utility, **limits)
    assert_allclose(
        fm.solve(market).utilities, on_all_pairs(market, only).utilities, rtol=1e-4, atol=1e-7
    )


def test_a_search_that_fails_leaves_all_the_default_steps_to_the_rest(only, monkeypatch):
    def fruitless(first_columns, market, limit, control):
        failed = interior_point.solve_cold(market, 1, control)
        return failed._replace(iterations=np.full(1, limit))

    market = market_of("cap", "uniform", (40, 30))
    expected = on_all_pairs(market, only)
    only("column generation", "interior point")
    monkeypatch.setattr(strategy, "solve", fruitless)
    eq = fm.solve(market)
    assert eq.iterations > 500
    assert_allclose(eq.utilities, expected.utilities, rtol=1e-9)

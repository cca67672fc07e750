"""The working-set path, sparse valuations and warm starts."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from families import FAMILIES, draw, planted
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._markets.linear import all_pairs
from fishermarket._markets.linear.tables import PairTable
from fishermarket._markets.linear.working_set import clusters, earlier, smoothing
from fishermarket._markets.linear.working_set import solve as working_set

SIZES = [(220, 180), (2000, 20), (20, 2000)]
UTILITIES = ["linear", "quasilinear"]


def one(family, size, seed=0):
    return tuple(a[0] for a in draw(family, 1, *size, seed))


@pytest.fixture
def no_fallback(monkeypatch):
    def only_if_trivial(start, keeps_money, market, *rest):
        assert market.budgets.shape[1] == 1, "the working set gave way to all pairs"
        return real(start, keeps_money, market, *rest)

    real = all_pairs.solve_all_pairs
    monkeypatch.setattr(all_pairs, "solve_all_pairs", only_if_trivial)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_planted_equilibrium(lib, size, no_fallback):
    *data, prices, allocation = planted(*size)
    eq = lib.solve(lib.market(*data))
    assert_allclose(eq.prices, prices, rtol=1e-7)
    assert_allclose(eq.allocation, allocation, atol=1e-5)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_markets(family, size, form, utility):
    valuations, *rest = one(family, size)
    eq = fm.solve(fm.Market(form(valuations), *rest, utility=utility))
    assert sp.issparse(eq.allocation) == (form is sp.csr_array)
    allocation = eq.allocation.toarray() if form is sp.csr_array else eq.allocation
    assert fm.verify(fm.Market(valuations, *rest, utility), eq.prices, allocation).error <= 1e-8


def test_pricing_out_recovers_from_poor_candidates(monkeypatch, no_fallback):
    *data, prices, _ = planted(220, 180)

    def forgetful(*arguments):
        estimate, doubt = smoothing.sharpen(*arguments)
        kept = np.flatnonzero(np.arange(estimate.pairs.size) % 5)
        pairs, allocation = estimate.pairs.subset(kept), estimate.allocation[:, kept]
        return estimate._replace(pairs=pairs, allocation=allocation), doubt

    monkeypatch.setattr(working_set, "sharpen", forgetful)
    assert_allclose(fm.solve(fm.Market(*data)).prices, prices, rtol=1e-7)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
def test_edge_cases_within_a_large_market(form, utility, no_fallback):
    valuations, budgets, supplies = one("log-normal", (400, 100))
    valuations[3], valuations[:, 5], budgets[7], supplies[9] = 0, 0, 0, 0
    valuations[11] = np.arange(100) == 9
    eq = fm.solve(fm.Market(form(valuations), budgets, supplies, utility))
    sold = eq.allocation.sum(axis=0)
    assert eq.success
    assert eq.iterations < 20
    assert eq.prices[5] == sold[5] == sold[9] == eq.utilities[7] == 0
    assert eq.unspent[3] == budgets[3]
    assert eq.unspent[11] == budgets[11]
    cheaper = eq.prices * np.where(np.arange(100) == 9, 0.999, 1)
    assert (
        fm.verify(fm.Market(valuations, budgets, supplies, utility), cheaper, eq.allocation).error
        > 1e-4
    )


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_values_beyond_float32(scale):
    valuations, budgets, supplies, prices, _ = planted(220, 180)
    eq = fm.solve(fm.Market(valuations * scale, budgets, supplies))
    assert_allclose(eq.prices, prices, rtol=1e-7)


@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
def test_nothing_to_trade(form):
    assert fm.solve(fm.Market(form(np.zeros((300, 200))))).unspent.sum() == 300
    assert not fm.solve(fm.Market(form(np.ones((300, 200))), np.zeros(300))).prices.any()
    dear = fm.solve(fm.Market(form(np.eye(300, 200)), np.full(300, 9), utility="quasilinear"))
    assert_allclose(dear.prices, 1, rtol=1e-7)


def test_batch_of_large_markets_with_a_bad_member(no_fallback):
    valuations, budgets, supplies, prices, _ = planted(220, 180)
    with pytest.warns(fm.SolveWarning, match="1 of 3"):
        eq = fm.solve(
            fm.Market(valuations, budgets * np.c_[[1, 2, 1]], supplies * np.c_[[1, 1, -1]])
        )
    assert_allclose(eq.prices[:2], [prices, 2 * prices], rtol=1e-7)


def test_iteration_limit_and_history():
    market = fm.Market(*one("uniform", (220, 180)))
    eq = fm.solve(market, history=True)
    assert eq.history.gap.shape == (eq.iterations + 1,)
    with pytest.warns(fm.SolveWarning, match="max_iter"):
        eq = fm.solve(market, max_iter=2)
    assert (eq.status, eq.iterations) == (fm.Status.ITERATION_LIMIT, 2)


@pytest.mark.parametrize("kind", [sp.coo_array, sp.csc_matrix, sp.lil_array, sp.dok_array])
def test_any_sparse_format(kind):
    eq = fm.solve(fm.Market(kind(np.array([[2, 1, 0], [3, 1, 0], [0, 0, 0]])), [5, 8, 1]))
    assert_allclose(eq.prices, [26 / 3, 13 / 3, 0], rtol=1e-8)
    assert isinstance(eq.allocation, sp.csr_array)
    assert eq.iterations < 10


def test_repeated_sparse_entries_add_up_and_stay_in_the_input():
    given = sp.csr_array(([1.0, 1, 1, 3, 1, 0], [0, 1, 0, 0, 1, 1], [0, 3, 6]))
    assert_allclose(fm.solve(fm.Market(given, [5, 8])).prices, [26 / 3, 13 / 3], rtol=1e-8)
    assert given.nnz == 6


def test_a_sparse_market_far_too_large_to_be_dense():
    n = 150_000
    # On a ring, each buyer prefers its own good to the next, and so all prices are equal.
    ring = sp.diags_array([2.0, 1.0, 1.0], offsets=[0, 1, 1 - n], shape=(n, n))
    eq = fm.solve(fm.Market(ring), tol=1e-9)
    assert_allclose(eq.prices, 1, rtol=1e-7)
    assert_allclose(eq.allocation.diagonal(), 1, rtol=1e-7)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("size", [(30, 20), (2000, 20), (220, 180)], ids=str)
def test_warm_start(size, form, utility):
    rng = np.random.default_rng(0)
    valuations, budgets, _ = one("log-normal", size)

    def solve(valuations, budgets, start=None, exact=False):
        market = fm.Market(form(valuations), budgets, utility=utility)
        return fm.solve(market, backend="numpy", start=start, exact=exact)

    earlier = solve(valuations, budgets)
    assert solve(valuations, budgets, earlier).iterations < earlier.iterations
    for move in (0.01, 0.9):
        shaken = [a * (1 + move * rng.uniform(-1, 1, a.shape)) for a in (valuations, budgets)]
        for data in ((valuations, shaken[1]), (shaken[0], budgets)):
            assert solve(*data, earlier).error <= 1e-8
            # Near a tie, only exact prices are pinned down more closely than √tol.
            warm, cold = solve(*data, earlier, exact=True), solve(*data, exact=True)
            assert_allclose(warm.prices, cold.prices, rtol=1e-12)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("utility", UTILITIES)
def test_a_small_move_needs_no_new_search(monkeypatch, no_fallback, utility, form, exact):
    rng = np.random.default_rng(0)
    valuations, budgets = form(rng.random((300, 300))), rng.uniform(0.5, 1.5, 300)
    start = fm.solve(fm.Market(valuations, budgets, utility=utility), exact=exact)
    budgets, supplies = budgets * rng.uniform(0.99, 1.01, 300), rng.uniform(0.995, 1.005, 300)
    market = fm.Market(valuations, budgets, supplies, utility)
    cold = fm.solve(market, exact=True)
    for module in (earlier, working_set):
        monkeypatch.delattr(module, "sharpen")
    warm = fm.solve(market, start=start, exact=True)
    assert ((warm.allocation > 0) != (start.allocation > 1e-4)).sum() > 0
    assert_allclose(warm.prices, cold.prices, rtol=1e-12)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("absent", [1, 2], ids=["buyer", "good"])
@pytest.mark.parametrize("size", SIZES[1:], ids=str)
def test_a_newcomer_costs_no_more_steps_than_a_cold_start(size, absent, utility):
    data = [np.array(a) for a in one("log-normal", size)]
    market = fm.Market(*(a.copy() for a in data), utility)
    data[absent][3] = 0
    warm = fm.solve(market, start=fm.solve(fm.Market(*data, utility)))
    assert warm.success
    assert warm.iterations <= fm.solve(market).iterations


def test_rerouting_finds_the_purchase_that_cannot_absorb_a_move():
    # Buyer 0 alone now pays 1.2 for good 0, whose share of the money is 1.1.
    table = PairTable(np.array([0, 1, 1]), np.array([0, 0, 1]), (2, 2))
    money = clusters.rerouted(table, np.array([[1.2, 0.1, 0.9]]), np.array([1.2, 1]), np.ones(2))
    assert_allclose(money, [[1.2, -0.1, 1.1]], rtol=1e-5)


def test_links_are_the_closest_pairs_between_clusters():
    # Everyone buys good 0, but for the last buyer, who has good 1.
    firm = PairTable(np.arange(6), np.array([0, 0, 0, 0, 0, 1]), (6, 2))
    near = PairTable(*np.divmod(np.arange(12), 2), (6, 2))
    closeness = np.array([1, 0.5, 1, 0.9, 1, 0.6, 1, 0.8, 1, 0.7, 0.1, 1])
    assert clusters.links(firm, near, closeness).tolist() == [3, 7, 9, 10]


@pytest.mark.parametrize("junk", [np.nan, np.inf, -1, 0, 1e300, 1e-300])
@pytest.mark.parametrize("field", ["prices", "allocation"])
@pytest.mark.parametrize("size", [(6, 4), (220, 180)], ids=str)
def test_a_worthless_start_costs_only_time(size, field, junk):
    *data, prices, _ = planted(*size)
    earlier = fm.solve(fm.Market(*data))
    start = dataclasses.replace(earlier, **{field: np.where(getattr(earlier, field), junk, 0.0)})
    assert_allclose(fm.solve(fm.Market(*data), backend="numpy", start=start).prices, prices, 1e-7)


@pytest.mark.parametrize("size", [(6, 4), (220, 180)], ids=str)
def test_warm_start_on_a_device(lib, size):
    valuations, budgets, supplies, prices, _ = planted(*size)
    earlier = fm.solve(lib.market(valuations, budgets, supplies), backend=lib.backend)
    eq = lib.solve(lib.market(valuations, 1.01 * budgets, supplies), start=earlier)
    assert_allclose(eq.prices, 1.01 * prices, rtol=1e-7)


def test_one_start_serves_a_batch(lib):
    earlier = fm.solve(fm.Market([[2, 1], [3, 1]], [5, 8]))
    eq = lib.solve(lib.market([[2, 1], [3, 1]], [[5, 8], [10, 16]]), start=earlier)
    assert_allclose(eq.prices, np.outer([1, 2], [26 / 3, 13 / 3]), rtol=1e-7)


@pytest.mark.parametrize("name", ["household", "Jester", "conference bids"])
def test_public_data(public_data, name):
    from data_sets import DATA_SETS

    market = DATA_SETS[name](public_data)
    eq = fm.solve(market)
    assert fm.verify(market, eq.prices, eq.allocation).error <= 1e-8

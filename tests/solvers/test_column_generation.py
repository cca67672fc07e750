"""Column generation, sparse valuations and warm starts."""

import dataclasses

import large_families
import numpy as np
import pytest
import scipy.sparse as sp
from families import FAMILIES, draw, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._solvers.column_generation import passes
from fishermarket._solvers.column_generation.gibbs import first_columns, sampling, smoothing

SIZES = [(220, 180), (2000, 20), (20, 2000)]
UTILITIES = ["linear", "quasilinear"]


def one(family, size, seed=0):
    return tuple(a[0] for a in draw(family, 1, *size, seed))


@pytest.fixture
def no_fallback(only):
    only("column generation")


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
    assert eq.message.endswith("(column generation)")
    allocation = eq.allocation.toarray() if form is sp.csr_array else eq.allocation
    assert fm.verify(fm.Market(valuations, *rest, utility), eq.prices, allocation).error <= 1e-8


def test_pricing_out_recovers_from_poor_candidates(monkeypatch, no_fallback):
    *data, prices, _ = planted(220, 180)

    def forgetful(*arguments):
        estimate = smoothing.sharpen(*arguments)
        old = estimate.shortlist
        kept = np.arange(len(old.money)) % 5 > 0
        assert not kept.all()
        return estimate._replace(shortlist=old.keeping(kept, old.money, np.False_))

    monkeypatch.setattr(first_columns, "sharpen", forgetful)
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
def test_a_small_move_skips_the_first_levels(monkeypatch, no_fallback, utility, form, exact):
    rng = np.random.default_rng(0)
    valuations, budgets = form(rng.random((300, 300))), rng.uniform(0.5, 1.5, 300)
    start = fm.solve(fm.Market(valuations, budgets, utility=utility), exact=exact)
    budgets, supplies = budgets * rng.uniform(0.99, 1.01, 300), rng.uniform(0.995, 1.005, 300)
    market = fm.Market(valuations, budgets, supplies, utility)
    cold = fm.solve(market, exact=True)
    levels, sharpen = [], first_columns.sharpen
    monkeypatch.setattr(first_columns, "sharpen", lambda *a: levels.append(a[3]) or sharpen(*a))
    warm = fm.solve(market, start=start, exact=True)
    assert levels[0] > 50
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


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("size", [(1500, 40), (40, 1500), (250, 250)], ids=str)
@pytest.mark.parametrize("family", large_families.DENSE)
def test_correlated_and_tied_markets_stay_on_the_working_set(family, size, utility, no_fallback):
    valuations = large_families.DENSE[family](np.random.default_rng(1), *size)
    budgets = np.full(size[0], 0.8 * valuations.max() * size[1] / size[0])
    market = fm.Market(valuations, budgets, utility=utility)
    eq = fm.solve(market)
    assert fm.verify(market, eq.prices, eq.allocation).error <= 1e-8
    assert np.count_nonzero(eq.allocation) < 15 * sum(size)


@pytest.mark.parametrize("size", [(3000, 30), (30, 3000), (300, 300)], ids=str)
def test_identical_buyers_pay_in_proportion_to_value(lib, size, no_fallback):
    rng = np.random.default_rng(0)
    values, budgets = rng.uniform(1, 2, size[1]), rng.lognormal(0, 1, size[0])
    eq = lib.solve(lib.market(np.tile(values, (size[0], 1)), budgets))
    assert_allclose(eq.prices, values * budgets.sum() / values.sum(), rtol=1e-7)


def test_a_wide_planted_market(lib, no_fallback):
    *data, prices, allocation = planted(12, 3000)
    eq = lib.solve(lib.market(*data))
    assert_allclose(eq.prices, prices, rtol=1e-7)
    assert_allclose(eq.allocation, allocation, atol=1e-4)


def test_in_an_ad_market_the_highest_paced_bid_is_the_price(no_fallback):
    market = fm.Market(**large_families.ads(np.random.default_rng(0), 40, 5000))
    eq = fm.solve(market)
    bids = market.valuations.toarray() * eq.pacing[:, None]
    assert_allclose(eq.prices, bids.max(axis=0), rtol=1e-6)
    assert (eq.allocation @ eq.prices <= market.budgets * (1 + 1e-8)).all()


@given(
    st.integers(0, 10**6),
    st.sampled_from(FAMILIES),
    st.sampled_from(UTILITIES),
    st.integers(2, 400),
)
def test_any_shape_is_solved(seed, family, utility, buyers):
    market = fm.Market(*one(family, (buyers, 16_000 // buyers), seed), utility)
    eq = fm.solve(market, backend="numpy")
    assert fm.verify(market, eq.prices, eq.allocation).error <= 1e-8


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


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("tall", [False, True], ids=["wide", "tall"])
@pytest.mark.parametrize("spread", [0, 2], ids=["even", "heavy tails"])
def test_a_sample_leads_to_the_prices_of_all_pairs(spread, tall, utility, monkeypatch, no_fallback):
    rng = np.random.default_rng(0)
    valuations = large_families.ads(rng, 10, 12_000, bids=4)["valuations"]
    valuations.data *= rng.lognormal(0, spread, 12_000)[valuations.indices]
    valuations = valuations.T.tocsr() if tall else valuations
    budgets = valuations.sum(axis=1) * (1e-4 if tall else 0.1)
    market = fm.Market(valuations, budgets, utility=utility)
    expected, begun = fm.solve(market), []

    def watched(*arguments):
        begun.append(sampling.from_sample(*arguments))
        return begun[-1]

    monkeypatch.setattr(sampling, "FEWEST_PAIRS", 0)
    monkeypatch.setattr(first_columns, "from_sample", watched)
    assert_allclose(fm.solve(market).prices, expected.prices, rtol=1e-6)
    assert begun[0] is not None


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("tall", [False, True], ids=["wide", "tall"])
def test_compiled_passes_give_the_same_bits(tall, index, monkeypatch, no_fallback):
    loops = pytest.importorskip("fishermarket._solvers.column_generation.loops")
    given = large_families.ads(np.random.default_rng(0), 10, 30_000, bids=4)["valuations"]
    valuations = given.T.tocsr() if tall else given
    valuations.indices, valuations.indptr = (
        a.astype(index) for a in (valuations.indices, valuations.indptr)
    )
    market = fm.Market(valuations, valuations.sum(axis=1) * (1e-4 if tall else 0.1))
    monkeypatch.setattr(sampling, "FEWEST_PAIRS", 0)
    expected, names, compiled = fm.solve(market), set(), loops.compiled

    monkeypatch.setattr(passes, "FEWEST_COMPILED", 0)
    monkeypatch.setattr(passes.numba_backend, "is_loaded", lambda: True)
    monkeypatch.setattr(loops, "compiled", lambda *key: names.add(key[0]) or compiled(*key))
    assert np.array_equal(fm.solve(market).prices, expected.prices)
    assert names == {"above", "may_be_best", "below_top"}

"""What exact=True and certify cost."""

import data_sets
import numpy as np
import peers
import pytest
from families import draw

import fishermarket as fm


def compare(benchmark, report, work, market, target):
    assert np.max(benchmark(fm.solve, market, exact=True).error) <= 1e-12
    exact = benchmark.stats["min"]
    interior, _ = peers.best_time(lambda: fm.solve(market))
    details = f"{exact:.3g} s with it, {interior:.3g} s without"
    report(f"exact=True, {work}", f"{exact / interior:.2f}× the time", target, details)


@pytest.mark.parametrize("name", data_sets.DATA_SETS)
def test_public_data(benchmark, report, public_data, name):
    target = "at most 2×" if name == "household" else "none"
    compare(benchmark, report, name, data_sets.DATA_SETS[name](public_data), target)


@pytest.mark.parametrize("family", ["uniform", "small integers"])
def test_batch(benchmark, report, family):
    market = fm.Market(*draw(family, 10_000, 10, 10))
    compare(benchmark, report, f"10,000 markets of 10×10, {family}", market, "none")


def test_certify_household(benchmark, report, public_data):
    market = data_sets.household(public_data)
    eq = fm.solve(market, exact=True)
    proof = benchmark.pedantic(fm.certify, (market, eq), rounds=3)
    assert sum(proof.prices) == market.valuations.shape[0]
    report("certify, household", f"{benchmark.stats['min']:.2g} s", "none")

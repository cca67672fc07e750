"""Batches of small linear markets, and one small market, against Moreau and ECOS."""

import os
import subprocess
import sys
from functools import cache

import peers
import pytest

import fishermarket as fm


@cache
def market_and_moreau(count, buyers, goods):
    market = fm.random_markets(count, buyers, goods)
    return market, peers.tuned(peers.Moreau, market)


@pytest.mark.parametrize(
    ("backend", "count", "buyers", "goods", "target"),
    [
        ("numpy", 20_000, 10, 10, 20),
        ("numba", 20_000, 10, 10, 100),
        ("numba", 20_000, 5, 5, 100),
        ("numba", 4_000, 30, 20, 80),
    ],
)
def test_batch(benchmark, versus, backend, count, buyers, goods, target):
    market, moreau = market_and_moreau(count, buyers, goods)
    fm.solve(market, backend=backend, fallback=False)
    eq = benchmark(fm.solve, market, backend=backend, fallback=False)
    assert peers.errors(market, eq.prices, eq.allocation).max() <= 1e-8
    versus(f"{count:,} markets of {buyers}×{goods}, {backend}", [moreau], target)


def test_one_small_market(benchmark, versus):
    market = fm.Market(fm.random_markets(1, 10, 10).valuations[0])
    fm.solve(market, backend="numba", fallback=False)
    eq = benchmark(fm.solve, market, backend="numba", fallback=False)
    assert fm.verify(market, eq.prices, eq.allocation).error <= 1e-8
    versus("One 10×10 market, numba", [peers.tuned(peers.ECOS, market)], 3)


def test_starting_the_kernel(report, tmp_path):
    code = (
        "import time, fishermarket as fm; start = time.perf_counter(); "
        "fm.solve(fm.Market([[1]]), backend='numba', fallback=False); "
        "print(time.perf_counter() - start)"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (
        float(subprocess.check_output([sys.executable, "-c", code], env=environment))
        for _ in range(2)
    )
    details = f"{later:.2g} s to load it in each later process"
    report("Compiling the kernel, once", f"{first:.2g} s", "none", details)

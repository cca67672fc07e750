"""What whole units cost: a draw against its solve, and the best division by size."""

import time

import numpy as np
import pytest
from whole_references import assert_guarantees

import fishermarket as fm

VALUES = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "ratings 1 to 5": lambda rng, n, m: rng.integers(1, 6, (n, m)),
    "1,000 points": lambda rng, n, m: rng.multinomial(1000, rng.dirichlet(np.ones(m), n)),
    "common values ±30%": lambda rng, n, m: rng.lognormal(size=m) * rng.uniform(0.7, 1.3, (n, m)),
    "identical": lambda rng, n, m: np.tile(rng.integers(1, 101, m), (n, 1)),
}


def timed(call, *arguments, **keywords):
    start = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - start, result


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("family", ["uniform", "ratings 1 to 5", "identical"])
def test_draw(report, family, exact):
    v = VALUES[family](np.random.default_rng(0), 5000, 300)
    market = fm.Market(v, supplies=np.full(300, 60), max_each=1, max_total=4)
    solves, draws = [], []
    for seed in range(2):
        seconds, eq = timed(fm.solve, market, exact=exact)
        solves.append(seconds)
        seconds, seats = timed(fm.draw, market, eq, seed=seed)
        draws.append(seconds)
        assert_guarantees(market, eq, seats.allocation)
    report(
        f"one draw, 5,000 students and 300 courses, {family}{', exact' * exact}",
        f"{min(draws) / min(solves):.2f}× the solve",
        "at most 1×",
        f"draw {min(draws):.2g} s, solve {min(solves):.2g} s",
    )


@pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")
@pytest.mark.parametrize(("n", "m"), [(3, 10), (5, 20), (10, 30)])
@pytest.mark.parametrize("family", VALUES)
def test_divide(report, family, n, m):
    markets = [fm.Market(VALUES[family](np.random.default_rng(seed), n, m)) for seed in range(5)]
    runs = (timed(fm.divide, market, time_limit=15) for market in markets)
    seconds, results = zip(*runs, strict=True)
    assert not any(len(best.envy) for best in results)
    proved, gap = sum(best.optimal for best in results), max(best.gap for best in results)
    report(
        f"divide, {n} people and {m} items, {family}",
        f"{np.median(seconds):.2g} s",
        "seconds",
        f"the median of 5; the slowest {max(seconds):.2g} s; {proved} proved; worst gap {gap:.0e}",
    )


def test_spliddit(report, public_data):
    markets = [fm.read(path) for path in sorted(public_data.glob("spliddit/*.instance"))]
    seconds, results = zip(*(timed(fm.divide, market) for market in markets), strict=True)
    assert all(best.optimal for best in results)
    report(
        f"divide, the slowest of {len(markets)} from Spliddit", f"{max(seconds):.2g} s", "proved"
    )

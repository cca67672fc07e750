"""Small markets drawn across every option at once, for the tests and the benchmarks.

A case is a seeded batch of markets and a way to solve them. Each market has a twin: the same with
buyers and goods permuted, in other units, or under one more limit that cannot bind. Both must be
solved and pass `verify`, and they must agree on all that is unique.
"""

import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from families import draw_limits
from scipy.sparse import csr_array

import fishermarket as fm
from fishermarket._backends import load
from fishermarket._batch.options import Options
from fishermarket._model.utility import utility_of
from fishermarket._solvers.aggregation import screening
from fishermarket._solvers.column_generation import strategy as column_generation
from fishermarket._solvers.strategy import Workload

_BUNDLES = ("max_each", "max_total", "reserves", "conflicts", "constraints")
LIMITS = {
    "linear": (*_BUNDLES, "max_utility"),
    "quasilinear": _BUNDLES,
    "leontief": ("max_utility",),
    "ces": (),
    "cobb-douglas": (),
}
SHAPES = [(3, 3), (1, 1), (2, 2), (1, 4), (4, 1), (4, 4), (6, 3), (3, 7), (7, 7), (16, 2), (2, 12)]
#: Data that span at most 1e6, which must be solved, and data that need a presolve.
ORDINARY = ("integers", "ones", "ties", "uniform", "wide")
EXTREME = ("negligible budgets", "subnormal budget")
CHANGES = ("order", "units", "slack limit")


@dataclass(frozen=True)
class Case:
    utility: str = "linear"
    rho: float | None = None
    limits: tuple[str, ...] = ()
    rule: str = "nash"
    data: str = "integers"
    zeros: bool = False
    shape: tuple[int, int] = (3, 3)
    sparse: bool = False
    exact: bool = False
    start: str | None = None
    backend: str = "numpy"
    #: The strategy for large markets that is to take these too.
    lowered: str | None = None
    full_newton: bool = False
    tol: float = 1e-8
    changes: tuple[str, ...] = CHANGES
    seed: int = 0

    @property
    def must_solve(self):
        """A competitive equilibrium is PPAD-hard to find, so its path may end unsolved."""
        return self.data in ORDINARY and self.rule == "nash"


def choose_case(choose, backends=("numpy",), data=ORDINARY + EXTREME):
    """`choose` picks one of a list, whose first item is the simplest. Repeats are weights."""
    utility = choose(["linear"] * 5 + ["quasilinear"] * 3 + [*LIMITS][2:] + ["leontief"])
    linear, allowed = utility in ("linear", "quasilinear"), LIMITS[utility]
    count = min(choose([0, 1, 1, 2, 2, 3, 6]), len(allowed))
    limits = choose(list(combinations(allowed, count)))
    competitive = utility == "linear" and choose([False] * 7 + [True])
    usual = linear and not competitive
    sparse = linear and choose([False, False, True])
    backend = "numpy" if sparse else choose(backends)
    backend = "numpy" if backend == "numba" and not usual else backend
    if backend == "numba":
        limits = tuple(name for name in limits if name not in ("conflicts", "constraints"))
    on_numpy = usual and backend == "numpy"
    full_newton = on_numpy and utility == "linear" and not limits and choose([False] * 5 + [True])
    changes = choose([(name,) for name in CHANGES] + [CHANGES] * 2)
    return Case(
        utility=utility,
        rho=choose([0.5, -1.0, 0.9, -5.0]) if utility == "ces" else None,
        limits=limits,
        rule="competitive" if competitive else "nash",
        data=choose(ORDINARY if full_newton else data),
        zeros=choose([False, True]),
        shape=choose(SHAPES),
        sparse=sparse,
        exact=usual and choose([False, True]),
        start=None if full_newton else choose([None, None, "near", "far", "fewer"]),
        backend=backend,
        lowered=choose([None, None, "column generation", "aggregation"]) if on_numpy else None,
        full_newton=full_newton,
        tol=1e-8 if competitive else choose([1e-8] * 4 + [1e-9]),
        changes=changes,
        seed=choose(range(2**31)),
    )


def random_cases(seed, **choices):
    rng = np.random.default_rng(seed)
    while True:
        yield choose_case(lambda items: items[int(rng.integers(len(items)))], **choices)


def draw_arrays(case, count, rng):
    """The keywords of `count` markets. All but "conflicts" have the batch as their first axis."""
    n, m = case.shape
    shapes = {"valuations": (count, n, m), "budgets": (count, n), "supplies": (count, m)}
    whole = case.data in ("integers", "ones", "ties")

    def integers(top, shape):
        return rng.integers(not case.zeros, top + 1, shape).astype(float)

    def reals(shape):
        a = 10 ** rng.uniform(-3, 3, shape) if case.data == "wide" else rng.uniform(0.01, 1, shape)
        return a * (rng.random(shape) > 0.2 * case.zeros)

    arrays = {k: integers(4, shape) if whole else reals(shape) for k, shape in shapes.items()}
    if case.data == "ones":
        arrays |= {k: np.ones(shapes[k]) for k in ("budgets", "supplies")}
    elif case.data == "ties":
        # Two kinds of buyer, and two kinds of good.
        kinds = arrays["valuations"][:, rng.integers(min(n, 2), size=n)]
        arrays["valuations"] = kinds[:, :, rng.integers(min(m, 2), size=m)]

    names = [name for name in case.limits if name not in ("conflicts", "constraints")]
    if not whole:
        with np.errstate(all="ignore"):
            sizes = arrays["valuations"], arrays["budgets"] + 1e-3, arrays["supplies"] + 1e-3
            limits = draw_limits(*sizes, names, int(rng.integers(2**31)))
    elif case.data == "ones":
        limits = {name: np.ones(shapes[_LIKE[name]]) for name in names}
    else:
        limits = {name: integers(_TOP[name], shapes[_LIKE[name]]) for name in names}
        if "reserves" in limits:
            limits["reserves"] /= 2
    arrays |= limits
    if "constraints" in case.limits:
        rows = rng.integers(1, 4)
        weights = (integers(2, (count, rows, m)) if whole else reals((count, rows, m))) * (
            rng.random((count, rows, m)) < 0.7
        )
        fair = (weights @ arrays["supplies"][:, :, None]).transpose(0, 2, 1) / n
        bounds = integers(3, (count, n, rows))
        arrays |= {"A": weights, "b": bounds if whole else fair * bounds * rng.uniform(0.3, 1)}
    if "conflicts" in case.limits and m > 1:
        groups = (rng.permutation(m)[: rng.integers(2, 4)] for _ in range(rng.integers(1, 4)))
        arrays["conflicts"] = [tuple(group.tolist()) for group in groups]
    if case.data == "negligible budgets":
        arrays["budgets"][:, : (n + 1) // 2] *= 1e-18
    elif case.data == "subnormal budget":
        arrays["budgets"][:, 0] *= 1e-310
    return arrays


_LIKE = {
    "max_each": "valuations",
    "max_total": "budgets",
    "max_utility": "budgets",
    "reserves": "supplies",
}
_TOP = {"max_each": 2, "max_total": 3, "max_utility": 6, "reserves": 2}
#: The axis of buyers and the axis of goods in each array.
_AXES = {
    "valuations": (1, 2),
    "budgets": (1, None),
    "supplies": (None, 1),
    "A": (None, 2),
    "b": (1, None),
}


def chosen(arrays, buyers, goods):
    """With these buyers and goods, in this order."""
    found = {}
    for name, a in arrays.items():
        if name == "conflicts":
            place = {good: k for k, good in enumerate(goods.tolist())}
            found[name] = [[place[j] for j in group] for group in a if set(group) <= set(place)]
            continue
        for axis, kept in zip(_AXES[_LIKE.get(name, name)], (buyers, goods), strict=True):
            a = a if axis is None else a.take(kept, axis)
        found[name] = a
    return found


def in_other_units(case, arrays, rng):
    """The new arrays, and the factors by which prices and utilities grow."""
    (count, n, m), new = arrays["valuations"].shape, dict(arrays)
    money, unit, own = (10 ** rng.uniform(-2, 2, (count, k)) for k in (1, m, n))
    if "max_total" in arrays or "conflicts" in arrays:
        # These add up units of different goods, and a conflict allows exactly one.
        unit = np.ones((count, m)) * (1 if "conflicts" in arrays else unit[:, :1])
    own = money * np.ones((count, n)) if case.utility == "quasilinear" else own
    each, row = unit[:, None, :], own[:, :, None]
    values = {
        "leontief": lambda: each / row,
        "ces": lambda: (row / each) ** case.rho,
        "cobb-douglas": lambda: row,
    }.get(case.utility, lambda: row / each)()
    if case.utility == "cobb-douglas":
        v = arrays["valuations"]
        own = (each ** (v / np.maximum(v.sum(axis=2, keepdims=True), 1e-300))).prod(axis=2)
    factors = {
        "valuations": values,
        "budgets": money,
        "supplies": unit,
        "max_each": each,
        "max_total": unit[:, :1],
        "max_utility": own,
        "reserves": money / unit,
        "A": 3 / each,
        "b": 3,
    }
    new |= {name: arrays[name] * factor for name, factor in factors.items() if name in arrays}
    return new, money / unit, own


def with_a_slack_limit(case, arrays, rng):
    """With a limit that all the supplies would not reach, yet near enough for a solver to keep."""
    v, plenty = arrays["valuations"], 1.25 * arrays["supplies"][:, None, :]
    plenty = np.where(plenty > 0, plenty, 1.0)
    if case.utility == "leontief":
        most = np.divide(plenty, v, out=np.full(v.shape, np.inf), where=v > 0).min(axis=2)
    else:
        most = (v * plenty).sum(axis=2) + ~v.any(axis=2)
    slack = {
        "max_each": {"max_each": plenty + 0 * v},
        "max_total": {"max_total": (plenty + 0 * v).sum(axis=2)},
        "max_utility": {"max_utility": most},
        "reserves": {"reserves": 0 * plenty[:, 0]},
        "constraints": {"A": 1 / plenty, "b": np.full((*v.shape[:2], 1), v.shape[2])},
    }
    names = [k for k in LIMITS[case.utility] if k in slack and k not in case.limits]
    names = [k for k in names if k != "constraints" or case.backend != "numba"]
    return arrays | slack[rng.choice(names)] if names and not case.full_newton else arrays


def market_of(case, arrays, **labels):
    """One market if there is one member, and else a batch."""
    given = dict(arrays)
    if len(given["budgets"]) == 1:
        given = {name: a if name == "conflicts" else a[0] for name, a in given.items()}
    if case.sparse:
        given["valuations"] = csr_array(given["valuations"])
    if "A" in given:
        given["constraints"] = given.pop("A"), given.pop("b")
    return fm.Market(**given, utility=case.utility, rho=case.rho, rule=case.rule, **labels)


def _labels(buyers, goods):
    return {"buyers": [f"buyer {i}" for i in buyers], "goods": [f"good {j}" for j in goods]}


@contextmanager
def thresholds(lowered):
    """Let the strategies for large markets take the smallest."""
    with ExitStack() as stack:
        if lowered:
            for name in "FEWEST_PAIRS", "FEWEST_LOGISTIC_PAIRS":
                stack.enter_context(patch.object(column_generation, name, (1, 1)))
        if lowered == "aggregation":
            stack.enter_context(patch.multiple(screening, FEWEST_PAIRS=1, FEWEST_BUYERS_EACH=2))
        yield


def _options(case):
    options = {"backend": case.backend, "exact": case.exact, "tol": case.tol, "threads": 1}
    return options | {"method": fm.FullNewton(0.1) if case.full_newton else None}


def workload_of(case):
    """What the strategies are told of one such market, before any limit is found redundant."""
    (n, m), control = case.shape, Options(**_options(case)).control()
    utility = replace(utility_of(case.utility, case.rho), rule=case.rule if case.limits else "nash")
    sizes = 1, n, m, n * m, case.sparse
    return Workload(utility, case.limits, *sizes, control, bool(case.start), load(case.backend))


def _start(case, arrays, rng):
    """The answer to a market that is near, is unrelated, or lacks the first buyer and good."""
    if case.start is None:
        return None
    buyers, goods = (np.arange(size > 1 and case.start == "fewer", size) for size in case.shape)
    if case.start == "far":
        other = draw_arrays(case, len(arrays["budgets"]), rng)
    else:
        other = chosen(arrays, buyers, goods)
        other["budgets"] = other["budgets"] * rng.uniform(0.99, 1.01, other["budgets"].shape)
    market = market_of(case, other, **_labels(buyers, goods))
    return fm.solve(market, backend="numpy", tol=1e-6, threads=1)


class Verdict(NamedTuple):
    #: For each member: whether it or its twin is unsolved, and whether either is wrong.
    unsolved: np.ndarray
    wrong: np.ndarray
    #: The two markets, their results, and by how much each unique quantity differs.
    markets: tuple
    results: tuple
    differences: dict


def judge(case, count=1):
    """Solve `count` markets and their twins. A sparse case has one."""
    rng, (n, m) = np.random.default_rng(case.seed), case.shape
    twin = arrays = draw_arrays(case, count, rng)
    i, j, by_price, by_utility = np.arange(n), np.arange(m), np.ones((1, m)), np.ones((1, n))
    if "units" in case.changes:
        twin, by_price, by_utility = in_other_units(case, twin, rng)
    if "slack limit" in case.changes:
        twin = with_a_slack_limit(case, twin, rng)
    if "order" in case.changes:
        twin = chosen(twin, i := rng.permutation(n), j := rng.permutation(m))
    markets = market_of(case, arrays, **_labels(range(n), range(m))), market_of(case, twin)
    options = _options(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.SolveWarning)
        starts = _start(case, arrays, rng), None
        with thresholds(case.lowered):
            results = [
                fm.solve(a, start=b, **options) for a, b in zip(markets, starts, strict=True)
            ]

    solved, wrong = np.ones(count, bool), np.zeros(count, bool)
    for market, eq in zip(markets, results, strict=True):
        error = fm.verify(market, eq.prices, eq.allocation).error
        solved &= eq.success
        wrong |= eq.success & ~np.less_equal(error, min(case.tol, 1e-11 if case.exact else 1))

    first, second = ({k: np.atleast_2d(getattr(eq, k)) for k in _unique(case)} for eq in results)
    back = {"prices": (j, by_price), "utilities": (i, by_utility), "pacing": (i, 1.0)}
    differences = {}
    for name, a in first.items():
        order, factor = back[name]
        b = second[name][:, np.argsort(order)] / factor
        differences[name] = _difference(case, arrays, name, a, b)
        wrong |= solved & ~(differences[name] <= _agreement(case))
    return Verdict(~solved, wrong, markets, tuple(results), differences)


def _unique(case):
    """What every equilibrium has in common."""
    bundles_are_free = set(case.limits) <= {"reserves"}
    if case.data in EXTREME:
        # What a rich buyer may lose within tol is more than the poor have in all.
        return ()
    if case.rule == "competitive":
        # Its error bounds each buyer's regret, which a price of next to nothing does not move.
        return ("utilities",) * bundles_are_free
    names = ["prices"] if bundles_are_free and case.utility != "leontief" else []
    if case.utility != "quasilinear":
        return (*names, "utilities")
    # The money that a buyer keeps counts as utility, so that is no more unique than prices are.
    return (*names, "pacing", *["utilities"] * bundles_are_free)


def _difference(case, arrays, name, a, b):
    """Each member's largest relative difference."""
    scale = np.maximum(a, b)
    if name == "prices":
        # A good that is not on offer has any price that deters all buyers.
        scale = np.where(arrays["supplies"] > 0, scale, np.inf)
    with np.errstate(invalid="ignore"):
        return np.where(a == b, 0.0, np.abs(a - b) / scale).max(axis=1)


def _agreement(case):
    """Without strict complementarity, an answer is right only to about the root of its error."""
    return 1e-8 if case.exact else 10 * case.tol**0.5

"""Seeded problems of every kind, and the measures by which their derivatives are judged."""

from dataclasses import dataclass
from functools import partial

import families
import numpy as np

import fishermarket as fm
from fishermarket._status import held_warnings

MARKETS = {
    "linear": ("linear", None, ()),
    "quasilinear": ("quasilinear", None, ()),
    "leontief": ("leontief", None, ()),
    "cobb-douglas": ("cobb-douglas", None, ()),
    "substitutes": ("ces", 0.6, ()),
    "complements": ("ces", -2.0, ()),
    "max_each": ("linear", None, ("max_each",)),
    "max_total": ("linear", None, ("max_total",)),
    "max_utility": ("linear", None, ("max_utility",)),
    "reserves": ("linear", None, ("reserves",)),
    "all limits": ("linear", None, ("max_each", "max_total", "max_utility", "reserves")),
    "quasilinear limits": ("quasilinear", None, ("max_each", "max_total", "reserves")),
    "leontief limits": ("leontief", None, ("max_utility",)),
}
#: The share of the weights that are positive.
WLCPS = {"weighted": 1.0, "mixed": 0.4, "linear program": 0.0}
KINDS = (*MARKETS, *WLCPS)
_OUTPUTS = ("prices", "allocation", "utilities", "unspent", "pacing", "x", "y", "s")


@dataclass
class Case:
    make: object
    arrays: dict

    def problem(self, change=None, step=0.0):
        change = change or {}
        moved = {k: a + step * change[k] if k in change else a for k, a in self.arrays.items()}
        return self.make(**moved)

    def change(self, seed=1):
        """A random direction, in which zeros and infinities stay as they are."""
        rng = np.random.default_rng(seed)
        finite = {k: np.where(np.isfinite(a), a, 0) for k, a in self.arrays.items()}
        return {k: a * rng.uniform(-1, 1, a.shape) for k, a in finite.items()}

    def differences(self, change, step=1e-5, **options):
        """Central differences, and the two results that they come from."""
        ends = [solved(self.problem(change, h), tol=1e-13, **options) for h in (step, -step)]
        after, before = map(outputs, ends)
        return {k: (after[k] - before[k]) / (2 * step) for k in after}, ends


def draw(kind, count, rows=5, columns=4, seed=0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    if kind in WLCPS:
        shape = count, rows + columns
        A, weighted = rng.random((count, rows, shape[1])), rng.random(shape) < WLCPS[kind]
        b = np.einsum("kij,kj->ki", A, rng.uniform(0.5, 1.5, shape))
        w, c = rng.uniform(0.5, 1.5, shape) * weighted, rng.standard_normal(shape)
        return Case(fm.WLCP, {"A": A, "b": b, "w": w, "c": c})
    utility, rho, limits = MARKETS[kind]
    v = 2 * rng.random((count, rows, columns))
    B, q = rng.uniform(0.5, 1.5, (count, rows)), rng.uniform(0.5, 1.5, (count, columns))
    arrays = {"valuations": v, "budgets": B, "supplies": q}
    arrays |= families.draw_limits(v, B, q, limits, seed)
    if kind == "leontief limits":
        arrays["max_utility"] /= 10
    return Case(partial(fm.Market, utility=utility, rho=rho), arrays)


def solved(problem, **options):
    """On NumPy. A reference's tol may be beyond rounding, and its best answer will do."""
    with held_warnings():
        return fm.solve(problem, backend="numpy", **options)


def outputs(result):
    return {k: a for k in _OUTPUTS if (a := getattr(result, k, None)) is not None}


def weights(result, seed=2):
    rng = np.random.default_rng(seed)
    return {k: rng.uniform(-1, 1, a.shape) for k, a in outputs(result).items()}


def flat(a):
    return a.reshape(len(a), -1)


def dots(arrays, other):
    """Each member's inner product of the named arrays with the attributes of `other`."""
    return sum(flat(a * getattr(other, name)).sum(axis=1) for name, a in arrays.items())


def purchases(problem, result):
    """For each member, which variables are 0, and which limits hold."""
    if isinstance(problem, fm.WLCP):
        return result.x > result.s
    x, near = result.allocation, 1 - 1e-8
    flags = [x > 1e-8, x.sum(axis=1) > near * problem.supplies, result.unspent > 1e-8]
    amounts = {"max_each": x, "max_total": x.sum(axis=2), "max_utility": result.utilities}
    for name, amount in amounts.items():
        if (limit := getattr(problem, name)) is not None:
            flags.append(amount > near * limit)
    return np.concatenate([flat(flag) for flag in flags], axis=1)


def worst(found, expected):
    """Each member's largest difference, relative to its largest expected entry, or to 1."""
    return np.max(
        [
            flat(abs(getattr(found, name) - a)).max(axis=1)
            / np.maximum(flat(abs(a)).max(axis=1), 1)
            for name, a in expected.items()
        ],
        axis=0,
    )

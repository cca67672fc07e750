"""Improving a division by letting a few buyers at a time divide their units anew.

Among buyers who want the same things, no single trade helps, and the bound is too flat to guide a
search. The integer program proves such a division far sooner than it finds it.
"""

import time
from dataclasses import replace

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.best.bound import Bound, bound_at
from fishermarket._whole.best.problem import Problem
from fishermarket._whole.best.search import search

_GROUP, _WIDTH = 4, 2000
#: It ends after this many groups in a row found nothing better.
_PATIENCE = 60


def regroup(problem: Problem, bound: Bound, x: Array, deadline: float) -> Array:
    n, x, rng, idle = len(problem.budget), x.copy(), np.random.default_rng(0), 0
    while n > _GROUP and idle < _PATIENCE and time.monotonic() < deadline:
        # Those who are furthest from their level have most to gain or to give.
        misfit = np.abs(problem.logs(x) - bound.level)
        misfit += misfit.mean() / 2 + 1e-12
        group = np.sort(rng.choice(n, _GROUP, replace=False, p=misfit / misfit.sum()))
        pairs, small = _among(problem, x, group)
        rent = bound.rent[group]
        found = search(
            small, bound_at(small, small.logs(x[pairs]), rent), x[pairs], _WIDTH, deadline
        )[0]
        idle = idle + 1 if np.array_equal(found, x[pairs]) else 0
        x[pairs] = found
    return x


def _among(problem: Problem, x: Array, group: Array) -> tuple[Array, Problem]:
    """The pairs and the problem of dividing what nobody outside `group` holds."""
    inside = np.isin(problem.buyer, group)
    held = np.bincount(problem.good, x * ~inside, len(problem.supply))
    supply = problem.supply - held.astype(np.int64)
    pairs = np.flatnonzero(inside & (supply[problem.good] > 0))
    small = problem.where(pairs)
    names = "place", "log_unit", "budget", "weight", "max_total"
    return pairs, replace(
        small,
        buyer=np.searchsorted(group, small.buyer),
        cap=np.minimum(small.cap, supply[small.good]),
        supply=supply,
        **{name: getattr(problem, name)[group] for name in names},
    )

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

#: The smallest group. Larger ones take turns with it while nothing is gained.
_GROUP = 4
_WIDTH = 2000
#: It ends after this many groups in a row found nothing better.
_PATIENCE = 150


def regroup(problem: Problem, bound: Bound, x: Array, deadline: float) -> Array:
    n, x, rng, idle = len(problem.budget), x.copy(), np.random.default_rng(0), 0
    while n > _GROUP and idle < _PATIENCE and time.monotonic() < deadline:
        # Those who are furthest from their level have most to gain or to give.
        misfit = np.abs(problem.logs(x) - bound.level)
        misfit += misfit.mean() / 2 + 1e-12
        group = np.sort(
            rng.choice(n, min(_GROUP + idle % 3, n - 1), replace=False, p=misfit / misfit.sum())
        )
        pairs, small = _among(problem, x, group)
        own = x[pairs]
        prices = bound_at(small, small.logs(own), bound.rent[group])
        # Against a rival that lacks a unit, the search also finds divisions that only tie with
        # the present one. Taking those opens new ways out.
        rival = own.copy()
        spare = np.flatnonzero((own > 0) & (np.bincount(small.buyer, own)[small.buyer] > 1))
        rival[spare[np.argsort(small.log_value[spare] - prices.level[small.buyer[spare]])[:1]]] -= 1
        x[pairs] = small.better(search(small, prices, rival, _WIDTH, deadline)[0], own)
        idle = idle + 1 if small.better(own, x[pairs]) is own else 0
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

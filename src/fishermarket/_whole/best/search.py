"""Trying every division that the bound cannot rule out, all at once, good by good.

An integer program is solved to a tolerance. This search is exact: floats only discard what is
clearly worse, and the divisions that remain are compared in whole numbers. Where there are too
many to hold, it keeps the most hopeful. That proves nothing, but finds a division that is hard to
beat, and so the next search has fewer.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.best.bound import Bound
from fishermarket._whole.best.problem import Problem

#: Utilities may have thousands of bits. Their remainders by this prime tell them apart.
_PRIME = 2915696333923769447
#: One pair may multiply the partial divisions by this much before the hopeless are dropped.
_MOST_CHOICES = 8
#: Comparing two whole divisions exactly costs as much as holding this many partial ones.
_COMPARISON = 10


class _Stopped(Exception):
    pass


class _Step(NamedTuple):
    """For each partial division after one pair: where it came from, and the pair's amount."""

    pair: int
    parent: Array
    amount: Array


@dataclass
class _Partial:
    """Divisions of the goods so far. The first three are (buyers, divisions)."""

    #: log(utility / level), the utility's remainder, and the number of units.
    log: Array
    remainder: Array
    count: Array
    #: The bound, but for what the goods to come will fetch.
    worth: Array

    def take(self, chosen: Array) -> "_Partial":
        return _Partial(*(a.take(chosen, axis=-1) for a in vars(self).values()))


def search(
    problem: Problem, bound: Bound, x: Array, width: int, deadline: float
) -> tuple[Array, bool]:
    """A division no worse than `x`, and whether it is the best. `width` are held at a time."""
    state = _Search(problem, bound, x, width, deadline)
    try:
        state.run()
    except _Stopped:
        state.complete = False
    return state.x, state.complete


class _Search:
    def __init__(
        self, problem: Problem, bound: Bound, x: Array, width: int, deadline: float
    ) -> None:
        self.problem, self.bound, self.x = problem, bound, x
        self.width, self.deadline, self.complete = width, deadline, True
        self.limited, self.kinds = problem.limited, _kinds(problem)
        self.bar = problem.bar(x) - bound.noise - problem.weight @ bound.level
        self.log_value = problem.log_value - bound.level[problem.buyer]
        # The dearest goods come first, since they tell most; and within each, the highest bids.
        pairs = np.flatnonzero(bound.possible(problem, problem.welfare(x)))
        good = problem.good[pairs]
        pairs = pairs[np.lexsort((-bound.bid[pairs], good, -bound.price[good]))]
        self.goods = np.split(pairs, np.flatnonzero(np.diff(problem.good[pairs])) + 1)
        # The log of all that a buyer could still get: at the start, before each pair, and after it.
        self.reach = np.full(len(problem.budget), -np.inf)
        self.before, self.after = np.zeros((2, len(problem.buyer)))
        for p in pairs[::-1]:
            i = problem.buyer[p]
            self.after[p] = self.reach[i]
            more = self.log_value[p] + np.log(problem.cap[p])
            self.before[p] = self.reach[i] = np.logaddexp(self.reach[i], more)

    def run(self) -> None:
        problem, bound, n = self.problem, self.bound, len(self.problem.budget)
        start = problem.weight @ _outlook(np.full(n, -np.inf), self.reach)
        start += bound.rent[bound.rent > 0] @ problem.max_total[bound.rent > 0]
        partial = _Partial(
            np.full((n, 1), -np.inf),
            np.zeros((n, 1), np.uint64),
            np.zeros((n, 1), np.int64),
            np.array([start]),
        )
        supplies = problem.supply[[problem.good[pairs[0]] for pairs in self.goods]]
        fetched = np.array([bound.bid[pairs] @ bound.won[pairs] for pairs in self.goods])
        history: list[_Step] = []
        for k, pairs in enumerate(self.goods):
            partial, steps = self._share_out(partial, pairs, supplies[k], fetched[k + 1 :].sum())
            # Too few units may be left to serve those who have none.
            alive = np.flatnonzero((partial.count == 0).sum(0) <= supplies[k + 1 :].sum())
            kept = alive[np.unique(self._fingerprints(partial)[alive], return_index=True)[1]]
            partial, (p, parent, amount) = partial.take(kept), steps[-1]
            history += [*steps[:-1], _Step(p, parent[kept], amount[kept])]

        welfare = problem.weight @ partial.log
        close = np.flatnonzero(
            welfare >= max(self.bar, welfare.max(initial=self.bar) - bound.noise)
        )
        close = close[self._most_hopeful(welfare[close], self.width // _COMPARISON + 1)]
        finalists = np.zeros((len(close), len(self.x)), np.int64)
        for p, parent, amount in reversed(history):
            finalists[:, p], close = amount[close], parent[close]
        for rival in finalists:
            self._check_time()
            self.x = problem.better(self.x, rival)

    def _share_out(
        self, partial: _Partial, pairs: Array, supply: int, later: float
    ) -> tuple[_Partial, list[_Step]]:
        """Extend `partial` by every hopeful way to share one good."""
        problem, bound, steps = self.problem, self.bound, []
        worth, origin = partial.worth, np.arange(len(partial.worth))
        left = np.full(len(origin), supply)
        units = np.append(0, np.cumsum(problem.cap[pairs]))
        money = np.append(0, np.cumsum(problem.cap[pairs] * np.maximum(bound.bid[pairs], 0)))
        for k, p in enumerate(pairs):
            i, last = problem.buyer[p], k == len(pairs) - 1
            log, room = partial.log[i, origin], problem.max_total[i] - partial.count[i, origin]
            most = np.minimum(np.minimum(left, problem.cap[p]), room).astype(np.int64)
            # What nobody else can take is better had than left.
            choices = np.ones_like(most) if last and not self.limited[i] else most + 1
            self._check_time()
            if (size := int(choices.sum())) > _MOST_CHOICES * self.width:
                raise _Stopped
            parent = np.repeat(np.arange(len(most)), choices)
            amount = (most + 1 - np.cumsum(choices))[parent] + np.arange(size)
            was = _outlook(log, np.where(room > 0, self.before[p], -np.inf))[parent]
            reach = np.where(room[parent] > amount, self.after[p], -np.inf)
            now = _outlook(self._added(log[parent], p, amount), reach)
            worth = worth[parent] + problem.weight[i] * (now - was) - bound.rent[i] * amount
            left = left[parent] - amount
            rest = np.interp(units[k + 1] + left, units, money) - money[k + 1]
            hope = worth + rest + later
            kept = np.flatnonzero(hope >= self.bar - 1e-15 * money[-1])
            kept = kept[self._most_hopeful(hope[kept], self.width)]
            worth, left, parent = worth[kept], left[kept], parent[kept].astype(np.int32)
            origin = origin[parent]
            steps.append(_Step(p, parent, amount[kept].astype(np.min_scalar_type(supply))))

        partial, at = partial.take(origin), np.arange(len(origin))
        partial.worth = worth
        for p, parent, amounts in reversed(steps):
            i, amount, at = problem.buyer[p], amounts[at], parent[at]
            gets = np.flatnonzero(amount)
            amount = amount[gets].astype(np.int64)
            partial.log[i, gets] = self._added(partial.log[i, gets], p, amount)
            partial.count[i, gets] += amount
            distinct, which = np.unique(amount, return_inverse=True)
            more = np.array([problem.value[p] * int(q) % _PRIME for q in distinct], np.uint64)
            partial.remainder[i, gets] = (partial.remainder[i, gets] + more[which]) % _PRIME
        return partial, steps

    def _added(self, log: Array, p: int, amount: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.logaddexp(log, self.log_value[p] + np.log(amount))

    def _fingerprints(self, partial: _Partial) -> Array:
        """Equal for divisions that have the same future, even if like buyers change places."""
        total = np.zeros(len(partial.worth), np.uint64)
        for i, kind in enumerate(self.kinds):
            counted = partial.count[i].astype(np.uint64) * bool(self.limited[i])
            total += _scrambled(partial.remainder[i] + _scrambled(counted * len(self.kinds) + kind))
        return total

    def _most_hopeful(self, hope: Array, count: int) -> Array:
        if len(hope) <= count:
            return slice(None)
        self.complete = False
        least = np.partition(hope, -count)[-count]
        return np.append(np.flatnonzero(hope > least), np.flatnonzero(hope == least))[:count]

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise _Stopped


def _outlook(log: Array, reach: Array) -> Array:
    """The most that log utility can become, less the credit for what is added on the way."""
    now = np.exp(np.minimum(log, 0))
    end = np.minimum(np.logaddexp(log, reach), 0)
    return np.where(log >= 0, log, end - (np.exp(end) - now))


def _kinds(problem: Problem) -> list[int]:
    """The same number for buyers who differ in nothing."""
    seen: dict[tuple[object, ...], int] = {}
    columns = problem.good, problem.value, problem.cap
    return [
        seen.setdefault((budget, most, *(tuple(column[row]) for column in columns)), len(seen))
        for budget, most, row in zip(problem.budget, problem.max_total, problem.rows, strict=True)
    ]


def _scrambled(a: Array) -> Array:
    for _ in range(3):
        a = (a ^ (a >> 31)) * _PRIME + 1
    return a

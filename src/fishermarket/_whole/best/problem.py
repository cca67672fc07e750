"""The best division as a problem in which everybody must be served, with exact comparisons."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from typing import Self

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.units import Entries, Units, require_countable

#: Logarithms that decide between two divisions are right to this many digits, less 5.
_DIGITS = 60


@dataclass(frozen=True)
class Problem:
    """Maximise Σ weight · log utility over whole amounts for the pairs, with no utility zero.

    Buyers who cannot be served at all are left out. If k of the others must still go without,
    there is one more good, Nothing, with k units that are worth 1 to everybody. Whoever holds one
    adds log 1 to the sum, and holds no other good, or fewer than k would have gone without.
    """

    #: For each pair, sorted by buyer.
    buyer: Array
    good: Array
    cap: Array
    #: Python integers: each buyer's values in the largest unit that measures them all.
    value: Array
    log_value: Array
    #: For each buyer: the position in the market, the logarithm of that unit, and the budget.
    place: Array
    log_unit: Array
    budget: Array
    #: In proportion to the budgets, and adding up to 1 at most.
    weight: Array
    max_total: Array
    supply: Array

    def where(self, chosen: Array) -> Self:
        """With only some of the pairs."""
        names = "buyer", "good", "cap", "value", "log_value"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @property
    def limited(self) -> Array:
        """Which buyers `max_total` can hold back."""
        return self.max_total < np.bincount(self.buyer, self.cap, len(self.budget))

    @property
    def rows(self) -> list[Array]:
        """Each buyer's pairs."""
        return members(self.buyer)

    def allows(self, x: Array) -> bool:
        totals = np.bincount(self.buyer, x, len(self.budget))
        return bool(
            np.all((x >= 0) & (x <= self.cap))
            and np.all((totals >= 1) & (totals <= self.max_total))
            and np.all(np.bincount(self.good, x, len(self.supply)) <= self.supply)
        )

    def utilities(self, x: Array) -> list[int]:
        totals, held = [0] * len(self.budget), np.flatnonzero(x)
        for i, value, amount in zip(self.buyer[held], self.value[held], x[held], strict=True):
            totals[i] += value * int(amount)
        return totals

    def logs(self, x: Array) -> Array:
        return np.array([math.log(u) for u in self.utilities(x)])

    def welfare(self, x: Array) -> float:
        return math.fsum(self.weight * self.logs(x))

    def bar(self, x: Array) -> float:
        """The least welfare that a better division could have: its product is 1 more at least."""
        powers = _in_common_unit(self.budget.tolist())[0]
        if max(powers) > 100:
            return self.welfare(x)
        return self.welfare(x) + math.log1p(math.exp(-self.logs(x) @ powers)) * (
            self.weight[0] / powers[0]
        )

    def better(self, x: Array, y: Array) -> Array:
        """`y` if it is strictly better, else `x`."""
        changes = zip(range(len(self.budget)), self.utilities(x), self.utilities(y), strict=True)
        return y if self.improves(changes) else x

    def improves(self, changes: Iterable[tuple[int, int, int]]) -> bool:
        """Whether these (buyer, utility before, utility after) raise the Nash welfare."""
        ratios: dict[float, Fraction] = defaultdict(lambda: Fraction(1))
        for i, before, after in changes:
            if after <= 0:
                return False
            if after != before:
                ratios[float(self.budget[i])] *= Fraction(after, before)
        factors = {budget: ratio for budget, ratio in ratios.items() if ratio != 1}
        if len(rising := {ratio > 1 for ratio in factors.values()}) < 2:
            return True in rising
        with localcontext(Context(2 * _DIGITS)):
            terms = [Decimal(budget) * _log(ratio) for budget, ratio in factors.items()]
            return sum(terms) > max(map(abs, terms)).scaleb(5 - _DIGITS)


def members(group: Array) -> list[Array]:
    """The positions that hold 0, those that hold 1, and so on."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _log(ratio: Fraction) -> Decimal:
    excess = Decimal(ratio.numerator - ratio.denominator) / ratio.denominator
    if excess.adjusted() < -_DIGITS:
        return excess
    return (Decimal(ratio.numerator) / ratio.denominator).ln()


def wanted_pairs(units: Units) -> tuple[Entries, Array]:
    """The valuations that can count, and the most units of each."""
    pairs = Entries.of(units.valuations)
    buyer, good, _ = pairs
    cap = np.minimum.reduce([units.caps(buyer, good), units.supplies[good], units.max_total[buyer]])
    wanted = (cap > 0) & (units.budgets[buyer] > 0)
    return pairs.where(wanted), cap[wanted]


def problem_of(units: Units, pairs: Entries, cap: Array) -> tuple[Problem, Array]:
    """The problem, and amounts that serve everybody. Nothing is the last good."""
    place, buyer = np.unique(pairs.buyer, return_inverse=True)
    n, m = len(place), len(units.supplies)
    supply = np.minimum(units.supplies, np.bincount(pairs.good, cap, m))
    require_countable(supply, "divide")
    good, value, x = pairs.good, pairs.amount.tolist(), _matching(buyer, pairs.good, supply)
    unserved = np.bincount(buyer, x, n) == 0
    if unserved.any():
        buyer, good = np.append(buyer, np.arange(n)), np.append(good, np.full(n, m))
        cap, x, value = np.append(cap, np.ones(n)), np.append(x, unserved), value + [1] * n
    rows = members(buyer)
    order = np.concatenate(rows)
    measured = [_in_common_unit([value[p] for p in row]) for row in rows]
    integers = [v for row, _ in measured for v in row]
    weight = units.budgets[place] / units.budgets[place].max()
    problem = Problem(
        buyer[order],
        good[order],
        cap[order].astype(np.int64),
        np.array(integers, object),
        np.array([math.log(v) for v in integers]),
        place,
        np.array([log_unit for _, log_unit in measured]),
        units.budgets[place],
        np.maximum(weight / weight.sum(), 1e-300),
        units.max_total[place],
        np.append(supply, unserved.sum()).astype(np.int64),
    )
    return problem, x[order]


def _in_common_unit(values: list[float]) -> tuple[list[int], float]:
    """The values as multiples of their greatest common divisor, and its logarithm."""
    ratios = [v.as_integer_ratio() for v in values]
    denominator = max(d for _, d in ratios)
    integers = [k * (denominator // d) for k, d in ratios]
    divisor = math.gcd(*integers)
    return [k // divisor for k in integers], math.log(divisor) - math.log(denominator)


def _matching(buyer: Array, good: Array, supply: Array) -> Array:
    """One unit each for as many buyers as possible, as an amount for each pair."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    n, m = buyer.max() + 1, len(supply)
    source, sink = n + m, n + m + 1
    tails = np.concatenate([np.full(n, source), buyer, n + np.arange(m)])
    heads = np.concatenate([np.arange(n), n + good, np.full(m, sink)])
    room = np.append(np.ones(n + len(buyer)), np.minimum(supply, n)).astype(np.int32)
    graph = csr_array((room, (tails.astype(np.int32), heads.astype(np.int32))), (sink + 1,) * 2)
    return csr_array(maximum_flow(graph, source, sink).flow)[buyer, n + good].astype(np.int64)

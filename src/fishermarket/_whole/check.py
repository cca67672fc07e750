"""What a whole allocation is worth, and who envies whom. No code that chose it is used here."""

import math

import numpy as np

from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._whole.units import Entries, Units

#: Envy below this share of the buyer's utility is an error of rounding.
_ROUNDING = 1e-12
#: Bundles are compared with buyers in blocks of about this many pairs.
_BLOCK = 2**20


def holdings(allocation: Array) -> tuple[Array, Entries]:
    """The entries that are not zero, by draw and buyer, and the draw that each belongs to."""
    *_, n, m = allocation.shape
    row, good, amount = Entries.of(allocation.reshape((math.prod(allocation.shape[:-1]), m)))
    return row // n, Entries(row % n, good, amount)


def checked_utilities(units: Units, allocation: Array) -> Array:
    """(..., buyers), for an allocation that keeps to the supplies and the limits."""
    draw, (buyer, good, amount) = holdings(allocation)
    count = math.prod(allocation.shape[:-2])

    def totals(index: Array, size: int, weights: Array) -> Array:
        sums = np.bincount(draw * size + index, weights, count * size)
        return sums.astype(float).reshape(*allocation.shape[:-2], size)

    n, m = units.shape
    if (
        np.any((amount < 0) | (amount > units.caps(buyer, good)))
        or np.any(totals(buyer, n, amount) > units.max_total)
        or np.any(totals(good, m, amount) > units.supplies)
    ):
        raise RuntimeError("the whole units break a supply or a limit: this is a bug")
    return totals(buyer, n, units.values(buyer, good) * amount)


def envy(units: Units, allocation: Array, utilities: Array) -> Array:
    """A row of (draw,) buyer and other buyer for each case of envy by more than one unit."""
    if allocation.ndim == 2:
        return _envy(units, Entries.of(allocation), utilities)
    draw, held = holdings(allocation)
    ends = np.searchsorted(draw, np.arange(len(utilities) + 1))
    found = [_envy(units, held.where(slice(*ends[k : k + 2])), u) for k, u in enumerate(utilities)]
    which = np.repeat(np.arange(len(found)), [len(pairs) for pairs in found])
    return np.column_stack([which, np.concatenate(found)])


def comparisons(units: Units, allocation: Array) -> int:
    """About how many valuations `envy` must read for one allocation."""
    buyer, good, amount = Entries.of(allocation)
    good = good[np.bincount(buyer, amount)[buyer] > 1]
    n, m = units.shape
    if is_sparse(units.valuations):
        return int(np.bincount(units.valuations.indices, minlength=m)[good].sum())
    return n * len(good)


def _envy(units: Units, held: Entries, utilities: Array) -> Array:
    from scipy.sparse import csr_array

    sizes = np.bincount(held.buyer, held.amount, len(utilities))
    owners = np.flatnonzero(sizes > 1)
    bundles = csr_array((held.amount.astype(float), held[:2]), units.shape)
    by_good = units.valuations.T.astype(float)
    by_good = by_good.tocsr() if is_sparse(by_good) else np.ascontiguousarray(by_good)
    budgets = units.budgets / (units.budgets.max() or 1)
    content = utilities * (1 + _ROUNDING)
    found = [np.zeros((0, 2), int)]
    step = max(1, _BLOCK // int(comparisons(units, bundles) / max(len(owners), 1) + 1))
    for start in range(0, len(owners), step):
        block = owners[start : start + step]
        place, buyer, worth = Entries.of(bundles[block] @ by_good)
        other = block[place]
        # The best unit is worth at least the average, and that rules out most pairs.
        bar = content[buyer] * budgets[other]
        close = worth * (1 - 1 / sizes[other]) * budgets[buyer] > bar
        buyer, other, bar = buyer[close], other[close], bar[close]
        envies = _without_the_best(units, buyer, bundles[other]) * budgets[buyer] > bar
        found.append(np.column_stack([buyer, other])[envies])
    pairs = np.concatenate(found)
    return pairs[np.lexsort(pairs.T[::-1])]


def _without_the_best(units: Units, buyer: Array, bundles: Array) -> Array:
    """The most that each buyer's limits let them have from a bundle, less its best unit."""
    case, good, amount = Entries.of(bundles)
    value = units.values(buyer[case], good)
    order = np.lexsort((-value, case))
    value, amount = value[order], np.minimum(amount, units.caps(buyer[case], good))[order]
    amount = amount.astype(np.int64)
    before = np.cumsum(amount) - amount
    before -= before[np.searchsorted(case, case)]
    taken = np.minimum(before + amount, units.max_total[buyer[case]]) - np.maximum(before, 1)
    return np.bincount(case, value * np.maximum(taken, 0), len(buyer))

"""Whole units as people look at them: columns, and a report."""

import math
from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._io import views
from fishermarket._io.terminal import lay_out
from fishermarket._whole import check
from fishermarket._whole.units import Entries, Units

#: A report lists envy only if finding it takes no more than a few seconds.
_MOST_COMPARISONS = 5e8
_MOST_ENVIOUS = 10


def unit_columns(division: Any) -> dict[str, Array]:
    """A row for each good that a buyer gets."""
    draw, (buyer, good, amount) = check.holdings(division.allocation)
    buyers, goods = _names(division)
    columns = {"buyer": buyers[buyer], "good": goods[good], "quantity": amount}
    return {"draw": draw} | columns if division.allocation.ndim > 2 else columns


def affordable_envy(division: Any) -> Array | None:
    """`division.envy`, unless that would take long."""
    cost = check.comparisons(Units.of(division.market, "envy"), division.allocation)
    return division.envy if cost <= _MOST_COMPARISONS else None


def outcome(division: Any) -> str:
    return f"Whole units: {division.message}."


def report(division: Any) -> str:
    single = division.allocation.ndim == 2
    lines = [outcome(division), "", *lay_out(listing(division))]
    if single:
        lines += ["", *findings(division)]
    return "\n".join(lines)


def listing(division: Any) -> views.Listing:
    """Each buyer's utility beside their share, and their units if there is one allocation."""
    buyers, goods = _names(division)
    allocation, utilities = division.allocation, division.utilities
    if allocation.ndim == 2:
        columns = {"Utility": utilities}
    else:
        columns = {"Least": utilities.min(0), "Most": utilities.max(0), "Mean": utilities.mean(0)}
    columns["Share"] = division.shares

    def row(i: int) -> list[str]:
        cells = [views.printable(buyers[i]), *(views.number(a[i]) for a in columns.values())]
        if allocation.ndim > 2:
            return cells
        _, own, amounts = Entries.of(
            allocation[[i]] if is_sparse(allocation) else allocation[i, None]
        )
        items = [f"{views.printable(goods[j])} ({k:,})" for j, k in zip(own, amounts, strict=True)]
        long = math.prod(allocation.shape) > 60**2
        return [*cells, (views.abridged if long else ", ".join)(items) or "nothing"]

    headings = ["Buyer", *columns, *["Gets"] * (allocation.ndim == 2)]
    return views.shortened(headings, len(buyers), row, ("Buyer", "Gets"))


def findings(division: Any) -> list[str]:
    """Sentences on who is left with nothing, and on who envies whom."""
    names = _names(division)[0]

    def named(positions: Array) -> str:
        return views.abridged([views.printable(name) for name in names[positions]])

    lines = []
    if len(empty := np.flatnonzero((division.utilities == 0) & (division.shares > 0))):
        lines.append(f"Left with nothing of value: {named(empty)}.")
    if (envy := affordable_envy(division)) is None:
        return [*lines, "There are too many buyers to compare each with every other for envy."]
    if not len(envy):
        return [*lines, "Nobody envies another by more than one unit."]
    envious = np.unique(envy[:, 0])
    for i in envious[:_MOST_ENVIOUS]:
        others = named(envy[envy[:, 0] == i, 1])
        lines.append(f"{views.printable(names[i])} envies {others} by more than one unit.")
    if (more := len(envious) - _MOST_ENVIOUS) > 0:
        lines.append(f"Such envy is felt by {views.counted(more, 'more buyer')}.")
    return lines


def _names(division: Any) -> tuple[Array, Array]:
    *_, n, m = division.allocation.shape
    return views.label_array(division.buyers, n), views.label_array(division.goods, m)

"""The equilibrium conditions of a linear market, in rational arithmetic.

This is the proof. It trusts nothing, and shares no code with what built the answer.
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

#: For each buyer, a number for some of the goods; the others have zero.
Rows = Sequence[Mapping[int, Fraction]]


def first_failure(
    valuations: Rows,
    budgets: Sequence[Fraction],
    supplies: Sequence[Fraction],
    prices: Sequence[Fraction],
    allocation: Rows,
    name: Callable[[str, int], str],
) -> str | None:
    """The first condition that does not hold exactly, in words, or None if all do.

    `name("buyer", i)` and `name("good", j)` say how to refer to each.
    """
    sold = [Fraction(0)] * len(supplies)
    for i, bundle in enumerate(allocation):
        for j, quantity in bundle.items():
            if quantity < 0:
                return f"signs: {name('buyer', i)} gets less than none of {name('good', j)}"
            sold[j] += quantity
    for j, (price, supply) in enumerate(zip(prices, supplies, strict=True)):
        if price < 0:
            return f"signs: {name('good', j)} has a negative price"
        if sold[j] > supply:
            return f"oversold: more of {name('good', j)} is sold than there is"
        if sold[j] < supply and price > 0:
            return f"unsold: some of {name('good', j)} is left, yet it is not free"

    floors = [_bracket(price)[0] for price in prices]
    for i, (values, budget, bundle) in enumerate(zip(valuations, budgets, allocation, strict=True)):
        active = budget > 0 and any(v > 0 and supplies[j] > 0 for j, v in values.items())
        if sum(prices[j] * x for j, x in bundle.items()) != (budget if active else 0):
            return f"budget: {name('buyer', i)} does not spend exactly what they should"
        if not active:
            continue
        utility = sum(values.get(j, 0) * x for j, x in bundle.items())
        if utility == 0:
            return f"optimality: {name('buyer', i)} gets nothing of value"
        # The bundle is the best that the budget buys if no good gives utility more cheaply.
        cost = budget / utility
        ceiling = _bracket(cost)[1]
        for j, v in values.items():
            if v * ceiling > floors[j] and v * cost > prices[j]:
                return f"optimality: {name('buyer', i)} would rather buy {name('good', j)}"
    return None


def _bracket(x: Fraction) -> tuple[Fraction, Fraction]:
    """Short fractions on either side of `x`, which spare most products of thousands of digits."""
    unit = Fraction(2) ** (x.numerator.bit_length() - x.denominator.bit_length() - 40)
    below = x // unit * unit
    return below, below + unit

"""Divide an estate so that no heir envies another's share, and few things need splitting.

Each heir spreads 100 points over the items, and gets a budget in proportion to the inheritance.
"""

import fishermarket as fm

heirs = ["spouse", "daughter", "son"]
items = ["house", "cabin", "piano", "paintings", "boat"]
points = [
    [60, 15, 5, 15, 5],
    [40, 25, 20, 10, 5],
    [45, 20, 2, 8, 25],
]
market = fm.Market(points, budgets=[50, 25, 25], buyers=heirs, goods=items)

# At most heirs - 1 items are split, and the fractions are proved to be an equilibrium.
proof = fm.certify(market, fm.solve(market, exact=True))

for item, price in zip(items, proof.prices, strict=True):
    print(f"The {item}: {float(price):.1f}% of the estate")
for heir, bundle in zip(heirs, proof.allocation, strict=True):
    shares = [f"{'all' if share == 1 else share} of the {items[j]}" for j, share in bundle.items()]
    print(f"The {heir} gets {', '.join(shares)}")

# If nothing may be split: the division of whole items with the greatest Nash welfare.
print()
print(fm.divide(market).report())

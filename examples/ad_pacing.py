"""Pace advertisers' budgets in first-price auctions.

Each advertiser bids its value times one multiplier. In equilibrium nobody overspends, and only
those who use up their budget bid less than their value.
"""

import numpy as np

import fishermarket as fm

advertisers = ["shoes", "travel", "insurance", "games"]
audiences = ["news", "sport", "video"]
value_per_thousand = np.array([[4, 9, 5], [7, 3, 6], [12, 8, 4], [2, 5, 7]])
market = fm.Market(
    value_per_thousand,
    budgets=[1500, 5000, 2000, 800],
    supplies=[400, 300, 500],  # thousands of impressions
    utility="quasilinear",
)
eq = fm.solve(market, exact=True)

for audience, price in zip(audiences, eq.prices, strict=True):
    print(f"{audience:10} {price:.2f} per thousand")
for name, pacing, won, kept in zip(advertisers, eq.pacing, eq.allocation, eq.unspent, strict=True):
    print(f"{name:10} bids {pacing:4.0%} of its value, wins {won.round()}, keeps {kept:.0f}")

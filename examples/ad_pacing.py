"""Pace advertisers' budgets in first-price auctions.

Each advertiser bids its value times one multiplier. In equilibrium nobody overspends, and only
those who use up their budget bid less than their value. An advertiser who wants a return of 1.5 on
its spending divides its values by 1.5, and nothing is sold below its reserve price.
"""

import numpy as np

import fishermarket as fm

advertisers = ["shoes", "travel", "insurance", "games"]
audiences = ["news", "sport", "video"]
value_per_thousand = np.array([[4, 9, 5], [7, 3, 6], [12, 8, 4], [2, 5, 7]])
target_return = np.array([1, 1.25, 1.5, 1])
most_worth_paying = value_per_thousand / target_return[:, None]
market = fm.Market(
    most_worth_paying,
    budgets=[1500, 5000, 2000, 800],
    supplies=[400, 300, 500],  # thousands of impressions
    utility="quasilinear",
    reserves=[3, 3, 6.5],
)
eq = fm.solve(market, exact=True)

for audience, price in zip(audiences, eq.prices, strict=True):
    print(f"{audience:10} {price:.2f} per thousand")
for name, pacing, won, kept in zip(advertisers, eq.pacing, eq.allocation, eq.unspent, strict=True):
    print(f"{name:10} bids {pacing:4.0%} of its most, wins {won.round()}, keeps {kept:.0f}")

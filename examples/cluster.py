"""Share a cluster among teams whose tasks need its resources in fixed proportions.

Prices show which resources are the bottlenecks: one in excess is free.
"""

import fishermarket as fm

teams = ["analytics", "training", "web"]
resources = ["cores", "GB of memory", "GB of disk"]
needs_per_task = [
    [2, 32, 100],
    [16, 32, 50],
    [1, 2, 5],
]
market = fm.Market(
    needs_per_task,
    budgets=[2, 2, 1],  # each team's entitlement
    supplies=[1024, 4096, 50_000],
    utility="leontief",
)
eq = fm.solve(market)

for team, tasks in zip(teams, eq.utilities, strict=True):
    print(f"{team:10} runs {tasks:.1f} tasks")
used = eq.allocation.sum(axis=0)
for resource, amount, supply, price in zip(
    resources, used, market.supplies, eq.prices, strict=True
):
    print(f"{amount:.0f} of {supply} {resource} in use, at a price of {price:.2g}")

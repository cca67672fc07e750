"""Who gains from one more unit of a good, and which good would help a given buyer most?

`jvp` follows one cause to all its effects, and `vjp` traces one effect to all its causes.
"""

import fishermarket as fm

teams = ["vision", "speech", "search"]
machines = ["old", "new", "large"]
jobs_per_machine = [
    [3, 8, 9],
    [5, 6, 7],
    [1, 2, 10],
]
market = fm.Market(jobs_per_machine, [4, 3, 2], [40, 25, 12], buyers=teams, goods=machines)
eq = fm.solve(market)
d = fm.derivative(market, eq)

print("With one more new machine:")
change = d.jvp(supplies={"new": 1})
for team, gain in zip(teams, change.utilities, strict=True):
    print(f"  {team:7} runs {gain:.2f} more jobs")
for machine, price, move in zip(machines, eq.prices, change.prices, strict=True):
    print(f"  the price of {machine} machines moves by {move / price:z.2%}")

print("The search team's gain from one more machine:")
for machine, gain in zip(machines, d.vjp(utilities={"search": 1}).supplies, strict=True):
    print(f"  {machine:7} {gain:z.2f} jobs")

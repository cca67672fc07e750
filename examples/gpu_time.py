"""Share GPUs among jobs, none of which can run for more than all of the time."""

import fishermarket as fm

kinds = ["old", "middle", "new"]
steps_per_second = {
    "vision": [2, 7, 10],
    "speech": [5, 9, 11],
    "language": [1, 3, 9],
    "ranking": [8, 9, 10],
}
market = fm.Market(list(steps_per_second.values()), supplies=[2, 1, 1], max_total=1)
eq = fm.solve(market)

for job, time, speed in zip(steps_per_second, eq.allocation, eq.utilities, strict=True):
    shares = ", ".join(f"{share:.0%} {kind}" for kind, share in zip(kinds, time, strict=True))
    print(f"{job:9} {shares}: {speed:.1f} steps a second")
print("price of a GPU:", dict(zip(kinds, eq.prices.round(2).tolist(), strict=True)))

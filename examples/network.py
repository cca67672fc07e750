"""Share a network's links between flows by weighted proportional fairness.

The rates maximise Σ weight·log(rate) within the links' capacities. Each link gets a slack
variable with no weight, and its y is a toll: every flow pays exactly its weight in tolls.
"""

import numpy as np
import scipy.sparse as sp

import fishermarket as fm

capacities = {"north-hub": 10, "south-hub": 6, "hub-port": 12, "port-island": 3, "north-south": 8}
# Each flow's weight and route.
flows = {
    "video": (3, ["north-hub", "hub-port"]),
    "backup": (1, ["south-hub", "hub-port"]),
    "calls": (2, ["south-hub", "hub-port", "port-island"]),
    "sensors": (1, ["port-island"]),
    "mirror": (1, ["north-south", "south-hub"]),
}

weights, routes = zip(*flows.values(), strict=True)
uses = sp.csr_array([[link in route for route in routes] for link in capacities], dtype=float)
problem = fm.WLCP(
    A=sp.hstack([uses, sp.eye_array(len(capacities))]),
    b=list(capacities.values()),
    w=np.concatenate([weights, np.zeros(len(capacities))]),
)
sol = fm.solve(problem)
rates = sol.x[: len(flows)]

for name, rate, price in zip(flows, rates, uses.T @ sol.y, strict=True):
    print(f"{name:<12} rate {rate:5.2f}, pays {rate * price:.2f}")
for (link, capacity), load, toll in zip(capacities.items(), uses @ rates, sol.y, strict=True):
    print(f"{link:<12} load {load:5.2f} of {capacity:>2}, toll {toll:.3f}")

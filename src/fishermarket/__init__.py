"""Fast, verified Fisher market equilibria.

>>> import fishermarket as fm
>>> fm.solve(fm.Market([[2, 1], [3, 1]], budgets=[5, 8])).prices.round(3)
array([8.667, 4.333])
"""

from fishermarket._files import read
from fishermarket._markets.market import Market
from fishermarket._markets.verify import verify
from fishermarket._random import random_markets
from fishermarket._results import Equilibrium, Solution
from fishermarket._solve import solve
from fishermarket._status import (
    BackendFallbackWarning,
    BackendUnavailableError,
    SolveWarning,
    Status,
)

__version__ = "0.1.0"

__all__ = [
    "BackendFallbackWarning",
    "BackendUnavailableError",
    "Equilibrium",
    "Market",
    "Solution",
    "SolveWarning",
    "Status",
    "random_markets",
    "read",
    "solve",
    "verify",
]

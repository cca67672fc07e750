"""Fast, verified Fisher market equilibria.

>>> import fishermarket as fm
>>> fm.solve(fm.Market([[2, 1], [3, 1]], budgets=[5, 8])).prices.round(3)
array([8.667, 4.333])
"""

from fishermarket._exact.certificate import CertificationError
from fishermarket._exact.certify import certify
from fishermarket._files import read
from fishermarket._markets.market import Market
from fishermarket._markets.verify import verify
from fishermarket._methods.full_newton import FullNewton
from fishermarket._random import random_markets
from fishermarket._results import Equilibrium, Solution
from fishermarket._solve import solve
from fishermarket._status import (
    BackendFallbackWarning,
    BackendUnavailableError,
    SolveWarning,
    Status,
)
from fishermarket._wlcp.problem import WLCP
from fishermarket._wlcp.random import random_wlcps

__version__ = "0.1.0"

__all__ = [
    "WLCP",
    "BackendFallbackWarning",
    "BackendUnavailableError",
    "CertificationError",
    "Equilibrium",
    "FullNewton",
    "Market",
    "Solution",
    "SolveWarning",
    "Status",
    "certify",
    "random_markets",
    "random_wlcps",
    "read",
    "solve",
    "verify",
]

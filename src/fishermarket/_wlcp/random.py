"""Seeded random problems that have a solution."""

import numpy as np

from fishermarket._backends.memory import require_memory
from fishermarket._batch.options import whole_number
from fishermarket._wlcp.problem import WLCP


def random_wlcps(count: int, m: int, n: int, seed: int = 0) -> WLCP:
    """Draw a batch of solvable problems with positive weights and c = 0.

    The entries of A, of w and of a point x are uniform on (0, 1], and b = Ax. Member k depends
    only on `seed`, `m`, `n` and k, so a longer batch begins with a shorter one.

    Parameters
    ----------
    count : int
    m, n : int
        The numbers of equations and of variables.
    seed : int

    Examples
    --------
    >>> import fishermarket as fm
    >>> problems = fm.random_wlcps(100, 3, 8)
    >>> problems
    WLCP(3 equations, 8 variables, batch (100,))
    >>> fm.solve(problems).message
    'solved all 100'
    """
    count, seed = whole_number(count, "count", 0), whole_number(seed, "seed", 0)
    m, n = whole_number(m, "m", 1), whole_number(n, "n", 1)
    require_memory(8 * count * (m + 2) * n, f"drawing {count:,} problems", "draw fewer at a time")
    values = np.random.default_rng(seed).random((count, m + 2, n))
    np.subtract(1.0, values, out=values)
    A, x, w = values[:, :m], values[:, m], values[:, m + 1]
    return WLCP(A, np.einsum("kij,kj->ki", A, x), w)

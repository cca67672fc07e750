"""Cholesky factorisation of a sparse matrix whose factor has a dense core, as an expander's has.

Rows of low degree that do not touch each other are eliminated together, by one sparse product.
That is repeated while it saves time, and LAPACK factors the core that is left.
"""

from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._backends.memory import require_memory
from fishermarket._backends.numpy_backend import PIVOT_FLOOR, factor_one

#: Rough nanoseconds of a round: for its calls, and for each entry that it reads or makes.
_ROUND_COST, _ENTRY_COST = 600_000, 25
#: With fewer rows, no round pays.
FEWEST_ROWS = 400
#: Only this share of the rows, those of least degree, may be pivots of a round.
_ELIGIBLE = 0.4


def dense_cost(order: float) -> float:
    """Rough nanoseconds to factor a dense matrix."""
    return order**3 / 120 + 5 * order**2


def require_dense(order: int) -> None:
    require_memory(32 * order**2, "this market's Newton step", "use a smaller market")


def factor_with_core(diagonal: Array, gram: Any) -> Solver:
    """Factor the definite diag(`diagonal`) − `gram`, which is CSR. The solver takes 1-D arrays."""
    from scipy.sparse import diags_array

    rounds, noise = [], PIVOT_FLOOR * diagonal
    matrix = diags_array(diagonal, format="csr") - gram
    while True:
        if (lack := np.maximum(noise - matrix.diagonal(), 0.0)).any():
            matrix = matrix + diags_array(np.where(lack > 0, lack + noise, 0.0), format="csr")
        if (chosen := _pivots(matrix)) is None:
            break
        pivots, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        roots = np.sqrt(matrix.diagonal()[pivots])
        noise = noise[rest]
        above = matrix[pivots][:, rest]
        above.data /= roots.repeat(np.diff(above.indptr))
        below = above.T.tocsr()
        matrix = matrix[rest][:, rest] - below @ above
        rounds.append((pivots, rest, roots, above, below))
    require_dense(matrix.shape[0])
    solve_core = factor_one(matrix.toarray())

    def solve(b: Array) -> Array:
        parts = []
        for pivots, rest, roots, _, below in rounds:
            parts.append(b[pivots] / roots)
            b = b[rest] - below @ parts[-1]
        x = solve_core(b)
        for pivots, rest, roots, above, _ in reversed(rounds):
            longer = np.empty(len(pivots) + len(rest))
            longer[rest], longer[pivots] = x, (parts.pop() - above @ x) / roots
            x = longer
        return x

    return solve


def _pivots(matrix: Any) -> Array | None:
    """An independent set of rows of low degree, by Luby's rule. None if it would not pay."""
    order, degrees = matrix.shape[0], np.diff(matrix.indptr)
    if order < FEWEST_ROWS:
        return None
    scores = degrees + np.random.default_rng(0).random(order)
    scores[degrees > np.quantile(degrees, _ELIGIBLE)] = np.inf
    chosen = np.zeros(order, bool)
    for _ in range(2):
        least = np.minimum.reduceat(scores.take(matrix.indices), matrix.indptr[:-1])
        chosen |= (scores == least) & (scores < np.inf)
        scores[matrix[chosen].indices] = np.inf
    cost = _ROUND_COST + _ENTRY_COST * (matrix.nnz + (degrees[chosen] ** 2.0).sum())
    return chosen if cost < dense_cost(order) - dense_cost(order - chosen.sum()) else None

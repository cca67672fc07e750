"""One general constraint matrix in SciPy's CSR form, on NumPy, for a batch of one.

A column with k entries puts k² into A·diag(d)·Aᵀ. So the long columns L are kept apart from the
short ones S, and what is factored is the quasi-definite

    [ S·diag(d)·Sᵀ   L·√d ]
    [   (L·√d)ᵀ       −I  ]
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._backends.memory import require_memory
from fishermarket._backends.numpy_backend import NUMPY, factor_one
from fishermarket._ipm.matrices.dense import lift
from fishermarket._ipm.matrices.sparse_cholesky import SparseCholesky

#: Up to this order, or from this share of entries on, LAPACK factors the product faster.
_SMALL_ORDER = 200
_FULL = 0.1
#: See `_fills_in`. Beyond this order, the trial itself could take gigabytes.
_ROUNDS, _LARGEST_TRIED_ORDER = 20, 15_000
#: The rows from which the product's size is estimated, and what its copies take for each entry.
_SAMPLED_ROWS, _BYTES_PER_ENTRY = 50, 64
#: The short columns alone may be singular, which takes a larger lift and then refinement.
_SPLIT_LIFT = 1e-12
_SPLIT_REFINEMENTS = 2


class SparseMatrix:
    def __init__(self, values: Any) -> None:
        self.values = sp.csr_array(values)
        self._transposed = self.values.T
        self._cholesky = SparseCholesky()

    def times(self, x: Array) -> Array:
        return (self.values @ x[0])[None]

    def transposed_times(self, y: Array) -> Array:
        return (self._transposed @ y[0])[None]

    def factor(self, d: Array) -> Solver:
        full = self._factor_is_full
        short, long = (
            _columns_times(part, np.sqrt(d[0][columns])) for columns, part in self._parts
        )
        product = short @ short.T
        if full:
            product = (product + long @ long.T).toarray()
            np.einsum("ii->i", product)[...] += lift(NUMPY, product.diagonal())
            solve = factor_one(product)
        elif long.shape[1]:
            return self._factor_split(d, product, long)
        else:
            product = product + sp.diags_array(lift(NUMPY, product.diagonal()))
            solve = self._cholesky.factor(sp.triu(product, format="csc"))
        return lambda r: solve(r[0])[None]

    def _factor_split(self, d: Array, product: Any, long: Any) -> Solver:
        m, k = long.shape
        raised = lift(NUMPY, product.diagonal() + long.power(2).sum(axis=1), _SPLIT_LIFT)
        blocks = [[sp.triu(product) + sp.diags_array(raised), long], [None, -sp.eye_array(k)]]
        solve_both = self._cholesky.factor(sp.block_array(blocks, format="csc"))

        def solve(r: Array) -> Array:
            y = np.zeros_like(r)
            for _ in range(1 + _SPLIT_REFINEMENTS):
                left = r - self.times(d * self.transposed_times(y))
                y += solve_both(np.concatenate([left[0], np.zeros(k)]))[:m]
            return y

        return solve

    @cached_property
    def _parts(self) -> list[tuple[Array, Any]]:
        """The indices and the entries of the short columns, and of the long ones."""
        m, n = self.values.shape
        long = np.bincount(self.values.indices, minlength=n) > 3 * np.sqrt(m)
        if m <= _SMALL_ORDER or np.count_nonzero(long) > m / 4:
            # Keeping them apart would cost more than the full product does.
            long[:] = False
        return [(kept, self.values[:, kept]) for kept in map(np.flatnonzero, (~long, long))]

    @cached_property
    def _factor_is_full(self) -> bool:
        """Whether to factor with LAPACK. MemoryError if the product or its factor cannot fit."""
        m = self.values.shape[0]
        if m <= _SMALL_ORDER:
            return True
        job, cure = f"factoring A·Aᵀ, of order {m:,},", "use fewer rows, or shorter columns"
        pattern = self._parts[0][1] != 0
        sample = pattern[:: m // _SAMPLED_ROWS]
        entries = (sample @ pattern.T).nnz * m // sample.shape[0]
        require_memory(_BYTES_PER_ENTRY * entries, job, cure)
        full = _fills_in(pattern @ pattern.T)
        require_memory(full * 32 * m * m, job, cure)
        return full

    def magnitudes(self) -> Self:
        return type(self)(abs(self.values))

    def counts(self) -> tuple[Array, Array]:
        pattern = self.values != 0
        return pattern.sum(axis=1)[None].astype(float), pattern.sum(axis=0)[None].astype(float)

    def with_column(self, column: Array) -> Self:
        return type(self)(sp.hstack([self.values, sp.csr_array(column.T)], format="csr"))

    def with_row(self, row: Array) -> Self:
        return type(self)(sp.vstack([self.values, sp.csr_array(row)], format="csr"))


def _fills_in(pattern: Any) -> bool:
    """Whether the Cholesky factor of a matrix with this pattern is nearly full.

    Each round eliminates the rows that have fewer entries than all their neighbours. Once three
    fifths are gone, even a full remainder costs the sparse code no more than the whole costs
    LAPACK. A pattern that fills in shows it within a few rounds.
    """
    m = pattern.shape[0]
    pattern = sp.csr_array(pattern + sp.eye_array(m, dtype=bool))
    ties = np.random.default_rng(0).permutation(m) / m
    for _ in range(_ROUNDS):
        left = pattern.shape[0]
        if left < 0.4 * m:
            break
        if pattern.nnz > _FULL * left * left:
            return True
        if m > _LARGEST_TRIED_ORDER:
            break
        rank = np.diff(pattern.indptr) + ties[:left]
        gone = rank == np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        kept = pattern[~gone]
        links = kept[:, gone]
        pattern = kept[:, ~gone] + links @ links.T
    return False


def _columns_times(a: Any, factors: Array) -> Any:
    return sp.csr_array((a.data * factors[a.indices], a.indices, a.indptr), shape=a.shape)

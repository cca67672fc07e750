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

from fishermarket._arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._backends.numpy_backend import NUMPY, factor_one
from fishermarket._newton.dense import lift
from fishermarket._newton.sparse_cholesky import SparseCholesky

#: Up to this order, or from this share of entries on, LAPACK factors the product faster.
_SMALL_ORDER = 200
_FULL = 0.1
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
        m = self.values.shape[0]
        short, long = (
            _columns_times(part, np.sqrt(d[0][columns])) for columns, part in self._parts
        )
        product = short @ short.T
        diagonal = product.diagonal()
        if long.shape[1]:
            return self._factor_split(d, product, long, diagonal)
        product = product + sp.diags_array(lift(NUMPY, diagonal))
        if m <= _SMALL_ORDER or product.nnz > _FULL * m * m:
            solve = factor_one(product.toarray())
        else:
            solve = self._cholesky.factor(sp.triu(product, format="csc"))
        return lambda r: solve(r[0])[None]

    def _factor_split(self, d: Array, product: Any, long: Any, diagonal: Array) -> Solver:
        m, k = long.shape
        raised = lift(NUMPY, diagonal + long.power(2).sum(axis=1), _SPLIT_LIFT)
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

    def magnitudes(self) -> Self:
        return type(self)(abs(self.values))

    def counts(self) -> tuple[Array, Array]:
        pattern = self.values != 0
        return pattern.sum(axis=1)[None].astype(float), pattern.sum(axis=0)[None].astype(float)

    def with_column(self, column: Array) -> Self:
        return type(self)(sp.hstack([self.values, sp.csr_array(column.T)], format="csr"))

    def with_row(self, row: Array) -> Self:
        return type(self)(sp.vstack([self.values, sp.csr_array(row)], format="csr"))


def _columns_times(a: Any, factors: Array) -> Any:
    return sp.csr_array((a.data * factors[a.indices], a.indices, a.indptr), shape=a.shape)

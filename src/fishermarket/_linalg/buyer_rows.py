"""A market's constraint matrix with r further rows for each buyer: Σⱼ Hᵏᵢⱼ·xᵢⱼ.

y ends with these rows' multipliers, n at a time. Each buyer's block of A·diag(d)·Aᵀ is of order
1 + r. Gram-Schmidt with reorthogonalisation, in the inner product that d weights, makes it diagonal
without the cancellation of a determinant. What is left is the matrix of a market with
(1 + r)·n buyers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend, Batched, Solver
from fishermarket._linalg.bipartite import Bipartite
from fishermarket._linalg.gram_schmidt import orthogonalised
from fishermarket._linalg.market import MarketMatrix, factor_blocks
from fishermarket._linalg.pairs import PairMatrix
from fishermarket._linalg.support_graph import SupportGraph

#: Static regularisation, as a factor on the diagonal. Rows that fill the supplies exactly are
#: dependent at the solution, and the Schur complement's pivots are then pure rounding error.
REGULARISED = 1 + 1e-15


@dataclass
class BuyerRows(Batched):
    """For a dense table of variables."""

    backend: Backend
    #: The matrix of the goods' rows and the utilities' rows.
    first: MarketMatrix | PairMatrix
    #: Each Hᵏ, in the layout of the variables.
    rows: tuple[Array, ...]

    def times(self, x: Array) -> Array:
        return self.backend.concat([self.first.times(x), *(self._dot(H, x) for H in self.rows)], 1)

    def transposed_times(self, y: Array) -> Array:
        prices, (beta, *multipliers) = self._split(y)
        result = self.first.transposed_times(y[:, : prices.shape[1] + beta.shape[1]])
        for H, multiplier in zip(self.rows, multipliers, strict=True):
            result = self.backend.plus_product(result, H, self._of_buyer(multiplier))
        return result

    def factor(self, d: Array) -> Solver:
        backend = self.backend
        rows = self.first.G, *self.rows
        L, _, weighted, norms = orthogonalised(backend, rows, d, self._dot, self._of_buyer)
        solve_orthogonal = self._factor(d, weighted, REGULARISED * backend.concat(norms, 1))
        below_diagonal = [(k, i) for k in range(len(L)) for i in range(k)]

        def solve(right: Array) -> Array:
            goods, r = self._split(right)
            for k, i in below_diagonal:
                r[k] = r[k] - L[k][i] * r[i]
            prices, y = self._split(solve_orthogonal(backend.concat([goods, *r], 1)))
            for k, i in reversed(below_diagonal):
                y[i] = y[i] - L[k][i] * y[k]
            return backend.concat([prices, *y], 1)

        return solve

    def _split(self, y: Array) -> tuple[Array, list[Array]]:
        """The goods' entries, and each run of one entry for every buyer."""
        m = self.first.goods
        n = (y.shape[1] - m) // (1 + len(self.rows))
        return y[:, :m], [y[:, low : low + n] for low in range(m, y.shape[1], n)]

    def _dot(self, a: Array, b: Array) -> Array:
        return self.backend.row_dot(a, b)

    def _of_buyer(self, a: Array) -> Array:
        return a[:, :, None]

    def _factor(self, d: Array, weighted: Sequence[Array], norms: Array) -> Solver:
        backend, m = self.backend, self.first.goods
        joint = backend.concat([a[:, :, :m] for a in weighted], 1)
        return factor_blocks(backend, joint, REGULARISED * backend.sum(d[:, :, :m], 1), norms)


class PairBuyerRows(BuyerRows):
    """For the flat variables of a `PairMatrix`."""

    first: PairMatrix

    def _dot(self, a: Array, b: Array) -> Array:
        return np.bincount(self.first.owner, (a * b)[0], self.first.buyers)[None]

    def _of_buyer(self, a: Array) -> Array:
        return a.take(self.first.owner, axis=1)

    @cached_property
    def _blocks(self) -> tuple[int, Bipartite | SupportGraph]:
        return self.first.blocks_for([self.first.G, *(H[0] for H in self.rows)])

    def _factor(self, d: Array, weighted: Sequence[Array], norms: Array) -> Solver:
        good, (count, blocks) = self.first.good, self._blocks
        goods = np.bincount(good, d[0, : len(good)], self.first.goods)
        joint = np.concatenate([a[0, :count] for a in weighted])
        return blocks.factor(joint, np.concatenate([REGULARISED * goods, norms[0]]))

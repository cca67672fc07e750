"""Two diagonal blocks joined by a sparse one, factored as a dense or a sparse matrix."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array, graph_of
from fishermarket._backends.base import Solver
from fishermarket._backends.numpy_backend import factor_one
from fishermarket._linalg.dense_core import FEWEST_ROWS, dense_cost, factor_with_core, require_dense
from fishermarket._linalg.sparse_cholesky import SparseCholesky

_LARGEST_DENSE_ORDER = 12_000
#: Below this density, a sparse product is quicker than BLAS.
_SPARSE_PRODUCT = 0.08


def _fill_cost(buyer: Array, good: Array, shape: tuple[int, int], rival: float) -> float:
    """Rough nanoseconds that fill-in adds to a sparse factorisation, given its `rival`'s."""
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    def if_random(components: int) -> float:
        # In a random graph, about one row fills in for every four pairs that close a cycle.
        return min(*shape, max(len(buyer) - sum(shape) + components, 0) / 4) ** 3 / 7

    # A closer look is worth its time only where a factorisation takes many times as long.
    if rival < 10 * (100 * len(buyer) + 200_000):
        return if_random(0)
    graph = graph_of(buyer, shape[0] + good, sum(shape))
    cost = if_random(connected_components(graph, directed=False)[0])
    if cost < 100 * len(buyer):
        return cost
    if max(np.bincount(buyer).max(initial=0), np.bincount(good).max(initial=0)) ** 2 > 100 * len(
        buyer
    ):
        return cost  # A hub leaves no band, and SciPy would sort its pairs in quadratic time.
    # Buyers who are alike make a band, whose factor stays within the band.
    place = np.argsort(reverse_cuthill_mckee(graph))
    ends = (place[buyer], place[shape[0] + good])
    widths = np.zeros(sum(shape))
    np.maximum.at(widths, np.maximum(*ends), np.abs(ends[0] - ends[1]).astype(float))
    return min(cost, float(widths @ widths) / 4)


def _gram_costs(buyers: int, goods: int, pairs: int) -> tuple[float, float]:
    """Rough nanoseconds to form the reduced matrix from a dense table, and from a sparse one."""
    return buyers * goods * (3 + min(buyers, goods) / 60) + 50_000, 30 * pairs + 300_000


def _reduced_cost(shape: tuple[int, int], pairs: int, runs: int) -> float:
    """Rough nanoseconds to eliminate the larger side, and factor what is left."""
    order, (as_table, as_list) = min(shape), _gram_costs(*shape, pairs)
    cycles = max((pairs - shape[0]) / runs - shape[1], 0)
    # The dense core of a random graph has about two rows for every five pairs that close a cycle.
    core = -order * math.expm1(-0.42 * cycles / max(order, 1))
    if core > _LARGEST_DENSE_ORDER:
        return math.inf
    by_rounds = dense_cost(core) + as_list + 900 * pairs / runs + 3e6
    return min(dense_cost(order) + min(as_table, as_list), by_rounds)


def _gram(Z: Array) -> Array:
    """ZᵀZ as a dense matrix, by BLAS on slices of a sparse Z."""
    rows, order = Z.shape
    total = np.zeros((order, order))
    length = max(order, 2**20 // order)
    for low in range(0, rows, length):
        part = Z[low : low + length].toarray()
        total += part.T @ part
    return total


def _factor_dense(diagonal: Array, gram: Array) -> Solver:
    np.negative(gram, out=gram)
    np.einsum("ii->i", gram)[...] += diagonal
    return factor_one(gram)


class Bipartite:
    """Factors two diagonal blocks, of goods and then of buyers, that are joined at some pairs."""

    def __init__(
        self, buyer: Array, good: Array, shape: tuple[int, int], uses: int = 10, runs: int = 1
    ) -> None:
        """The buyers may be `runs` copies of the same ones, with the same pairs."""
        self.runs = runs
        n, m = shape
        self.buyer, self.good, self.buyers, self.goods = buyer, good, n, m
        order, pairs = min(n, m), len(buyer)
        dense = _reduced_cost(shape, pairs, runs)
        # The ordering is found once, for all the `uses`.
        sparse = (
            2 * pairs**2 / max(order, 1) + 500 * pairs + 200_000
        ) / uses + 10 * pairs**2 / max(n, m)
        if sparse < dense:
            sparse += runs**2 * _fill_cost(
                buyer[: pairs // runs], good[: pairs // runs], (n // runs, m), dense
            )
        #: Rough nanoseconds for each factorisation, and whether the dense one is the quicker.
        self.cost, self.dense = min(sparse, dense), dense < sparse
        self.upper: Any = None

    @cached_property
    def starts(self) -> Array:
        """Where each buyer's pairs begin."""
        return np.searchsorted(self.buyer, np.arange(self.buyers + 1))

    def _lay_out_upper_triangle(self) -> None:
        """Goods come first; a buyer's column is that buyer's pairs, then the diagonal."""
        from scipy.sparse import csc_array

        n, m, pairs = self.buyers, self.goods, len(self.buyer)
        columns = np.concatenate([np.arange(m), m + self.starts + np.arange(n + 1)])
        self.diagonal_places = columns[1:] - 1
        self.pair_places = m + np.arange(pairs) + self.buyer
        rows = np.empty(m + n + pairs, np.intp)
        rows[self.diagonal_places] = np.arange(m + n)
        rows[self.pair_places] = self.good
        self.upper = csc_array((np.ones(len(rows)), rows, columns), shape=(m + n, m + n))
        self.cholesky = SparseCholesky()

    def factor(self, joint: Array, diagonal: Array) -> Solver:
        # A good with no pair has an empty row.
        diagonal[diagonal == 0] = 1.0
        if self.dense:
            return self._factor_reduced(joint, diagonal)
        if self.upper is None:
            self._lay_out_upper_triangle()
        self.upper.data[self.diagonal_places], self.upper.data[self.pair_places] = diagonal, joint
        solve = self.cholesky.factor(self.upper)
        return lambda r: solve(r[0])[None]

    def _factor_reduced(self, joint: Array, diagonal: Array) -> Solver:
        """Eliminate the larger side, and factor what is left, or its core, as a dense matrix."""
        from scipy.sparse import csr_array

        n, m = self.buyers, self.goods
        small, large = slice(m), slice(m, None)
        if m > n:
            small, large = large, small
        root = np.sqrt(diagonal[large])
        scaled = joint / root[self.good if m > n else self.buyer]
        as_table, as_list = _gram_costs(n, m, len(joint))
        if as_table < as_list:
            require_dense(min(n, m))
            Z: Array = np.zeros((n, m))
            Z[self.buyer, self.good] = scaled
            Z, Zt = (Z.T, Z) if m > n else (Z, Z.T)
            solve_small = _factor_dense(diagonal[small], Zt @ Z)
        else:
            Z = csr_array((scaled, self.good, self.starts), shape=(n, m))
            Z, Zt = (Z.T.tocsr(), Z) if m > n else (Z, Z.T.tocsr())
            if Z.nnz >= _SPARSE_PRODUCT * n * m:
                require_dense(min(n, m))
                solve_small = _factor_dense(diagonal[small], _gram(Z))
            elif min(n, m) < FEWEST_ROWS:
                solve_small = _factor_dense(diagonal[small], (Zt @ Z).toarray())
            else:
                solve_small = factor_with_core(diagonal[small], Zt @ Z)

        def solve(r: Array) -> Array:
            y = np.empty_like(r)
            first = r[0, large] / root
            y[0, small] = solve_small(r[0, small] - Zt @ first)
            y[0, large] = (first - Z @ y[0, small]) / root
            return y

        return solve

"""Which buyer meets which good: all pairs as a dense table, or a list of some.

Both move between arrays with an entry per pair, per buyer (K, n) and per good (K, m).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._backends.base import Backend
from fishermarket._linalg.buyer_rows import BuyerRows, PairBuyerRows
from fishermarket._linalg.market import MarketMatrix
from fishermarket._linalg.matrix import Matrix
from fishermarket._linalg.pairs import PairMatrix

#: Up to this many rows² × variables, orthogonalising is quick, and it is the more accurate.
_ORTHOGONALISED = 50_000


@dataclass
class DenseLayout:
    """Pairs as a (K, n, m) array."""

    backend: Backend
    goods: int

    def of_buyer(self, a: Array) -> Array:
        """Each pair's buyer's entry."""
        return a[:, :, None]

    def of_good(self, a: Array) -> Array:
        return a[:, None, :]

    def buyer_sum(self, a: Array) -> Array:
        return self.backend.sum(a, 2)

    def good_sum(self, a: Array) -> Array:
        return self.backend.sum(a, 1)

    def buyer_dot(self, a: Array, b: Array) -> Array:
        return self.backend.row_dot(a, b)

    def buyer_max(self, a: Array) -> Array:
        return self.backend.max(a, 2)

    def good_max(self, a: Array) -> Array:
        return self.backend.max(a, 1)

    def last_taken(self, surplus: Array, shares: Array) -> Array:
        """(K, n) the `surplus` at which each buyer's `shares`, best first, add up to 1; else 0."""
        xp = self.backend.xp
        if bool(xp.all((shares >= 1) | (surplus == 0))):
            return self.buyer_max(surplus)
        if shares.shape[2] == 1:
            # Equal shares need no order, and a plain sort is several times quicker.
            counts = xp.astype(self.backend.arange(surplus.shape[2]) + 1, xp.float64)
            return self.buyer_max(
                xp.sort(surplus, axis=2, stable=False)
                * xp.astype(shares * xp.flip(counts) >= 1, xp.float64)
            )
        order = xp.argsort(-surplus, axis=2, stable=False)
        shares = xp.broadcast_to(shares, surplus.shape)
        reached = xp.cumulative_sum(xp.take_along_axis(shares, order, axis=2), axis=2)
        return self.buyer_max(
            xp.where(reached >= 1, xp.take_along_axis(surplus, order, axis=2), 0.0)
        )

    def where_paired(self, a: Array) -> Array:
        """(K, m) `a`, with 0 for each good that is in no pair."""
        return a

    def join(self, pairs: Array, own: Sequence[Array]) -> Array:
        """The variables of the system: one per pair, then each array of one per buyer."""
        return self.backend.concat([pairs, *map(self.of_buyer, own)], 2)

    def pairs_of(self, variables: Array) -> Array:
        return variables[:, :, : self.goods]

    def own_of(self, variables: Array, index: int) -> Array:
        """One of the later parts of `join`."""
        return variables[:, :, self.goods + index]

    def matrix(self, utility_row: Array, rows: tuple[Array, ...] = ()) -> Matrix:
        """The constraint matrix whose buyers' rows have these joined coefficients."""
        unpriced = self.backend.xp.zeros_like(utility_row[:, 0, self.goods :])
        first = MarketMatrix(self.backend, utility_row, self.goods, unpriced)
        return BuyerRows(self.backend, first, rows) if rows else first

    def as_matrix(self, a: Array) -> Array:
        """An array of pairs in the form of the valuations: the inverse of `entries_of`."""
        return a

    def ends(self, places: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The buyers and goods, numbered through all members, at flat places of a `shape` array."""
        buyer, good = np.divmod(places, self.goods)
        return buyer, good + buyer // shape[1] * self.goods

    def owner_sum(self, variables: Array) -> Array:
        """(K, n): the sum over each buyer's pairs and own variables."""
        return self.buyer_sum(variables)

    def owner_dot(self, a: Array, b: Array) -> Array:
        return self.backend.row_dot(a, b)

    def owner_max(self, variables: Array) -> Array:
        return self.buyer_max(variables)

    def of_owner(self, a: Array, own: int) -> Array:
        """Each variable's buyer's entry, where a buyer has so many `own` variables."""
        return self.of_buyer(a)

    def cross(self, a: Array, b: Array) -> Array:
        """(K, m, m): Σᵢ aᵢⱼ·bᵢₖ"""
        return a.mT @ b

    def entries_of(self, matrix: Array) -> Array:
        """The pairs' entries of an array that broadcasts to (K, n, m)."""
        return matrix

    def with_seller(self) -> "DenseLayout":
        """The table with one more buyer, who meets every good."""
        return self

    def append(self, pairs: Array, goods: Array) -> Array:
        """An array for `with_seller()`, from one for this table and the seller's (K, m)."""
        return self.backend.concat([pairs, self.of_good(goods)], 1)

    def split(self, a: Array) -> tuple[Array, Array]:
        """The inverse of `append`."""
        return a[:, :-1, :], a[:, -1, :]


@dataclass
class SparseLayout:
    """Some pairs of one market, on the host, as a (1, pairs) array sorted by buyer, then good.

    Maxima are of entries that are not negative, and 0 where there is none.
    """

    buyer: Array
    good: Array
    shape: tuple[int, int]

    def of_buyer(self, a: Array) -> Array:
        return a.take(self.buyer, axis=1)

    def of_good(self, a: Array) -> Array:
        return a.take(self.good, axis=1)

    def buyer_sum(self, a: Array) -> Array:
        return np.bincount(self.buyer, a[0], self.shape[0]).astype(float, copy=False)[None]

    def good_sum(self, a: Array) -> Array:
        return np.bincount(self.good, a[0], self.shape[1]).astype(float, copy=False)[None]

    def buyer_dot(self, a: Array, b: Array) -> Array:
        return self.buyer_sum(a * b)

    def buyer_max(self, a: Array) -> Array:
        return maxima(self.buyer, a, self.shape[0])

    def good_max(self, a: Array) -> Array:
        return maxima(self.good, a, self.shape[1])

    def last_taken(self, surplus: Array, shares: Array) -> Array:
        order = np.lexsort((-surplus[0], self.buyer))
        reached = np.append(0.0, np.cumsum(np.nan_to_num(shares[0, order])))
        reached = reached[None, 1:] - reached[np.searchsorted(self.buyer, self.buyer)]
        return self.buyer_max(np.where(reached >= 1, surplus[:, order], 0.0))

    def where_paired(self, a: Array) -> Array:
        return np.where(np.bincount(self.good, minlength=self.shape[1]) > 0, a, 0.0)

    def join(self, pairs: Array, own: Sequence[Array]) -> Array:
        return np.concatenate([pairs, *own], axis=1)

    def pairs_of(self, variables: Array) -> Array:
        return variables[:, : len(self.buyer)]

    def own_of(self, variables: Array, index: int) -> Array:
        return variables[:, len(self.buyer) + index * self.shape[0] :][:, : self.shape[0]]

    def matrix(self, utility_row: Array, rows: tuple[Array, ...] = ()) -> Matrix:
        first = PairMatrix(self.buyer, self.good, self.shape, utility_row[0])
        if len(rows) > 1 and len(rows) ** 2 * utility_row.size > _ORTHOGONALISED:
            from fishermarket._linalg.ragged_rows import RaggedRows

            return RaggedRows(first, rows)
        return PairBuyerRows(NUMPY, first, rows) if rows else first

    def ends(self, places: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.buyer[places], self.good[places]

    def owner_sum(self, variables: Array) -> Array:
        own = variables[0, len(self.buyer) :].reshape(-1, self.shape[0]).sum(axis=0)
        return self.buyer_sum(self.pairs_of(variables)) + own

    def owner_dot(self, a: Array, b: Array) -> Array:
        return self.owner_sum(a * b)

    def owner_max(self, variables: Array) -> Array:
        own = variables[0, len(self.buyer) :].reshape(-1, self.shape[0]).max(axis=0)
        return np.maximum(self.buyer_max(self.pairs_of(variables)), own)

    def of_owner(self, a: Array, own: int) -> Array:
        return self.join(self.of_buyer(a), [a] * own)

    def cross(self, a: Array, b: Array) -> Array:
        return (self.as_matrix(a).T @ self.as_matrix(b)).toarray()[None]

    def with_seller(self) -> "SparseLayout":
        n, m = self.shape
        buyer = np.append(self.buyer, np.full(m, n))
        good = np.append(self.good, np.arange(m))
        return SparseLayout(buyer, good, (n + 1, m))

    def append(self, pairs: Array, goods: Array) -> Array:
        return np.concatenate([pairs, goods], axis=1)

    def split(self, a: Array) -> tuple[Array, Array]:
        return a[:, : -self.shape[1]], a[:, -self.shape[1] :]

    def subset(self, places: Array) -> "SparseLayout":
        return SparseLayout(self.buyer[places], self.good[places], self.shape)

    def as_matrix(self, a: Array) -> Any:
        """The (1, pairs) array `a` as a CSR array."""
        from scipy.sparse import csr_array

        return csr_array((a[0], self.good, self._starts), shape=self.shape)

    @cached_property
    def _starts(self) -> Array:
        return np.append(0, np.bincount(self.buyer, minlength=self.shape[0]).cumsum())

    def entries_of(self, matrix: Any) -> Array:
        """These pairs' entries of a CSR array, or of one that broadcasts to (1, n, m)."""
        if not is_sparse(matrix):
            return np.broadcast_to(matrix, (1, *self.shape))[:, self.buyer, self.good]
        return matrix[self.buyer, self.good][None] if len(self.buyer) else np.zeros((1, 0))


Layout = DenseLayout | SparseLayout


def maxima(groups: Array, a: Array, count: int) -> Array:
    """(1, count): the largest of the (1, k) entries `a` in each group, and at least 0."""
    result = np.zeros(count)
    np.maximum.at(result, groups, a[0])
    return result[None]


def layout_of(backend: Backend, valuations: Array) -> tuple[Layout, Array]:
    """The table of all a chunk's pairs, and the valuations in its layout."""
    if not is_sparse(valuations):
        return DenseLayout(backend, valuations.shape[2]), valuations
    buyer = np.repeat(np.arange(valuations.shape[0]), np.diff(valuations.indptr))
    layout = SparseLayout(buyer, valuations.indices.astype(np.intp), valuations.shape)
    return layout, valuations.data[None]

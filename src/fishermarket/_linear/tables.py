"""Which buyer meets which good: all pairs, as a dense table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend
from fishermarket._newton.market import MarketMatrix


class Table(Protocol):
    """Moves between arrays with an entry per pair, per buyer (K, n) and per good (K, m)."""

    def of_buyer(self, a: Array) -> Array:
        """Each pair's buyer's entry."""

    def of_good(self, a: Array) -> Array:
        """Each pair's good's entry."""

    def buyer_sum(self, a: Array) -> Array: ...

    def good_sum(self, a: Array) -> Array: ...

    def buyer_max(self, a: Array) -> Array: ...

    def good_max(self, a: Array) -> Array: ...

    def join(self, pairs: Array, own: Sequence[Array]) -> Array:
        """The variables of the system: one per pair, then each array of one per buyer."""

    def pairs_of(self, variables: Array) -> Array:
        """The first part of `join`."""

    def matrix(self, coefficients: Array) -> Any:
        """The constraint matrix whose buyer rows have the joined `coefficients`."""


@dataclass
class DenseTable:
    """Pairs as a (K, n, m) array."""

    backend: Backend
    goods: int

    def of_buyer(self, a: Array) -> Array:
        return a[:, :, None]

    def of_good(self, a: Array) -> Array:
        return a[:, None, :]

    def buyer_sum(self, a: Array) -> Array:
        return self.backend.sum(a, 2)

    def good_sum(self, a: Array) -> Array:
        return self.backend.sum(a, 1)

    def buyer_max(self, a: Array) -> Array:
        return self.backend.max(a, 2)

    def good_max(self, a: Array) -> Array:
        return self.backend.max(a, 1)

    def join(self, pairs: Array, own: Sequence[Array]) -> Array:
        return self.backend.concat([pairs, *map(self.of_buyer, own)], 2)

    def pairs_of(self, variables: Array) -> Array:
        return variables[:, :, : self.goods]

    def matrix(self, coefficients: Array) -> MarketMatrix:
        unpriced = self.backend.xp.zeros_like(coefficients[:, 0, self.goods :])
        return MarketMatrix(self.backend, coefficients, self.goods, unpriced)

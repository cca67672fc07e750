"""The Eisenberg-Gale program of linear and quasilinear markets, with its `Constraints`:

    maximise    Σᵢ (budgetᵢ·log uᵢ − δᵢ) + Σⱼ reserveⱼ·(unsold of j)
    subject to  Σᵢ xᵢⱼ = supplyⱼ                                  price pⱼ
                uᵢ − Σⱼ vᵢⱼ·xᵢⱼ − gᵢ·δᵢ = endowmentᵢ              multiplier βᵢ
                Σⱼ hᵏᵢⱼ·xᵢⱼ + tᵏᵢ = 1, for each row k             multiplier λᵏᵢ
                x, u, δ, t ≥ 0, and x and u within their upper bounds

Here hᵏᵢⱼ = weightsᵏⱼ / boundᵏᵢ. This is min cᵀx − Σ w·log x subject to Ax = b, whose KKT conditions
are the weighted complementarity problem. The reduced cost of a pair is pⱼ + Σₖ λᵏᵢ·hᵏᵢⱼ − βᵢ·vᵢⱼ.

Limits can leave goods over, so they bring one more buyer: the seller, who comes last and takes
what is unsold. Without constraints there are only x and u, as in Fu, Chi, Guo and Wen (2024).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend
from fishermarket._linalg.matrix import Matrix
from fishermarket._model.batch import MarketBatch
from fishermarket._model.layout import Layout
from fishermarket._model.usable import usable_values
from fishermarket._program.constraints import Constraints, with_seller


class Variables(NamedTuple):
    """The blocks of x, or of anything with an entry for each variable."""

    #: In the layout of the pairs.
    allocation: Array
    #: (K, n) each. Cash is None where money has no value.
    utility: Array
    cash: Array | None
    slacks: tuple[Array, ...]


class Multipliers(NamedTuple):
    """The blocks of y, or of anything with an entry for each row of A."""

    #: (K, m) p
    prices: Array
    #: (K, n) β, and each λᵏ
    beta: Array
    rows: tuple[Array, ...] = ()


@dataclass
class EisenbergGale:
    """K programs, in any units. Arrays of buyers and of pairs include the seller, if any."""

    backend: Backend
    layout: Layout
    #: v. It is 0 for a pair that the constraints forbid.
    values: Array
    budgets: Array
    supplies: Array
    #: The utility that each buyer has without buying anything.
    endowment: Array
    constraints: Constraints
    has_seller: bool

    @classmethod
    def of(cls, market: MarketBatch, layout: Layout, values: Array, seller: bool = False) -> Self:
        """In the user's units, on the pairs of `layout`. `seller` asks for one without limits."""
        program = cls(
            market.backend,
            layout,
            usable_values(market, layout, values),
            market.budgets,
            market.supplies,
            market.backend.xp.zeros_like(market.budgets),
            Constraints.of(market, layout),
            has_seller=False,
        )
        return program.with_seller() if seller or market.limited else program

    def with_seller(self) -> Self:
        backend, layout, supplies = self.backend, self.layout, self.supplies
        return replace(
            self,
            layout=layout.with_seller(),
            values=layout.append(self.values, backend.xp.zeros_like(supplies)),
            budgets=with_seller(backend, self.budgets),
            endowment=with_seller(backend, self.endowment),
            constraints=self.constraints.with_seller(backend, layout, self.values, supplies),
            has_seller=True,
        )

    # Blocks

    def pack(
        self,
        allocation: Array | float = 0.0,
        utility: Array | float = 0.0,
        cash: Array | float = 0.0,
        slacks: Sequence[Array | float] | float = 0.0,
    ) -> Array:
        """An entry for each variable. A number fills its block."""
        own = [utility] if self.constraints.cash_value is None else [utility, cash]
        own = [_filled(self.backend, a, self.budgets) for a in (*own, *self._each_row(slacks))]
        return self.layout.join(_filled(self.backend, allocation, self.values), own)

    def unpack(self, x: Array) -> Variables:
        """The inverse of `pack`."""
        layout = self.layout
        first = 1 if self.constraints.cash_value is None else 2
        slacks = tuple(layout.own_of(x, first + k) for k in range(len(self.constraints.rows)))
        cash = layout.own_of(x, 1) if first == 2 else None
        return Variables(layout.pairs_of(x), layout.own_of(x, 0), cash, slacks)

    def pack_rows(
        self, goods: Array, buyers: Array | float, rows: Sequence[Array | float] | float = 0.0
    ) -> Array:
        """An entry for each row of A."""
        own = [_filled(self.backend, a, self.budgets) for a in (buyers, *self._each_row(rows))]
        return self.backend.concat([goods, *own], 1)

    def unpack_rows(self, y: Array) -> Multipliers:
        """The inverse of `pack_rows`."""
        m, n = self.supplies.shape[1], self.budgets.shape[1]
        beta, *rows = (y[:, low : low + n] for low in range(m, y.shape[1], n))
        return Multipliers(y[:, :m], beta, tuple(rows))

    def _each_row(self, a: Sequence[Array | float] | float) -> Sequence[Array | float]:
        return [a] * len(self.constraints.rows) if isinstance(a, float | int) else a

    # The seller

    @cached_property
    def is_seller(self) -> Array:
        """(1, n + 1)"""
        count = self.budgets.shape[1]
        return self.backend.arange(count)[None, :] == count - 1

    def with_unsold(self, pairs: Array | float, unsold: Array) -> Array:
        """`pairs`, with the (K, m) `unsold` in the seller's."""
        layout = self.layout
        return self.backend.xp.where(layout.of_buyer(self.is_seller), layout.of_good(unsold), pairs)

    # A, b, c, w and the bounds

    @cached_property
    def row_coefficients(self) -> tuple[Array, ...]:
        """Each hᵏ, in the layout of the pairs."""
        layout, xp = self.layout, self.backend.xp
        return tuple(
            layout.of_good(weights) * layout.of_buyer(xp.where(bound > 0, 1 / bound, 0.0))
            for weights, bound in self.constraints.rows
        )

    def matrix(self) -> Matrix:
        """A"""
        g = self.constraints.cash_value
        utility_row = self.pack(allocation=-self.values, utility=1.0, cash=0.0 if g is None else -g)
        count = len(self.constraints.rows)
        rows = (
            self.pack(allocation=h, slacks=[float(k == own) for k in range(count)])
            for own, h in enumerate(self.row_coefficients)
        )
        return self.layout.matrix(utility_row, tuple(rows))

    def right_side(self) -> Array:
        """b"""
        return self.pack_rows(self.layout.where_paired(self.supplies), self.endowment, 1.0)

    def costs(self) -> Array:
        """c"""
        reserves = self.constraints.reserves
        return self.pack(0.0 if reserves is None else self.with_unsold(0.0, -reserves), cash=1.0)

    def weights(self) -> Array:
        """w"""
        return self.pack(utility=self.budgets)

    def upper_bounds(self) -> Array | None:
        """Infinite for a variable that has none, and None if no variable has one."""
        if not self.constraints.bounded:
            return None
        bounds = self.constraints.pair_upper, self.constraints.utility_upper
        pairs, utility = (math.inf if a is None else a for a in bounds)
        return self.pack(pairs, utility, cash=math.inf, slacks=math.inf)

    def largest_shares(self) -> Array:
        """The most that the bounds on pairs and the rows allow of each pair alone."""
        xp, upper = self.backend.xp, self.constraints.pair_upper
        most = xp.full_like(self.values, math.inf) if upper is None else upper
        for h in self.row_coefficients:
            most = xp.minimum(most, 1 / h)
        return most

    def row_usage(self, allocation: Array) -> tuple[Array, ...]:
        """(K, n) for each row, the share of its bound that `allocation` takes."""
        return tuple(self.layout.buyer_sum(h * allocation) for h in self.row_coefficients)

    def full_prices(self, prices: Array, rows: Sequence[Array]) -> Array:
        """pⱼ + Σₖ λᵏᵢ·hᵏᵢⱼ: what a unit costs each buyer, with the room that it takes up."""
        costs = self.layout.of_good(prices)
        for h, multiplier in zip(self.row_coefficients, rows, strict=True):
            costs = costs + self.layout.of_buyer(multiplier) * h
        return costs

    def reduced_costs(self, y: Multipliers) -> Array:
        """c + Aᵀy on the pairs."""
        costs = self.full_prices(y.prices, y.rows) - self.layout.of_buyer(y.beta) * self.values
        reserves = self.constraints.reserves
        return costs if reserves is None else self.with_unsold(costs, y.prices - reserves)


def _filled(backend: Backend, a: Array | float, like: Array) -> Array:
    if isinstance(a, float | int):
        return backend.xp.full_like(like, a)
    return a if a.shape == like.shape else a + backend.xp.zeros_like(like)

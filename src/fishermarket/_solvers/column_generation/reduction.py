"""Presolve of a restricted master problem: the program on the open pairs and the pools.

The pooled long nodes of one short node act as one node, its *pool*. Fixed pairs become an
endowment, and take their part of the supplies and the rows. Long nodes with no open pair drop out.
"""

from dataclasses import replace

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._model.batch import Row
from fishermarket._model.layout import SparseLayout
from fishermarket._program.constraints import Constraints
from fishermarket._program.eisenberg_gale import EisenbergGale
from fishermarket._solvers.column_generation.columns import FIXED, OPEN, POOLED, Columns, Duals
from fishermarket._solvers.column_generation.fixed import Usage, with_room_left
from fishermarket._solvers.column_generation.pricing import bids_and_costs
from fishermarket._solvers.column_generation.sides import Sides

#: A pool of buyers values its good at so many times its price, and so keeps no money.
_KEEN = 1e20


class Reduction:
    """The master's long nodes are the open ones, and then the pools."""

    def __init__(self, market: Sides, columns: Columns) -> None:
        self.market = market
        self.columns = columns = with_room_left(market, columns)
        self._open, self._pooled, self._fixed = (
            np.flatnonzero(columns.roles == role) for role in (OPEN, POOLED, FIXED)
        )
        self._used = Usage.of(market, columns.pairs.subset(self._fixed), columns.x[self._fixed])
        self._opened = opened = columns.pairs.subset(self._open)
        self._members = members = columns.pairs.subset(self._pooled)

        #: Each member's budget or supply.
        self._amounts = market.oriented(market.budgets, market.supplies)[0].take(members.long)
        worth = self._amounts if market.tall else self._amounts * members.values
        #: By short node: each pool's money, or the value of its goods to their buyer.
        self._worth = np.bincount(members.short, worth, market.short)
        self._pools = pools = np.flatnonzero(self._worth)
        present = np.bincount(opened.long, minlength=market.long) > 0
        self._nodes = np.flatnonzero(present)

        count = len(self._nodes)
        long = np.append(present.cumsum()[opened.long] - 1, count + np.arange(len(pools)))
        buyer, good = market.oriented(long, np.append(opened.short, pools))
        shape = market.oriented(count + len(pools), market.short)
        self._order = np.argsort(buyer.astype(np.int64) * shape[1] + good, kind="stable")
        self.layout = SparseLayout(buyer[self._order], good[self._order], shape)

    def _for_pairs(self, opened: Array, pools: Array | float) -> Array:
        return np.append(opened, pools + np.zeros(len(self._pools)))[None, self._order]

    def _for_nodes(self, a: Array, pools: Array | float) -> Array:
        return np.append(a[self._nodes], pools + np.zeros(len(self._pools)))

    def _for_buyers(self, a: Array, pools: Array | float) -> Array:
        return (self._for_nodes(a, pools) if self.market.tall else a)[None]

    def _for_goods(self, a: Array, pools: Array | float) -> Array:
        return (a if self.market.tall else self._for_nodes(a, pools))[None]

    def program(self) -> EisenbergGale:
        """Pools arise only where there are no rows, bounds on pairs or reserves."""
        market, used, y = self.market, self._used, self.columns.y
        batch, worth = market.batch, self._worth[self._pools]
        values = _KEEN * y.prices[self._pools] if y and market.tall else worth
        budgets = self._for_buyers(market.budgets, worth)
        supplies = self._for_goods(np.maximum(used.unsold, 0.0), 1.0)
        rows = zip(market.row_weights, np.maximum(used.room, 0.0), strict=True)
        constraints = Constraints(
            rows=tuple(Row(self._for_goods(a, 0.0), self._for_buyers(b, np.inf)) for a, b in rows)
        )
        if batch.max_each is not None:
            upper = market.layout(self._opened).entries_of(batch.max_each)
            constraints.pair_upper = self._for_pairs(upper, np.inf)
        if market.caps is not None:
            constraints.utility_upper = self._for_buyers(market.caps, np.inf)
        if batch.reserves is not None:
            constraints.reserves = self._for_goods(market.reserves, 0.0)
        if market.keeps_money:
            constraints.cash_value = np.ones_like(budgets)
        program = EisenbergGale(
            NUMPY,
            self.layout,
            self._for_pairs(self._opened.values, values),
            budgets,
            supplies,
            self._for_buyers(used.utilities, 0.0),
            constraints,
            has_seller=False,
        )
        if batch.limited:
            return program.with_seller()
        return replace(program, supplies=self.layout.where_paired(supplies))

    def reduced(self, y: Duals) -> tuple[Array, Array, Array]:
        """The master's quantities, prices and buyers' multipliers, as in a `Candidate`."""
        market, members, pools = self.market, self._members, self._pools
        if market.tall:
            bought = self._worth[pools] / y.prices[pools]
            prices = y.prices[None]
        else:
            bought = 1.0
            cost = np.bincount(members.short, self._amounts * y.prices[members.long], market.short)
            prices = self._for_goods(y.prices, cost[pools])
        buyers = np.stack([self._for_buyers(a, 1 / _KEEN) for a in y.buyers.T], axis=2)
        return self._for_pairs(self.columns.x[self._open], bought), prices, buyers

    def restored(self, x: Array, y: Duals) -> tuple[Columns, Array]:
        """The columns at the master's solution, and each pair's margin.

        A pair's role is wrong if its margin is negative, and would be if prices moved by it.
        """
        market, members = self.market, self._members
        columns = self.columns._replace(x=self._quantities(x), y=(y := self._multipliers(y)))
        margins = np.full(len(columns.x), np.inf)
        bids, costs = bids_and_costs(market, y, columns.pairs.subset(self._fixed))
        margins[self._fixed] = 1 - costs / bids
        # A pool spends all its money, so a member who would rather keep some must leave it.
        if market.tall and market.keeps_money:
            margins[self._pooled] = 1 - y.buyers[members.long, 0]
        elif market.tall and market.caps is not None:
            utilities = members.values * columns.x[self._pooled]
            margins[self._pooled] = 1 - utilities / market.caps[members.long]
        return columns, margins

    def _quantities(self, bought: Array) -> Array:
        """Each pool's purchase is shared among its members."""
        market, pools, count = self.market, self._pools, len(self._open)
        unsorted = np.empty_like(bought)
        unsorted[self._order] = bought
        shares = np.zeros(market.short)
        shares[pools] = unsorted[count:] / (self._worth[pools] if market.tall else 1.0)
        x = self.columns.x.copy()
        x[self._open] = unsorted[:count]
        x[self._pooled] = self._amounts * shares.take(self._members.short)
        return x

    def _multipliers(self, y: Duals) -> Duals:
        """A node with only fixed pairs gets those at which it would buy or sell the most."""
        market, members, pools, count = self.market, self._members, self._pools, len(self._nodes)
        if market.tall:
            prices, buyers = y.prices, np.zeros((market.long, y.buyers.shape[1]))
            buyers[self._nodes] = y.buyers[:count]
        else:
            prices, buyers, rates = market.reserves.copy(), y.buyers, np.zeros(market.short)
            rates[pools] = y.prices[count:] / self._worth[pools]
            prices[self._nodes] = y.prices[:count]
            prices[members.long] = members.values * rates.take(members.short)
        buying = market.layout(self._opened).buyer, market.layout(members).buyer
        absent = np.bincount(np.concatenate(buying), minlength=len(buyers)) == 0
        beta = market.budgets[absent] / self._used.utilities[absent]
        buyers[absent, 0] = np.fmin(beta, 1.0 if market.keeps_money else np.inf)
        if market.tall:
            buyers[members.long, 0] = prices.take(members.short) / members.values
        return Duals(prices, buyers)

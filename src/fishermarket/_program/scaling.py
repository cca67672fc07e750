"""The units in which the interior-point method solves a program.

Every supply is 1, each buyer's values sum to 1, and so do the budgets.

The members of a batch must keep one shape, so nobody is removed. A buyer who takes no part is
*idle*, and gets a zero row, a budget of 1 and an endowment of 1. A good that nobody wants gets a
price of next to nothing.
"""

from dataclasses import replace

from fishermarket._backends.arrays import Array
from fishermarket._ipm.bounds import UNBOUNDED
from fishermarket._model.batch import Row
from fishermarket._program.constraints import Constraints
from fishermarket._program.eisenberg_gale import EisenbergGale, Multipliers


class Scaling:
    """`program` is the `original` in these units."""

    def __init__(self, original: EisenbergGale) -> None:
        backend, xp, layout = original.backend, original.backend.xp, original.layout
        self.original, supplies = original, original.supplies

        def nonzero(a: Array) -> Array:
            return xp.where(a > 0, a, 1.0)

        # Each factor is divided by its largest entry first, so that no product overflows.
        top_value = nonzero(layout.buyer_max(original.values))
        top_supply = nonzero(backend.max(supplies, 1))[:, None]
        values = (
            original.values / layout.of_buyer(top_value) * layout.of_good(supplies / top_supply)
        )
        row_sums = layout.buyer_sum(values)
        #: (K, n) who is not idle.
        self.active = active = (row_sums > 0) & (original.budgets > 0)
        budgets = xp.where(active, original.budgets, 0.0)
        top_budget = nonzero(backend.max(budgets, 1))[:, None]
        #: (K, 1) one scaled unit of money, in the user's.
        self.money = top_budget * nonzero(backend.sum(budgets / top_budget, 1))[:, None]
        self._utility_factors = top_value, top_supply, row_sums
        values = values * layout.of_buyer(xp.where(active, 1 / row_sums, 0.0))
        #: (K, m) the goods that some active buyer values.
        self.wanted = layout.good_sum(values) > 0
        #: (K, n) 1 for an idle buyer, and 0 for the others.
        self.idle = xp.astype(~active, xp.float64)
        self.program = replace(
            original,
            values=values,
            budgets=xp.where(active, budgets / self.money, 1.0),
            supplies=xp.ones_like(supplies),
            endowment=xp.where(active, self._per_utility(original.endowment), 1.0),
            constraints=self._constraints(values),
        )

    def _per_utility(self, a: Array) -> Array:
        """(K, n) `a`, divided by one scaled unit of each buyer's utility."""
        top_value, top_supply, row_sums = self._utility_factors
        return a / top_value / top_supply / row_sums

    def _constraints(self, values: Array) -> Constraints:
        original, active = self.original, self.active
        backend, xp, supplies = original.backend, original.backend.xp, original.supplies
        given = original.constraints
        rows = (Row(a * supplies, xp.where(active, bound, xp.inf)) for a, bound in given.rows)
        scaled = Constraints(rows=tuple(rows))
        if given.pair_upper is not None:
            upper = backend.at_most(given.pair_upper / original.layout.of_good(supplies), UNBOUNDED)
            scaled.pair_upper = xp.where(values > 0, upper, UNBOUNDED)
        if given.utility_upper is not None:
            upper = backend.at_most(self._per_utility(given.utility_upper), UNBOUNDED)
            scaled.utility_upper = xp.where(active, upper, UNBOUNDED)
        if given.reserves is not None:
            scaled.reserves = xp.where(self.wanted, given.reserves * supplies / self.money, 0.0)
        if given.cash_value is not None:
            scaled.cash_value = xp.where(active, self._per_utility(self.money), 0.0)
        return scaled

    def scaled_prices(self, prices: Array) -> Array:
        return prices * self.original.supplies / self.money

    def shares(self, allocation: Array) -> Array:
        """The pairs' quantities as shares of the supplies."""
        return allocation / self.original.layout.of_good(self.original.supplies)

    def scaled_multipliers(self, y: Multipliers) -> Multipliers:
        """The original program's multipliers in these units. An idle buyer's mean nothing."""
        beta = y.beta / self._per_utility(self.money)
        return Multipliers(
            self.scaled_prices(y.prices), beta, tuple(a / self.money for a in y.rows)
        )

    def quantities(self, shares: Array) -> Array:
        """The inverse of `shares`, with exact zeros for pairs of no value."""
        xp, layout = self.original.backend.xp, self.original.layout
        quantities = shares * layout.of_good(self.original.supplies)
        return xp.where(self.program.values > 0, quantities, 0.0)

    def original_multipliers(self, y: Multipliers) -> Multipliers:
        """The inverse of `scaled_multipliers`. Unwanted goods are free, and idle buyers have 0."""
        where = self.original.backend.xp.where
        return Multipliers(
            where(self.wanted, y.prices * self.money / self.original.supplies, 0.0),
            where(self.active, y.beta * self._per_utility(self.money), 0.0),
            tuple(where(self.active, a * self.money, 0.0) for a in y.rows),
        )

"""The entropically smoothed dual of a scaled program with limits, for one market on the host.

A pair's reduced cost, relative to its bid, sets its share through a logistic function:

    x = 1 / (1/upper + exp(reduced cost / (ε·β⁰·v)) / prior)

Here β⁰ is a recent β. Each slack has a logarithmic barrier, of a weight that falls with ε.
The dual is then convex and smooth.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._program.scaling import Scaling
from fishermarket._solvers.column_generation.columns import Duals
from fishermarket._solvers.column_generation.logistic.pair_data import SLACK_BOUND, PairData

#: No exponent exceeds this, which keeps float32 clear of slow subnormal numbers.
_EXPONENT = 36.0
#: A slack's product with its multiplier, in temperatures.
_BARRIER = 0.005
#: The Hessian counts each slack as this much larger, so that a step sees the bound from afar.
_AFFINE = 0.03


class State(NamedTuple):
    y: Duals
    #: (1, ...) the pairs' shares.
    x: Array
    gradient: Duals
    #: The Hessian's diagonal, without the pairs' part.
    curvature: Duals
    #: (n,) each buyer's utility.
    utilities: Array

    def sizes(self) -> Duals:
        """The size of each row's terms."""
        buyers = np.ones_like(self.y.buyers)
        buyers[:, 0] = self.utilities
        return Duals(np.ones_like(self.y.prices), buyers)

    def residuals(self) -> tuple[Array, Array]:
        """Each good's and each buyer's largest relative one."""
        by_row = np.abs(self.gradient.buyers) / self.sizes().buyers
        return np.abs(self.gradient.prices), reduce(np.maximum, by_row.T)


class SmoothedDual:
    def __init__(self, scaling: Scaling) -> None:
        program, constraints = scaling.program, scaling.program.constraints
        self.active, self.wanted = scaling.active[0], scaling.wanted[0]
        self.budgets, (n, m) = program.budgets[0], (len(self.active), len(self.wanted))

        def vector(a: Array | None, size: int, default: float) -> Array:
            return np.full(size, default) if a is None else a[0]

        self.reserves = vector(constraints.reserves, m, 0.0)
        self.ceiling = vector(constraints.utility_upper, n, np.inf)
        self.cash_value = vector(constraints.cash_value, n, 0.0)
        #: (r, m) and (n, r): the rows' weights, and 1 / their bounds.
        self.weights = np.reshape([row.weights[0] for row in constraints.rows], (-1, m))
        bounds = np.reshape([row.bound[0] for row in constraints.rows], (-1, n)).T
        self.per_bound = np.where(bounds > 0, 1 / bounds, 0.0)

        self.pairs = PairData.of(program)

        # The prior is each buyer's share of every good by budget, cut back to the buyer's limits.
        valued = self.pairs.matrix(np.sign(self.pairs.values))
        claims = self.budgets * self.active
        crowding = (
            valued
            @ self.pairs.cast(self.pairs.cast(claims) @ valued)
            / (valued.sum(axis=1) + 1e-30)
        )
        prior = np.minimum(claims / (crowding + 1e-300), self.ceiling)
        for used in self.usage(valued).T:
            prior = np.minimum(prior, 1 / used)
        self.prior = np.where(self.active, prior, np.exp(-_EXPONENT))
        #: The temperature of each multiplier. That of β is ε·β⁰.
        self.temperature = Duals(np.ones(m), np.ones((n, 1)))

    def usage(self, x: Any) -> Array:
        """(n, r) the share of each row that a matrix of shares takes."""
        return (x @ self.pairs.cast(self.weights.T)) * self.per_bound

    def first(self) -> tuple[Duals, Array]:
        """Multipliers at which the prior is roughly what is bought, and the prior itself."""
        layout, pairs = self.pairs.layout, self.pairs
        beta = self.budgets / (self.prior + self.cash_value * self.budgets)
        x = np.sign(pairs.values) * layout.of_buyer(pairs.cast(self.prior)[None])
        bids = pairs.cast(beta * self.prior) @ pairs.matrix(pairs.values)
        prices = np.maximum(bids / (layout.good_sum(x)[0] + 1e-30), self.reserves)
        return Duals(prices, np.c_[beta, np.zeros_like(self.per_bound)]), x

    def set_temperatures(self, y: Duals, x: Array, epsilon: float) -> None:
        """Set each temperature to ε times the size of its multiplier's terms at this point."""
        pairs, beta = self.pairs, y.buyers[:, 0]
        gains = pairs.matrix(x * pairs.values)
        utilities = np.maximum(gains @ pairs.cast(np.ones(len(y.prices))), 1e-3 * self.prior)
        # A sated buyer's β may fall to 0.
        beta = np.maximum(
            beta, 1e-3 * np.minimum(self.budgets / self.ceiling, 1e3 * self.budgets / utilities)
        )
        bids = pairs.cast(beta) @ gains / (pairs.layout.good_sum(x)[0] + 1e-30)
        goods = np.where(self.wanted, np.maximum(bids, np.abs(y.prices)), 1.0)
        rows = np.maximum((beta * utilities)[:, None], y.buyers[:, 1:])
        self.temperature = Duals(epsilon * goods, epsilon * np.c_[beta, rows])
        self.epsilon = epsilon

    def exponents(self, y: Duals, pairs: PairData) -> Array:
        """Each pair's reduced cost over its temperature, less the logarithm of its prior."""
        sharpness = 1 / self.temperature.buyers[:, 0]
        charges = (
            sharpness[:, None] * np.c_[np.ones(len(sharpness)), y.buyers[:, 1:] * self.per_bound]
        )
        exponents = pairs.outer(charges, np.vstack([y.prices, self.weights]))
        exponents *= pairs.per_value
        bids = y.buyers[:, 0] * sharpness + np.log(self.prior)
        exponents -= pairs.layout.of_buyer(pairs.cast(bids)[None])
        return exponents

    def at(self, y: Duals) -> State:
        """The state at the projection of `y` on the multipliers' range."""
        pairs, layout, (by_good, by_buyer) = self.pairs, self.pairs.layout, self.temperature
        g, least = self.cash_value, _BARRIER / SLACK_BOUND
        beta = np.minimum(y.buyers[:, 0], (1 - least * self.epsilon) / g)
        rows = np.maximum(y.buyers[:, 1:], least * by_buyer[:, 1:])
        premiums = np.maximum(y.prices - self.reserves, least * by_good)
        y = Duals(self.reserves + premiums, np.column_stack([beta, rows]))
        x = self.exponents(y, pairs)
        np.exp(np.clip(x, -_EXPONENT, _EXPONENT, out=x), out=x)
        x += pairs.per_upper
        np.reciprocal(x, out=x)
        matrix = pairs.matrix(x)
        unsold, room = _BARRIER * by_good / premiums, _BARRIER * by_buyer[:, 1:] / rows
        kept = _BARRIER * self.epsilon / (1 - g * beta)
        utilities = layout.buyer_dot(pairs.values, x)[0] + g * self.budgets * kept
        wanted = np.minimum(self.budgets / np.maximum(beta, 1e-300), self.ceiling)
        sold = pairs.cast(np.ones(len(beta))) @ matrix
        gradient = Duals(
            np.where(self.wanted, 1 - sold - unsold, 0.0),
            np.c_[utilities - wanted, 1 - self.usage(matrix) - room] * self.active[:, None],
        )
        own = np.where(wanted < self.ceiling, wanted / beta, 0.0)
        own = own + g * g * self.budgets * kept / (1 - g * beta)
        curvature = Duals((unsold + _AFFINE) / premiums, np.c_[own, (room + _AFFINE) / rows])
        return State(y, x, gradient, curvature, np.maximum(utilities, 1e-300))

"""The entropically smoothed dual of a scaled program with limits, for one market on the host.

A pair's reduced cost, relative to its bid, sets its share through a logistic function:

    x = 1 / (1/upper + exp(reduced cost / (ε·β⁰·v)) / prior)

Here β⁰ is a recent β. Each slack has a logarithmic barrier, of a weight that falls with ε.
The dual is then
convex, and its Hessian is the interior-point method's A·diag(d)·Aᵀ, with d = −∂x/∂(reduced cost).
A dense table is held in float32, and a list of pairs in float64.
"""

from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._ipm.bounds import UNBOUNDED
from fishermarket._linalg.conjugate_gradients import conjugate_gradients
from fishermarket._model.layout import DenseLayout, Layout, SparseLayout
from fishermarket._program.scaling import Scaling
from fishermarket._solvers.column_generation.columns import Duals

#: A bound on every share that no equilibrium reaches.
_SLACK_BOUND = 2.0
#: No exponent exceeds this, which keeps float32 clear of slow subnormal numbers.
_EXPONENT = 36.0
#: A pair of no value has this for 1 / upper, and no other has more for 1 / value.
_HUGE = 1e12
#: A slack's product with its multiplier, in temperatures.
_BARRIER = 0.005
#: The Hessian counts each slack as this much larger, so that a step sees the bound from afar.
_AFFINE = 0.03
#: A step takes no multiplier more than this share of the way to its bound.
_BOUNDARY_FRACTION = 0.8
#: The Hessian's least damping, which hides float32's rounding.
_NOISE = 1e-5
#: The most conjugate-gradient steps, and the fall in the squared residual at which they end.
_CG_STEPS, _CG_FALL = 150, 1e-3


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

    def log_gradient(self) -> Duals:
        """The gradient, as if each row asked for log(have) = log(want).

        What a row has is a sum of exponentials. Newton's method needs a step for each factor of e
        by which that is too large, but only one in all for its logarithm.
        """

        def stretched(g: Array, excess: Array) -> Array:
            excess = np.clip(excess, -0.9, 15.0)
            return g * np.where(
                np.abs(excess) > 1e-6, (1 + excess) * np.log1p(excess) / excess, 1.0
            )

        prices, buyers = self.gradient
        excess = -buyers
        excess[:, 0] = buyers[:, 0] / (self.utilities - buyers[:, 0])
        return Duals(stretched(prices, -prices), stretched(buyers, excess))


class PairData(NamedTuple):
    """What is known of each pair, in one layout."""

    layout: Layout
    values: Array
    per_value: Array
    per_upper: Array
    #: The flat places in the whole program, unless these are all of them.
    places: Array = None

    def at(self, places: Array) -> Self:
        """Those at these flat places, as a list."""
        layout, shape = self.layout, self.values.shape
        size = shape[1:] if isinstance(layout, DenseLayout) else layout.shape
        listed = SparseLayout(*layout.ends(places, shape), size)
        values, per_upper = (
            a.take(places).astype(float)[None] for a in (self.values, self.per_upper)
        )
        return type(self)(
            listed,
            values,
            np.minimum(1 / values, _HUGE),
            per_upper,
            places if self.places is None else self.places[places],
        )

    def matrix(self, a: Array) -> Any:
        return a[0] if isinstance(self.layout, DenseLayout) else self.layout.as_matrix(a)

    def outer(self, buyers: Array, goods: Array) -> Array:
        """The pairs' entries of the product of (n, k) and (k, m)."""
        layout = self.layout
        if isinstance(layout, DenseLayout):
            return (self.cast(buyers) @ self.cast(goods))[None]
        return np.einsum("kp,kp->p", buyers.T.take(layout.buyer, 1), goods.take(layout.good, 1))[
            None
        ]

    def cast(self, a: Array) -> Array:
        return a.astype(self.values.dtype, copy=False)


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

        dense = isinstance(program.layout, DenseLayout)
        values = program.values.astype(np.float32 if dense else np.float64)
        upper = _SLACK_BOUND if constraints.pair_upper is None else constraints.pair_upper
        per_upper = np.where(
            values > 0, 1 / np.minimum(upper, _SLACK_BOUND, dtype=values.dtype), _HUGE
        )
        self.pairs = PairData(program.layout, values, np.minimum(1 / values, _HUGE), per_upper)
        if not dense:
            self.pairs = self.pairs.at(np.flatnonzero(values))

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
        g, least = self.cash_value, _BARRIER / _SLACK_BOUND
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

    def newton(self, state: State, trust: float) -> Duals:
        """A Levenberg-Marquardt step, in which no multiplier alone moves `trust` temperatures."""
        pairs, x, (n, r) = self.pairs, state.x, self.per_bound.shape
        cast = pairs.cast
        sharpness = self.active / self.temperature.buyers[:, 0]
        # With the buyer's sharpness, these are d∘v and d.
        spread = x * pairs.per_upper
        np.subtract(1, spread, out=spread)
        spread *= x
        dv = pairs.matrix(spread)
        d = pairs.matrix(spread * pairs.per_value)
        gradient = state.log_gradient()
        noise = _NOISE * (1.0 if x.dtype == np.float32 else self.epsilon)
        damping = (
            curvature + (np.abs(g) / trust + noise * size) / temperature
            for curvature, g, size, temperature in zip(
                state.curvature, gradient, state.sizes(), self.temperature, strict=True
            )
        )
        goods, buyers = damping
        goods = goods + cast(sharpness) @ d

        blocks = np.empty((n, 1 + r, 1 + r))
        weights = cast(self.weights.T)
        blocks[:, 0, 0] = pairs.layout.buyer_dot(spread, pairs.values)[0]
        blocks[:, 0, 1:] = blocks[:, 1:, 0] = -(dv @ weights) * self.per_bound
        products = (
            d @ (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), r * r)
        ).reshape(n, r, r)
        blocks[:, 1:, 1:] = products * self.per_bound[:, :, None] * self.per_bound[:, None, :]
        blocks *= sharpness[:, None, None]
        np.einsum("nkk->nk", blocks)[...] += buyers
        inverse, dv_t, d_t = _inverses(blocks), dv.T, d.T

        def to_buyers(p: Array) -> Array:
            p = cast(p)
            rows = [(d @ (w * p)) * a for w, a in zip(weights.T, self.per_bound.T, strict=True)]
            return np.array([-(dv @ p), *rows]) * sharpness

        def to_goods(b: Array) -> Array:
            b = b * sharpness
            rows = zip(weights.T, b[1:] * self.per_bound.T, strict=True)
            return sum((w * (d_t @ cast(a)) for w, a in rows), -(dv_t @ cast(b[0])).astype(float))

        def solve_buyers(b: Array) -> Array:
            return np.einsum("kln,ln->kn", inverse, b)

        right = to_goods(solve_buyers(gradient.buyers.T)) - gradient.prices

        def schur_complement(p: Array) -> Array:
            return goods * p - to_goods(solve_buyers(to_buyers(p)))

        dp = conjugate_gradients(
            schur_complement, lambda p: p / goods, right, _CG_FALL, _CG_STEPS
        ).x
        step = -solve_buyers(gradient.buyers.T + to_buyers(dp)).T
        return self._within_bounds(state.y, Duals(dp, step))

    def _within_bounds(self, y: Duals, step: Duals) -> Duals:
        """The step, cut back entry by entry. β stays positive, unless a ceiling lets it vanish."""
        lowest = -_BOUNDARY_FRACTION * np.abs(y.buyers)
        lowest[:, 0] -= np.where(self.ceiling < UNBOUNDED, self.temperature.buyers[:, 0], 0.0)
        buyers = np.maximum(step.buyers, lowest)
        headroom = 1 / self.cash_value - y.buyers[:, 0]
        buyers[:, 0] = np.minimum(buyers[:, 0], _BOUNDARY_FRACTION * headroom)
        return Duals(
            np.maximum(step.prices, _BOUNDARY_FRACTION * (self.reserves - y.prices)), buyers
        )


def _inverses(blocks: Array) -> Array:
    """(k, k, n) from (n, k, k) positive definite, by Gauss-Jordan elimination along n."""
    a = np.ascontiguousarray(blocks.transpose(1, 2, 0))
    for k in range(len(a)):
        pivot, column = 1 / a[k, k], a[:, k].copy()
        a[:, k], a[k, k] = 0.0, 1.0
        a[k] *= pivot
        column[k] = 0.0
        a -= column[:, None] * a[k]
    return a

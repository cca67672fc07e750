"""The Newton step on the logistic dual.

The Hessian is the interior-point method's A·diag(d)·Aᵀ, with d = −∂x/∂(reduced cost). Each buyer's
block is eliminated, and conjugate gradients solve the goods' Schur complement.
"""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._ipm.bounds import UNBOUNDED
from fishermarket._linalg.conjugate_gradients import conjugate_gradients
from fishermarket._solvers.column_generation.columns import Duals
from fishermarket._solvers.column_generation.logistic.dual import SmoothedDual, State

#: A step takes no multiplier more than this share of the way to its bound.
_BOUNDARY_FRACTION = 0.8
#: The Hessian's least damping, which hides float32's rounding.
_NOISE = 1e-5
#: The most conjugate-gradient steps, and the fall in the squared residual at which they end.
_CG_STEPS, _CG_FALL = 150, 1e-3


def newton_step(dual: SmoothedDual, state: State, trust: float) -> Duals:
    """A Levenberg-Marquardt step, in which no multiplier alone moves `trust` temperatures."""
    gradient = _log_gradient(state)
    noise = _NOISE * (1.0 if state.x.dtype == np.float32 else dual.epsilon)
    rows = zip(state.curvature, gradient, state.sizes(), dual.temperature, strict=True)
    diagonal = (
        curvature + (np.abs(g) / trust + noise * size) / temperature
        for curvature, g, size, temperature in rows
    )
    return _within_bounds(
        dual, state.y, _Hessian(dual, state.x, Duals(*diagonal)).descent(gradient)
    )


def _log_gradient(state: State) -> Duals:
    """The gradient, as if each row asked for log(have) = log(want).

    What a row has is a sum of exponentials. Newton's method needs a step for each factor of e by
    which that is too large, but only one in all for its logarithm.
    """

    def stretched(g: Array, excess: Array) -> Array:
        excess = np.clip(excess, -0.9, 15.0)
        return np.where(np.abs(excess) > 1e-6, g * (1 + excess) * np.log1p(excess) / excess, g)

    prices, buyers = state.gradient
    excess = -buyers
    excess[:, 0] = buyers[:, 0] / (state.utilities - buyers[:, 0])
    return Duals(stretched(prices, -prices), stretched(buyers, excess))


def _within_bounds(dual: SmoothedDual, y: Duals, step: Duals) -> Duals:
    """The step, cut back entry by entry. β stays positive, unless a ceiling lets it vanish."""
    lowest = -_BOUNDARY_FRACTION * np.abs(y.buyers)
    lowest[:, 0] -= np.where(dual.ceiling < UNBOUNDED, dual.temperature.buyers[:, 0], 0.0)
    buyers = np.maximum(step.buyers, lowest)
    headroom = 1 / dual.cash_value - y.buyers[:, 0]
    buyers[:, 0] = np.minimum(buyers[:, 0], _BOUNDARY_FRACTION * headroom)
    return Duals(np.maximum(step.prices, _BOUNDARY_FRACTION * (dual.reserves - y.prices)), buyers)


class _Hessian:
    """At the shares x, with a further `diagonal`. The buyers' vectors are (1 + r, n)."""

    def __init__(self, dual: SmoothedDual, x: Array, diagonal: Duals) -> None:
        pairs, per_bound, (n, r) = dual.pairs, dual.per_bound, dual.per_bound.shape
        self.cast, self.per_bound = pairs.cast, per_bound.T
        self.weights = pairs.cast(dual.weights)
        self.sharpness = dual.active / dual.temperature.buyers[:, 0]
        spread = x * pairs.per_upper
        np.subtract(1, spread, out=spread)
        spread *= x
        #: With the buyer's sharpness, these are d∘v and d.
        self.dv, self.d = pairs.matrix(spread), pairs.matrix(spread * pairs.per_value)
        self.transposed = self.dv.T, self.d.T
        self.goods = diagonal.prices + self.cast(self.sharpness) @ self.d

        blocks, weights = np.empty((n, 1 + r, 1 + r)), self.weights.T
        blocks[:, 0, 0] = pairs.layout.buyer_dot(spread, pairs.values)[0]
        blocks[:, 0, 1:] = blocks[:, 1:, 0] = -(self.dv @ weights) * per_bound
        products = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), r * r)
        products = (self.d @ products).reshape(n, r, r)
        blocks[:, 1:, 1:] = products * per_bound[:, :, None] * per_bound[:, None, :]
        blocks *= self.sharpness[:, None, None]
        np.einsum("nkk->nk", blocks)[...] += diagonal.buyers
        self.inverses = _inverses(blocks)

    def descent(self, gradient: Duals) -> Duals:
        """−H⁻¹·gradient"""

        def schur_complement(p: Array) -> Array:
            return self.goods * p - self._to_goods(self._solve_buyers(self._to_buyers(p)))

        right = self._to_goods(self._solve_buyers(gradient.buyers.T)) - gradient.prices
        prices = conjugate_gradients(
            schur_complement, lambda p: p / self.goods, right, _CG_FALL, _CG_STEPS
        ).x
        return Duals(prices, -self._solve_buyers(gradient.buyers.T + self._to_buyers(prices)).T)

    def _to_buyers(self, p: Array) -> Array:
        p = self.cast(p)
        rows = [(self.d @ (w * p)) * a for w, a in zip(self.weights, self.per_bound, strict=True)]
        return np.array([-(self.dv @ p), *rows]) * self.sharpness

    def _to_goods(self, b: Array) -> Array:
        b, (dv, d) = b * self.sharpness, self.transposed
        rows = zip(self.weights, b[1:] * self.per_bound, strict=True)
        return sum((w * (d @ self.cast(a)) for w, a in rows), -(dv @ self.cast(b[0])).astype(float))

    def _solve_buyers(self, b: Array) -> Array:
        return np.einsum("kln,ln->kn", self.inverses, b)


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

"""ε-scaling on the smoothed dual of `dual.py`, until few pairs are left in doubt."""

from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._ipm.control import Monitor
from fishermarket._model.layout import DenseLayout, SparseLayout
from fishermarket._solvers.column_generation.columns import Duals
from fishermarket._solvers.column_generation.draws import highest, lots
from fishermarket._solvers.column_generation.logistic.dual import SmoothedDual, State
from fishermarket._solvers.column_generation.logistic.newton import newton_step
from fishermarket._solvers.column_generation.logistic.pair_data import LIST_COST
from fishermarket._solvers.column_generation.sides import GROWTH

#: The first ε, that of a warm start, and the last. Below it only ties are left.
FIRST, WARM, _LAST = 0.25, 1 / 256, 0.25**10
#: A pair stays while it has this share of its buyer's largest gain, or of its good's largest share.
_SHARE = 1e-5
#: For each buyer and good: the pairs in doubt at which scaling ends, and those that make a crowd.
_FEW, _CROWD = 2.0, 12
#: Of a crowd, a long node keeps so many pairs, and so many more for each bound that it fills.
_SPARE, _COVER = 3, 1.5
#: A buyer whose β is below this share of budget / ceiling is well sated.
_SATED = 0.1
#: A level ends at this relative residual, and this Newton decrement in units of ε·money.
_RESIDUAL, _DECREMENT = 0.3, 0.02
#: The most buyers or goods, as a share, that may end with a larger residual than that.
_MOST_ASTRAY = 0.2
#: The most Newton steps at one level, and the most backtracks for one of them.
_STEPS, _BACKTRACKS = 24, 6
#: The least, first and largest move of a multiplier, in temperatures.
_TRUST = 2.0, 4.0, 64.0


class Estimate(NamedTuple):
    """The shares of the pairs that matter, and multipliers that are right to about the last ε."""

    shares: Array
    #: None if they have all but vanished.
    y: Duals | None


class _Level(NamedTuple):
    epsilon: float
    y: Duals

    def extrapolated(self, before: "_Level | None", epsilon: float) -> Duals:
        """Richardson's extrapolation, as y is about a multiple of ε from its limit. Signs stay."""
        if before is None:
            return self.y
        share = (self.epsilon - epsilon) / (before.epsilon - self.epsilon)
        ahead = self.y.plus(share, self.y.plus(-1, before.y))
        fall = epsilon / self.epsilon or 1 / GROWTH
        lowest = (np.minimum(a, fall * a) for a in self.y)
        return Duals(*map(np.maximum, ahead, lowest))


def cool(
    dual: SmoothedDual, y: Duals, x: Array, epsilon: float, monitor: Monitor
) -> Estimate | None:
    """Lower ε, from the point y with the shares x. `dual` is left with the estimate's pairs.

    None if Newton's method has lost the path, as it may where amounts span many powers of ten.
    """
    n, m = len(dual.active), len(dual.wanted)
    # In a wide market, most goods end with no pair in doubt.
    few = _FEW * (n + min(m, n + m / 8))
    before = None
    while True:
        state, steps = _minimise(dual, y, x, epsilon, monitor)
        level, x = _Level(epsilon, state.y), state.x
        kept = _significant(dual, x)
        count = int(np.count_nonzero(kept))
        full = x * dual.pairs.per_upper > 0.9
        in_doubt = count - int(np.count_nonzero(kept & (full | (x > 0.9) if m > n else full)))
        # If everybody is sated, prices vanish with ε, and no pair ever drops out.
        plenty = (state.y.buyers[:, 0] < _SATED * dual.budgets / dual.ceiling)[dual.active].all()
        last = epsilon <= _LAST or in_doubt < few or plenty
        if last or not isinstance(dual.pairs.layout, DenseLayout) or LIST_COST * count < x.size:
            x = _narrow(dual, x, kept)
        if last:
            break
        growth = GROWTH**2 if steps == 1 else GROWTH
        epsilon = max(epsilon / growth, _LAST)
        before, y = level, level.extrapolated(before, epsilon)

    if max((a > _RESIDUAL).mean() for a in state.residuals()) > _MOST_ASTRAY:
        return None
    if in_doubt > _CROWD * (n + m):
        x = _narrow(dual, x, _by_lot(dual, x))
        if not plenty:
            state = _minimise(dual, state.y, x, epsilon, monitor)[0]
            return Estimate(state.x, state.y)
    return Estimate(x, None if plenty else level.extrapolated(before, 0.0))


def _narrow(dual: SmoothedDual, x: Array, kept: Array) -> Array:
    """Leave `dual` with a list of the `kept` pairs, and return their shares."""
    places = np.flatnonzero(kept)
    dual.pairs = dual.pairs.at(places)
    return x.take(places).astype(float)[None]


def _minimise(
    dual: SmoothedDual, y: Duals, x: Array, epsilon: float, monitor: Monitor
) -> tuple[State, int]:
    """Damped Newton steps on the dual at one ε, roughly, and their number."""
    dual.set_temperatures(y, x, epsilon)
    state, (least, trust, largest) = dual.at(y), _TRUST
    for count in range(_STEPS):
        monitor.check()
        step = newton_step(dual, state, trust)
        falling, length = -state.gradient.dot(step), 1.0
        for _ in range(_BACKTRACKS):
            trial = dual.at(state.y.plus(length, step))
            # The dual is convex, so the slope tells whether the step has gone well past its least.
            if (rising := trial.gradient.dot(step)) <= falling / 2:
                break
            length *= max(falling / (falling + rising), 0.2) if rising < np.inf else 0.2
        state = trial
        trust = min(2 * trust, largest) if length == 1 else max(trust / 2, least)
        by_beta = dual.temperature.buyers[:, 0]
        residual = max(a.max() for a in state.residuals())
        if not (
            residual > _RESIDUAL or falling > _DECREMENT * (by_beta * state.utilities) @ dual.active
        ):
            break
        # The temperatures follow β, which at first may be far out.
        outgrown = (epsilon * state.y.buyers[:, 0] > 2 * by_beta)[dual.active].any()
        if outgrown or (epsilon == FIRST and count % 3 == 2):
            dual.set_temperatures(state.y, state.x, epsilon)
            state = dual.at(state.y)
    return state, count + 1


def _significant(dual: SmoothedDual, x: Array) -> Array:
    layout, gains = dual.pairs.layout, x * dual.pairs.values
    kept = gains >= layout.of_buyer(_SHARE * layout.buyer_max(gains))
    kept |= x >= layout.of_good(_SHARE * layout.good_max(x))
    # A node that trades nothing has no pair worth keeping.
    return (
        kept
        & (x > layout.of_buyer(dual.pairs.cast(1e-8 * dual.prior)[None]))
        & (dual.pairs.values > 0)
    )


def _by_lot(dual: SmoothedDual, x: Array) -> Array:
    """Priority sampling: of a crowd of ties, enough pairs for each node to do without the rest."""
    layout = dual.pairs.layout
    assert isinstance(layout, SparseLayout)
    # A node needs a pair for each bound that its purchases would fill.
    filled = (x * dual.pairs.per_upper)[0]
    luck = lots(len(filled))
    sides = [(layout.buyer, (x * dual.pairs.values)[0]), (layout.good, x[0])]
    (long, by_long), (short, by_short) = sides[:: 1 if layout.shape[0] > layout.shape[1] else -1]
    chosen = highest(long, by_long * luck, _SPARE + _COVER * np.bincount(long, filled))
    return chosen | highest(short, by_short * luck, np.full(short.max() + 1, _CROWD / 2))

"""Newton's method on φ at one sharpness: it makes each short node's bids add up to its mass."""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Solver
from fishermarket._linalg.conjugate_gradients import conjugate_gradients
from fishermarket._solvers.column_generation.gibbs.bids import FLOOR, Bids
from fishermarket._solvers.column_generation.gibbs.dense import GibbsMatrix
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.smoothed import Gibbs, Smoothed, State
from fishermarket._solvers.column_generation.sides import GROWTH

#: The most that a first Newton step may move r·φ. One that moves it less than 1 is the last.
_TRUST = 4.0
#: The fall in the squared residual at which a Newton system counts as solved.
_FALL = 0.02
#: A cluster's imbalance is a soft mode of the Hessian, which only this far greater fall brings out.
_CLUSTERED_FALL = 1e-6
#: From this sharpness on, damping would hide a cluster's soft mode.
_SOFT = GROWTH**4
#: Kept money holds a node whose excess is so many times what its own price gives it.
_HELD = 3.0
#: The most Newton steps at one level, and the most conjugate-gradient steps for one of them.
_STEPS = 100
#: The Newton steps on a list that may lack the pairs to balance, which only pricing can add: if it
#: was drawn by lot, and if sated buyers let its prices fall.
_DRAWN_STEPS, _CAPPED_STEPS = 10, 25


def balance(
    market: GibbsMarket, gibbs: Gibbs, potentials: Array, r: float
) -> tuple[Array, Bids, bool]:
    """The potentials and the bids of the smoothed market, roughly, and whether they converged."""
    live, zeros = market.weights > 0, np.zeros(market.short)
    smoothed = Smoothed(market, gibbs, potentials, r)
    hessian = _Hessian(gibbs)
    may_cluster = r >= _SOFT and (gibbs.clustered or isinstance(gibbs, GibbsMatrix))
    state, trust = smoothed.at(zeros, 0.0), _TRUST
    for _ in range(_most_steps(market, gibbs)):
        market.monitor.check()
        lack, have = state.want - state.have, state.have + 1e-300
        # The level is the softest direction, so it gets its own step, which nothing damps. That
        # step is nearly exact as far as nobody begins to keep money.
        reach = min(max(trust, -np.log(state.thrift)), r)
        rise = np.clip(lack.sum() / state.excess.sum(), -reach, reach)
        rest = lack - rise * state.excess
        shift = zeros
        if may_cluster and state.thrift > 0.5:
            shift, rest = _spenders_shift(gibbs, state, r, rest, trust)
        # The Hessian is an M-matrix, so this damping bounds the step, and it fades at the end.
        excess = np.where(live, state.excess + gibbs.noise * have + np.abs(rest) / trust, 1.0)
        move = np.clip(shift + hessian.solve(state, excess, rest), -trust, trust)
        # A node that is far from balance needs at least the step that would balance it alone.
        alone = np.where(live, np.clip(np.log(state.want / have), FLOOR, -FLOOR), 0.0)
        move = np.where(np.abs(alone) > _TRUST, alone, move)
        size = max(np.abs(move).max(), abs(rise) / (r**0.5 if trust < reach > abs(rise) else 1))

        trial = smoothed.at(state.z + move, state.level + rise)
        falling = lack @ (move + rise)
        rising = (trial.have - trial.want) @ (move + rise)
        if rising > falling / 2 > 0:
            # The objective is convex, and the step has gone well past its lowest point.
            length = max(falling / (falling + rising), 0.2)
            trust = max(trust / 2, _TRUST)
            trial = smoothed.at(state.z + length * move, state.level + length * rise)
        elif size > trust / 4:
            trust = min(2 * trust, -FLOOR / 2)
        state = trial
        if not size > 1:
            break
        if np.abs(state.z).max() > -FLOOR / 2:
            smoothed = Smoothed(market, gibbs, smoothed.potentials_at(state.z, state.level), r)
            state = smoothed.at(zeros, 0.0)
    return smoothed.potentials_at(state.z, state.level), state.bids, size <= 1


def _most_steps(market: GibbsMarket, gibbs: Gibbs) -> int:
    if isinstance(gibbs, GibbsMatrix):
        return _STEPS
    if not gibbs.balanced:
        return _DRAWN_STEPS
    return _STEPS if market.caps is None else _CAPPED_STEPS


def _spenders_shift(
    gibbs: Gibbs, state: State, r: float, lack: Array, trust: float
) -> tuple[Array, Array]:
    """An undamped step for the nodes that no kept money holds, and the lack that it leaves.

    Where the others hold the level, ties can make these one cluster with a soft mode of its own.
    """
    spends = (state.excess * r < _HELD * state.have).astype(float)
    if not spends.any():
        return spends, lack
    short, couple = state.bids.short, gibbs.coupling(state.weights)[0]
    # The Laplacian's product with `spends`, from the couplings across the cut alone.
    across = spends * couple(short * (1 - spends)) - (1 - spends) * couple(short * spends)
    product = state.excess * spends + short * across
    length = np.clip((spends @ lack) / (spends @ product), -trust, trust)
    return length * spends, lack - length * product


class _Hessian:
    """Solves the Newton systems of one level, by whichever way the data makes quicker.

    Conjugate gradients suffice where buyers are unlike. Once they have cost half as much as a
    factorisation, one is made, and it preconditions the later steps.
    """

    def __init__(self, gibbs: Gibbs) -> None:
        self.gibbs = gibbs
        self.factored: Solver | None = None

    def solve(self, state: State, excess: Array, b: Array) -> Array:
        gibbs, short = self.gibbs, state.bids.short
        couple, own = gibbs.coupling(state.weights)
        degree = short * couple(short)
        diagonal = excess + np.maximum(degree - short * short * own, 0.0)
        precondition = self.factored or (lambda residual: residual / diagonal)

        def times(x: Array) -> Array:
            return (excess + degree) * x - short * couple(short * x)

        # No mode, however soft, moves a node further than b / excess.
        soft = gibbs.clustered and np.abs(b / excess).max() > 0.5
        found = conjugate_gradients(
            times,
            precondition,
            b,
            _CLUSTERED_FALL if soft else _FALL,
            min(gibbs.factoring // 2, _STEPS),
        )
        if found.converged or gibbs.factoring > 4 * _STEPS:
            return found.x
        self.factored = gibbs.factor(short, state.weights, excess)
        return self.factored(b)

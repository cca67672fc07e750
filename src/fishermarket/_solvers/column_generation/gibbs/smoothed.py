"""The smoothed market at one sharpness r, as a function of the short side's potentials.

A long node divides its mass in proportion to weight·(value·e^φ)^r, which is a closed form. Keeping
money is one more good, whose value and price are 1. A buyer with `max_utility` spends no
more than reaches it. Money is counted in shares of the whole.
Vectors of the long side are where the Gibbs matrix is, and those of the short side on the host.
"""

from typing import NamedTuple

import numpy as np

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend
from fishermarket._solvers.column_generation.gibbs.bids import FLOOR, Bids
from fishermarket._solvers.column_generation.gibbs.dense import GibbsMatrix
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.shortlist import Shortlist

Gibbs = GibbsMatrix | Shortlist

#: Where all are sated, the Hessian keeps this share of its excess, and so stays definite.
_LEAST_HELD = 1e-2


class State(NamedTuple):
    """The market at φ + (z + level)/r. The level moves all prices alike, and no bid but cash."""

    z: Array
    level: float
    bids: Bids
    #: The money that passes through each short node, and the money that should.
    have: Array
    want: Array
    #: The Hessian is the Laplacian of the coupling with these weights, plus diag(excess).
    weights: Array
    excess: Array
    #: The largest share of a budget that is kept.
    thrift: float


class Smoothed:
    def __init__(self, market: GibbsMarket, gibbs: Gibbs, potentials: Array, r: float) -> None:
        self.market, self.gibbs, self.potentials, self.r = market, gibbs, potentials, r
        self.top = gibbs.rebuild(potentials, r)
        if market.caps is not None:
            # The weights make a smoothed maximum too low, which would hide who is sated.
            self.top = self.top - np.log(gibbs.to_long(market.weights)) / r
        self.backend = gibbs.backend
        self.amounts, self.pooled = gibbs.amounts / market.money, gibbs.pooled / market.money

    def at(self, z: Array, level: float) -> State:
        short = self.market.weights * np.exp(z)
        respond = self._buyers_respond if self.market.tall else self._goods_respond
        return respond(z, float(level), short, self.gibbs.to_long(short))

    def potentials_at(self, z: Array, level: float) -> Array:
        return self.potentials + (z + level) / self.r

    def _buyers_respond(self, z: Array, level: float, short: Array, total: Array) -> State:
        market, r, xp = self.market, self.r, self.backend.xp
        cash = (
            _share(self.backend, -r * self.top - level) / market.short
            if market.keeps_money
            else 0.0
        )
        per_total = 1 / (total + cash)
        worth = market.short_amounts / market.money * np.exp(-self.potentials_at(z, level))
        want = np.where(market.weights > 0, worth, 0.0)
        mass, sated = self.amounts, None
        if market.caps is not None:
            rates = np.exp(self.top + (np.log(total) + level) / r)
            enough = market.caps[self.gibbs.nodes] / market.money / rates
            mass, sated = _spending(mass, enough, want.sum())
        long = mass * per_total
        have = self._flows(long, short, float(long @ total)) + self.pooled
        weights = long * per_total
        excess, kept, thrift = want / r, 0.0, 0.0
        if market.keeps_money and long.shape[0]:
            excess += short * self.gibbs.to_short(weights * cash)
            kept = long * cash
            thrift = float(xp.max(xp.where(long > 0, cash * per_total, 0.0)))
        if sated is not None:
            # What the sated spend falls with the prices, so only the others hold the level.
            excess *= np.fmax(short * self.gibbs.to_short(long * ~sated) / have, _LEAST_HELD)
        bids = Bids(long, short, mass, have, kept)
        return State(z, level, bids, have, want, weights, excess, thrift)

    def _goods_respond(self, z: Array, level: float, short: Array, total: Array) -> State:
        market = self.market
        r = self.r
        xp = self.backend.xp
        potentials = self.potentials_at(z, level)
        mass = self.amounts * xp.exp(self.top + (xp.log(total) + level) / r)
        long = mass / total
        thrift = _share(NUMPY, r * potentials) * market.keeps_money
        spent = self._flows(long, short, float(xp.sum(mass))) + self.pooled * np.exp(potentials)
        kept = market.weights * thrift
        weights = (1 - 1 / r) * long / total
        want, excess = market.weights, spent / r + kept
        if market.caps is not None:
            enough = market.caps / market.money * np.exp(potentials)
            want, sated = _spending(want, enough, spent.sum())
            excess *= np.where(sated, _LEAST_HELD, 1.0)
        bids = Bids(long, short, mass, want, 0.0)
        return State(z, level, bids, spent + kept, want, weights, excess, thrift.max())

    def _flows(self, long: Array, short: Array, total: float) -> Array:
        """Each short node's bids. Their `total` is known, and float32 would miss it."""
        sums = short * self.gibbs.to_short(long)
        return sums * (total / (sums.sum() + 1e-300))


def _spending(budgets: Array, enough: Array, worth: float) -> tuple[Array, Array]:
    """What each buyer spends, if `enough` reaches the cap, and who is sated.

    If all are sated and leave some of the goods' `worth` over, prices would fall to 0. The caps are
    then raised in proportion, which leads to the pairs that serve all most amply.
    """
    spending, sated = np.fmin(budgets, enough), enough < budgets
    if (sated | (budgets == 0)).all():
        spending *= max(worth / spending.sum(), 1.0)
    return spending, sated


def _share(backend: Backend, exponents: Array) -> Array:
    return backend.xp.exp(backend.at_most(backend.at_least(exponents, 10 * FLOOR), -FLOOR))

"""Beginning the search of a very long sparse market from a sample of its long side.

The first levels of ε-scaling work on nearly all pairs, yet need φ only roughly. A sample with
Horvitz-Thompson weights gives that. One pass over all the pairs then keeps those that may be best
within the sampling error. Pricing finds any that it missed.
"""

import copy

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._solvers.column_generation.draws import lots
from fishermarket._solvers.column_generation.gibbs.bids import SHARE
from fishermarket._solvers.column_generation.gibbs.market import GibbsMarket
from fishermarket._solvers.column_generation.gibbs.shortlist import Rows, Shortlist
from fishermarket._solvers.column_generation.gibbs.smoothing import sharpen
from fishermarket._solvers.column_generation.passes import PairRows
from fishermarket._solvers.column_generation.sides import GROWTH

#: With fewer pairs, a sample saves nothing.
FEWEST_PAIRS = 300_000
#: The share of the long nodes that is drawn, and the most of the pairs that a sample may hold.
_DRAWN, _MOST_DRAWN = 1 / 16, 1 / 4
#: A short node that would have fewer pairs in the sample has them all in it.
_FEWEST_EACH = 50
#: The sharpness to which the sample is solved, and from which the whole market goes on.
_SHARPNESS = GROWTH**3
#: A potential that rests on k pairs may be off by this over √k.
_ERROR = 2.0


def from_sample(market: GibbsMarket, whole: Shortlist) -> tuple[Shortlist, Array, float] | None:
    """What `sharpen` begins with, or None if no small sample speaks for the market."""
    if len(whole.short) < FEWEST_PAIRS or (chances := _chances(market, whole)) is None:
        return None
    drawn = np.flatnonzero(chances * lots(len(chances)) >= 1)
    reweighted = copy.copy(market)
    reweighted.long_amounts = np.zeros(market.long)
    reweighted.long_amounts[whole.nodes[drawn]] = whole.amounts[drawn] / chances[drawn]
    sample = Shortlist(reweighted, _rows(whole, drawn), [], np.zeros(market.short))
    if market.tall and market.caps is not None:
        reweighted.caps = market.caps * reweighted.long_amounts / market.long_amounts
    rough = sharpen(reweighted, sample, market.rough, GROWTH, _SHARPNESS)
    if rough is None or not np.isfinite(rough.potentials[market.weights > 0]).all():
        return None
    potentials = rough.potentials

    margin = -np.log(SHARE) / _SHARPNESS
    near = _may_be_best(sample, potentials, potentials + margin)
    errors = _ERROR / np.sqrt(np.bincount(sample.short[near], minlength=market.short) + 1e-2)
    chosen = _may_be_best(whole, potentials - errors, potentials + errors + margin)
    keeps = np.bool_(market.keeps_money and market.tall)
    listed = whole.keeping(chosen, whole.values, keeps)
    found = sharpen(market, listed, potentials, _SHARPNESS, _SHARPNESS)
    if found is None:
        return None
    # Potentials that have left their band may want many of the pairs that were dropped.
    held = (np.abs(found.potentials - potentials) < errors + margin)[market.weights > 0].all()
    return (found.shortlist, found.potentials, GROWTH * _SHARPNESS) if held else None


def _chances(market: GibbsMarket, whole: Shortlist) -> Array | None:
    """Each long node's chance of being drawn, which grows with its money."""
    masses = whole.amounts
    if not market.tall:
        masses = masses * (np.exp(market.rough) @ market.valuations)[whole.nodes]
    chances = np.clip(_DRAWN * masses / masses.mean(), _DRAWN / 2, 1.0)
    rare = market.degrees() * _DRAWN < _FEWEST_EACH
    if (rare & (market.weights > 0)).any():
        chances[np.logical_or.reduceat(rare[whole.short], whole.starts[:-1])] = 1.0
    return chances if chances @ whole.counts < _MOST_DRAWN * len(whole.short) else None


def _rows(whole: Shortlist, drawn: Array) -> Rows:
    counts = whole.counts[drawn]
    places = (whole.starts[drawn] - counts.cumsum() + counts).repeat(counts)
    places += np.arange(len(places))
    values = whole.values[places]
    return Rows(whole.nodes[drawn], counts, whole.short[places], values, values)


def _may_be_best(pairs: Shortlist, low: Array, high: Array) -> Array:
    """The pairs whose bid at the `high` potentials reaches their long node's best at the `low`."""
    low, high = np.exp(low - high.max()), np.exp(high - high.max())
    pairs.market.monitor.check()
    return PairRows(pairs.starts, pairs.short, pairs.values).may_be_best(low, high)

"""Choosing a few of each node's pairs. The lots have a fixed seed, so answers repeat."""

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._model.layout import Layout, maxima
from fishermarket._solvers.column_generation.sides import Pairs

#: Where ties leave a crowd of candidates, about so many are drawn for each long and short node.
DRAWS = 3, 12


def draws(longs: int, shorts: int) -> tuple[float, float]:
    """`DRAWS`, and two more for a short node for each further long node that it must serve."""
    return DRAWS[0], DRAWS[1] + 2 * (longs / shorts - 1)


def is_crowd(pairs: int, longs: int, shorts: int) -> bool:
    """Whether drawing lots would at least halve the pairs."""
    return pairs > 2 * max(DRAWS[0] * longs, DRAWS[1] * shorts)


def lots(*shape: int) -> Array:
    """A pair is drawn if its bid times its lot passes a bar, so in proportion to its bid."""
    return 1 / (1 - np.random.default_rng(0).random(shape, np.float32))


def drawn(pairs: Pairs, weights: Array) -> Array:
    """Poisson sampling: each node draws about `DRAWS` pairs, in proportion to the `weights`."""
    score = weights * lots(len(weights))
    chosen = np.zeros(len(weights), bool)
    for side, count in zip(pairs[:2], DRAWS, strict=True):
        totals = np.bincount(side, weights)
        chosen |= (
            score >= np.minimum(totals / count, maxima(side, score[None], len(totals))[0])[side]
        )
    return chosen


def highest(nodes: Array, scores: Array, counts: Array) -> Array:
    """Which pairs are among the `counts` highest positive `scores` of their `nodes`."""
    top = maxima(nodes, scores[None], len(counts))[0]
    # One sort orders by node, then by falling score. The root keeps small scores clear of rounding.
    order = np.argsort(nodes - 0.5 * (scores / top.take(nodes)) ** 0.25)
    sizes = np.bincount(nodes, minlength=len(counts))
    chosen = np.empty(len(nodes), bool)
    chosen[order] = np.arange(len(nodes)) < (sizes.cumsum() - sizes + counts).repeat(sizes)
    return chosen


def best_few(layout: Layout, scores: Array, count: int) -> Array:
    """The flat places of each buyer's and each good's `count` largest positive `scores`, or so."""
    # Lots break ties.
    scores = scores * (1 + 1e-3 / lots(*scores.shape))
    found = []
    for _ in range(count):
        by_buyer, by_good = (
            np.where(a > 0, a, np.inf) for a in (layout.buyer_max(scores), layout.good_max(scores))
        )
        found.append(
            np.flatnonzero(
                (scores == layout.of_buyer(by_buyer)) | (scores == layout.of_good(by_good))
            )
        )
        scores.put(found[-1], 0)
    return np.concatenate(found)

"""Which pairs may come into use when a solved market's budgets or supplies move a little.

Purchases that can absorb the change tie buyers and goods into clusters, whose prices rise and
fall together. So a new purchase can only join two clusters, by one of their closest pairs.
"""

import numpy as np

from fishermarket._backends.arrays import Array, graph_of
from fishermarket._ipm.matrices.sparse_cholesky import SparseCholesky
from fishermarket._markets.linear.tables import PairTable, maxima

#: How much less readily prices give way than purchases do. It makes the system definite.
_STIFFNESS = 1e-7
#: The closest pairs that each cluster gets, once for its buyers and once for its goods.
_LINKS = 3


def rerouted(table: PairTable, money: Array, budgets: Array, worth: Array) -> Array:
    """`money`, shifted among the same pairs until the goods take in multiples of their `worth`.

    It is negative where a purchase cannot absorb its share. What a buyer does not spend of
    `budgets` is cash, which absorbs too.
    """
    from scipy.sparse import csc_array

    (n, m), means = table.shape, np.maximum(budgets[None], table.buyer_sum(money))
    shares = money / table.of_buyer(means)
    # The Laplacian of the graph of purchases, with goods first. Buyers with a single purchase
    # are eliminated beforehand, since ordering many of them is slow.
    several = np.bincount(table.buyer, minlength=n) > 1
    joint = several[table.buyer]
    goods = table.good_sum(money * np.where(joint, 1, 1 - shares))[0] + _STIFFNESS * worth
    diagonal = np.concatenate([np.where(goods > 0, goods, 1.0), means[0, several]])
    nodes, buyer = np.arange(len(diagonal)), (m - 1 + np.cumsum(several))[table.buyer[joint]]
    places = np.concatenate([nodes, table.good[joint]]), np.concatenate([nodes, buyer])
    upper = csc_array((np.concatenate([diagonal, -money[0, joint]]), places))
    lacking = np.concatenate([worth - table.good_sum(money)[0], np.zeros(len(nodes) - m)])
    pull = table.of_good(SparseCholesky().factor(upper)(lacking)[None])
    return money * (1 + pull - table.of_buyer(table.buyer_sum(shares * pull)))


def links(firm: PairTable, near: PairTable, closeness: Array) -> Array:
    """The places of the `near` pairs that best join the clusters which the `firm` ones make."""
    from scipy.sparse.csgraph import connected_components

    n, m = firm.shape
    graph = graph_of(firm.buyer, n + firm.good, n + m)
    cluster = connected_components(graph, directed=False)[1]
    sides = cluster[near.buyer], cluster[n + near.good]
    across = np.flatnonzero(sides[0] != sides[1])
    chosen = np.zeros(len(closeness), bool)
    for side in sides:
        left = across
        for _ in range(_LINKS):
            best = maxima(side[left], closeness[None, left], n + m)[0]
            closest = closeness[left] == best[side[left]]
            chosen[left[closest]], left = True, left[~closest]
    return np.flatnonzero(chosen)

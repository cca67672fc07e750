"""`Bipartite`'s systems by conjugate gradients, where a factorisation would fill in.

The preconditioner keeps the whole diagonal, and the couplings of a maximum spanning forest with the
strongest others (a support graph, as in Vaidya's method). Early in the interior-point method the
diagonal does the work. Late in it the pairs that are bought do, so the graph grows to hold them.
"""

from collections.abc import Callable

import numpy as np

from fishermarket._backends.arrays import Array, graph_of
from fishermarket._backends.base import Solver
from fishermarket._linalg.bipartite import Bipartite
from fishermarket._linalg.conjugate_gradients import conjugate_gradients

#: Rough nanoseconds: for each pair in two solves, and below which a factorisation is always used.
_COST_PER_PAIR, _LEAST_COST = 1500, 3e7
#: The fall in the squared residual at which a system is solved. The next step mends the rest.
_FALL = 1e-10
#: The first pairs beyond the forest's: their share of the nodes, and a cap, as fill is cubic.
_EXTRA, _MOST_EXTRA = 0.1, 1000
#: The same for each further row, which lets a buyer hold one more pair: a share of the buyers.
_EXTRA_BY_ROW, _MOST_BY_ROW = 0.55, 3500
#: The factor by which those grow.
_GROWTH = 1.25
#: The fewest steps after which the graph grows, and the rough nanoseconds of a step for each pair.
_MANY_STEPS, _STEP_COST = 50, 20


class SupportGraph:
    def __init__(self, whole: Bipartite) -> None:
        self.whole = whole
        self.buyers = whole.buyers // whole.runs
        self.pairs = len(whole.good) // whole.runs
        self.extra = min(_EXTRA * (self.buyers + whole.goods), _MOST_EXTRA)
        self.extra += min(_EXTRA_BY_ROW * (whole.buyers - self.buyers), _MOST_BY_ROW)
        #: The steps that cost as much as the preconditioner. After more, a better one is due.
        self.many_steps = _MANY_STEPS

    @classmethod
    def if_quicker(cls, whole: Bipartite) -> "SupportGraph | Bipartite":
        quicker = whole.cost > max(_COST_PER_PAIR * len(whole.good), _LEAST_COST)
        return cls(whole) if quicker else whole

    def factor(self, joint: Array, diagonal: Array) -> Solver:
        from scipy.sparse import csr_array

        whole, m = self.whole, self.whole.goods
        diagonal[diagonal == 0] = 1.0
        coupling = csr_array((joint, whole.good, whole.starts), shape=(whole.buyers, m))
        transposed, extra = coupling.T, self.extra
        nearly = self._preconditioner(joint, diagonal)

        def times(y: Array) -> Array:
            return diagonal * y + np.concatenate([transposed @ y[m:], coupling @ y[:m]])

        def solve(r: Array) -> Array:
            nonlocal nearly, extra
            while extra < self.pairs:
                found = conjugate_gradients(times, nearly, r[0], _FALL, 4 * self.many_steps)
                if found.steps > self.many_steps:
                    self.extra = _GROWTH * extra
                if found.converged:
                    return found.x[None]
                self.extra = extra = _GROWTH**2 * extra
                nearly = self._preconditioner(joint, diagonal)
            return nearly(r[0])[None]

        return solve

    def _preconditioner(self, joint: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Exact once `extra` has outgrown the pairs, as it does when nothing would be saved."""
        whole, m = self.whole, self.whole.goods
        if self.extra < self.pairs:
            kept = self._support(joint**2 / diagonal[m + whole.buyer])
            support = Bipartite(
                whole.buyer[kept], whole.good[kept], (whole.buyers, m), 1, whole.runs
            )
            if support.cost < whole.cost:
                self.many_steps = max(_MANY_STEPS, int(support.cost / _STEP_COST / len(joint)))
                whole, joint = support, joint[kept]
            else:
                self.extra = self.pairs
        solve = whole.factor(joint, diagonal)
        return lambda a: solve(a[None])[0]

    def _support(self, strengths: Array) -> Array:
        """The couplings to keep. A pair keeps all its own, or the matrix might be indefinite."""
        from scipy.sparse.csgraph import minimum_spanning_tree

        whole, pairs, n = self.whole, self.pairs, self.buyers
        order = np.argsort(-strengths.reshape(whole.runs, pairs).sum(axis=0))
        # Each edge weighs its rank, by which the forest then names it.
        ranks = np.empty(pairs)
        ranks[order] = np.arange(1, pairs + 1)
        graph = graph_of(whole.buyer[:pairs], n + whole.good[:pairs], n + whole.goods, ranks)
        kept = np.zeros(pairs, bool)
        kept[minimum_spanning_tree(graph, overwrite=True).data.astype(np.intp) - 1] = True
        kept[np.flatnonzero(~kept)[: int(self.extra)]] = True
        return (np.sort(order[kept]) + pairs * np.arange(whole.runs)[:, None]).ravel()

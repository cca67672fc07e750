"""Turning a floating-point equilibrium of a linear market into a proved one."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array, as_real_array, is_sparse, to_numpy
from fishermarket._markets.equilibrium import Equilibrium
from fishermarket._markets.linear.exact.certificate import Bundle, Certificate, CertificationError
from fishermarket._markets.linear.exact.conditions import Rows, first_failure
from fishermarket._markets.linear.exact.crossover import find_vertex
from fishermarket._markets.linear.exact.forest import Edges
from fishermarket._markets.linear.exact.pairs import Pairs
from fishermarket._markets.linear.exact.pivoting import Vertex, pivot
from fishermarket._markets.market import Market
from fishermarket._markets.verify import verify_market

#: An answer with a larger error is wrong, not rounded.
_TOLERANCE = 1e-6
_FAULTS = {
    "signs": "a price or quantity is negative, infinite or NaN",
    "oversold": "more of a good is sold than there is",
    "unsold": "a good is left over, yet it is not free",
    "budget": "a buyer's spending differs from the budget",
    "optimality": "a buyer could afford a better bundle",
}


def certify(market: Market, eq: Equilibrium) -> Certificate:
    """Prove an equilibrium of one linear market, in rational arithmetic.

    The prices and allocation are recomputed as fractions from who buys what in `eq`. Where
    rounding picked the wrong side of a near-tie, that is repaired. Then every equilibrium
    condition is checked exactly.

    A float in the market stands for the shortest decimal that rounds to it, which is the
    number as it was typed: 0.1 is 1/10.

    Parameters
    ----------
    market : Market
        One linear market, dense or sparse.
    eq : Equilibrium
        Its solution, with or without ``exact=True``.

    Returns
    -------
    Certificate
        With ``prices[j]`` and ``allocation[i][j]`` as `fractions.Fraction`.

    Raises
    ------
    CertificationError
        If `eq` misses a condition by more than 1e-6. The message says which.
    ValueError
        For a batch, another utility, limits, or an answer of the wrong shape.

    Examples
    --------
    >>> import fishermarket as fm
    >>> market = fm.Market([[2, 1], [3, 1]], budgets=[5, 8])
    >>> proof = fm.certify(market, fm.solve(market))
    >>> proof.prices
    (Fraction(26, 3), Fraction(13, 3))
    >>> print(proof.allocation[0][0])
    1/13
    """
    prices, allocation = _accepted(market, eq)
    exact = _RationalMarket(market)
    with np.errstate(all="ignore"):
        exact_prices, bundles = exact.answer(exact.vertex_near(prices, allocation))

    def name(noun: str, index: int) -> str:
        labels = market.buyers if noun == "buyer" else market.goods
        return f"{noun} {index if labels is None else labels[index]!r}"

    failure = first_failure(exact.rows, exact.budgets, exact.supplies, exact_prices, bundles, name)
    if failure is not None:
        raise CertificationError(failure)
    return Certificate(exact_prices, tuple(Bundle(row, len(exact_prices)) for row in bundles))


def _accepted(market: Market, eq: Equilibrium) -> tuple[Array, Array]:
    """The answer's prices and allocation on the host, if they are nearly an equilibrium."""
    if not isinstance(market, Market):
        raise TypeError(f"certify needs a Market first, not {type(market).__name__}")
    if not (hasattr(eq, "prices") and hasattr(eq, "allocation")):
        raise TypeError(f"certify needs the result of solve(market), not {type(eq).__name__}")
    if market.utility != "linear" and market.rho != 1:
        raise ValueError(f"certify is for linear markets, not {market.utility}")
    if limits := market._limits():
        raise ValueError(
            f"certify is for markets without limits, and this one has {' and '.join(limits)}. "
            "With limits an equilibrium need not be made of fractions: use exact=True and verify"
        )
    prices = to_numpy(as_real_array(eq.prices, "prices")).astype(np.float64)
    allocation = to_numpy(as_real_array(eq.allocation, "allocation")).astype(np.float64)
    if market.batch_shape or prices.ndim > 1 or allocation.ndim > 2:
        raise ValueError("certify is for one market, not a batch: solve each member alone")
    report = verify_market(market, prices, allocation)
    faults = [
        f"{condition}: {fault}" + f", by {size:.1e}" * (size < np.inf)
        for condition, fault in _FAULTS.items()
        if not (size := getattr(report, condition)) <= _TOLERANCE
    ]
    if faults:
        raise CertificationError(
            "; ".join(faults[:1] if report.signs else faults)
            + f". Only an answer within {_TOLERANCE:g} of an equilibrium can be certified"
        )
    return prices, allocation


def _fractions(a: Array) -> tuple[Array, Array]:
    """`a` as Fractions, each its shortest decimal in its own precision, and those as float64."""
    distinct, places = np.unique(a.astype(int) if a.dtype == bool else a, return_inverse=True)
    exact = np.array([Fraction(str(x)) for x in distinct], object)
    return exact[places], exact.astype(np.float64)[places]


class _RationalMarket:
    """One linear market in fractions, beside its nearest floats."""

    def __init__(self, market: Market) -> None:
        from scipy.sparse import csr_array

        v: Any = to_numpy(market.valuations)
        i, j = v.nonzero()
        values, floats = _fractions(v.data[v.data != 0] if is_sparse(v) else v[i, j])
        table = csr_array((floats, (i, j)), v.shape)
        self.rows: Rows = [
            dict(zip(j[low:high].tolist(), values[low:high], strict=True))
            for low, high in pairwise(table.indptr)
        ]
        self.budgets, self.float_budgets = _fractions(to_numpy(market.budgets))
        self.supplies, supplies = _fractions(to_numpy(market.supplies))
        self.pairs = Pairs(table, supplies[None], keeps_money=False)

    def vertex_near(self, prices: Array, allocation: Array) -> Vertex:
        """Pivot in floating point, which is quick, and go on from there in fractions."""
        from scipy.sparse import csr_array

        guess = self.float_budgets[None], prices[None], csr_array(allocation)
        nodes, vertex = find_vertex(self.pairs, *guess, np.ones(1, bool), lambda: None)
        if vertex.solved[0]:
            budget, supply = np.zeros((2, nodes.member.size), object)
            budget[: nodes.first_good] = self.budgets
            supply[nodes.first_good : nodes.first_cash] = self.supplies
            scale = np.full(budget.size, Fraction(1))
            nodes = replace(nodes, budget=budget, supply=supply, scale=scale)
            vertex = pivot(nodes, self._exactly(vertex.edges), self._better, lambda: None)
        if not vertex.solved[0]:
            raise CertificationError("optimality: no exact equilibrium was found near this answer")
        return vertex

    def _exactly(self, edges: Edges) -> Edges:
        pairs = zip(edges.buyer.tolist(), (edges.good - len(self.rows)).tolist(), strict=True)
        return edges._replace(
            value=np.array([self.rows[i][j] for i, j in pairs], object),
            flow=np.array([Fraction(flow) for flow in edges.flow], object),
        )

    def _better(self, potential: Array, markets: Array) -> tuple[Edges, Array]:
        # Floats rule out all but the near-ties, and fractions decide those.
        close = self._exactly(self.pairs.above(potential.astype(np.float64), markets, 1 - 1e-12))
        offer, price = close.value * potential[close.buyer], potential[close.good]
        beats = offer > price
        offer, price = offer[beats], price[beats]
        return close.where(beats), offer / (offer + price)

    def answer(self, vertex: Vertex) -> tuple[tuple[Fraction, ...], Rows]:
        """The prices, and each buyer's purchases."""
        n, potential = len(self.rows), vertex.potential
        prices = [Fraction(price) for price in potential[n:-1]]
        missing = set(np.flatnonzero(self.supplies == 0).tolist())
        for i, values in enumerate(self.rows if missing else ()):
            for j in missing & values.keys():
                prices[j] = max(prices[j], values[j] * potential[i])
        bundles: list[dict[int, Fraction]] = [{} for _ in range(n)]
        for i, good, _, flow in zip(*(a.tolist() for a in vertex.edges), strict=True):
            bundles[i][good - n] = flow / potential[good]
        return tuple(prices), bundles

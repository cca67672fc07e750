"""Scaling, the cold start and unscaling, as on the array path, for one block of markets."""

from fishermarket._markets.linear.kernel.lanes import Lanes, compiled, every, larger, where
from fishermarket._markets.linear.kernel.space import Space
from fishermarket._markets.linear.starts import COLD_MARGIN, COLD_ROUNDS, TINY


@compiled
def scale(space: Space) -> Lanes:
    """Fill v, w, endowment and wanted. Return one scaled unit of money, in the user's."""
    n, m, pairs, buyers, goods = space[:5]
    money = every(0.0)
    for j in range(m):
        goods.wanted[j] = every(0.0)
    for i in range(n):
        row = every(0.0)
        for j in range(m):
            row += pairs.valuations[i * m + j] * goods.supplies[j]
        active = (row > 0.0) & (buyers.budgets[i] > 0.0)
        per_row = where(active, 1.0 / row, 0.0)
        for j in range(m):
            v = pairs.valuations[i * m + j] * goods.supplies[j] * per_row
            pairs.v[i * m + j] = v
            goods.wanted[j] = where(v > 0.0, 1.0, goods.wanted[j])
        buyers.endowment[i] = where(active, 0.0, 1.0)
        money += where(active, buyers.budgets[i], 0.0)
    for i in range(n):
        buyers.w[i] = where(buyers.endowment[i] > 0.0, 1.0, buyers.budgets[i] / money)
    return money


@compiled
def start(space: Space) -> None:
    """The feasible point after some rounds of proportional response, and the path's offset."""
    n, m, pairs, buyers, goods = space[:5]
    v, x = pairs.v, pairs.x
    for i in range(n):
        buyers.beta[i] = buyers.w[i]
        for j in range(m):
            x[i * m + j] = every(1.0)
    for _ in range(COLD_ROUNDS + 1):
        for j in range(m):
            bids = every(0.0)
            for i in range(n):
                x[i * m + j] = buyers.beta[i] * v[i * m + j] * x[i * m + j] + TINY
                bids += x[i * m + j]
            goods.p[j] = 1.0 / bids
        for i in range(n):
            u = buyers.endowment[i]
            for j in range(m):
                x[i * m + j] *= goods.p[j]
                u += v[i * m + j] * x[i * m + j]
            buyers.u[i], buyers.beta[i] = u, buyers.w[i] / u
    total = every(0.0)
    for j in range(m):
        top = every(0.0)
        for i in range(n):
            top = larger(top, buyers.beta[i] * v[i * m + j])
        goods.p[j] = (1.0 + COLD_MARGIN) * top + TINY
        for i in range(n):
            pairs.s[i * m + j] = goods.p[j] - buyers.beta[i] * v[i * m + j]
            total += x[i * m + j] * pairs.s[i * m + j]
    per_total = 1.0 / total
    for k in range(n * m):
        pairs.offset[k] = x[k] * pairs.s[k] * per_total


@compiled
def unscale(space: Space, money: Lanes) -> None:
    """Turn p and x into prices and an allocation in the user's units."""
    n, m, pairs, _, goods = space[:5]
    for j in range(m):
        goods.p[j] = where(goods.wanted[j] > 0.0, goods.p[j] * money / goods.supplies[j], 0.0)
    for i in range(n):
        for j in range(m):
            k = i * m + j
            pairs.x[k] = where(pairs.v[k] > 0.0, pairs.x[k] * goods.supplies[j], 0.0)

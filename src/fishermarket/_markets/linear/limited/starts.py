"""Starting points for markets with limits. Each is strictly within its bounds."""

import math

from fishermarket._backends.arrays import Array
from fishermarket._markets.linear.limited.scaled import LimitedMarket, Start
from fishermarket._markets.linear.starts import COLD_MARGIN, TINY


def cold_start(market: LimitedMarket) -> Start:
    """Some proportional response, which puts every price and share on its own scale."""
    table, v, budgets = market.table, market.v, market.budgets
    gains = v * _shares(market, table.of_buyer(budgets) * v, 0.9)
    beta = budgets / (table.buyer_sum(gains) + market.plain.endowment)
    return _around(market, _shares(market, gains * table.of_buyer(beta), 0.9), budgets, COLD_MARGIN)


def even_start(market: LimitedMarket) -> Start:
    """As if all were as rich as the whole market. A rich buyer who is held back sets no price."""
    xp = market.backend.xp
    shares = _shares(market, xp.astype(market.v > 0, xp.float64), 0.5)
    return _around(market, shares, xp.ones_like(market.budgets), 1.0)


def warm_start(market: LimitedMarket, prices: Array, shares: Array, distance: float) -> Start:
    """A point near scaled `prices` and `shares` that are believed right to about `distance`."""
    backend, table, xp = market.backend, market.table, market.backend.xp
    v, budgets, g, cold = market.v, market.budgets, market.plain.cash_value, cold_start(market)
    shares = xp.where((shares > 0) & (shares < math.inf) & (v > 0), shares, 0.0)
    x = _within_limits(market, shares, 1.0)
    worth = table.buyer_sum(v * x) + market.plain.endowment
    sound = (prices >= market.floor) & (prices < math.inf) & market.plain.wanted
    prices = xp.where(sound, prices, market.floor) + distance**2 * (cold.prices - market.floor)

    # The multipliers are the least that leave no buyer wanting more of a pair that has room.
    has_room = v > 0 if market.most is None else (v > 0) & (x < (1 - distance) * market.most)
    beta = budgets / ((1 - distance) * worth + distance * cold.u)
    beta = beta if g is None else xp.minimum(beta, 1 / g)
    rent = 0 * beta
    if market.h is not None:
        wish = xp.where(has_room, -market.reduced_costs(prices, beta, rent) / market.h, 0.0)
        full = table.buyer_sum(market.h * x) > 1 - distance
        rent = xp.where(full, backend.at_least(table.buyer_max(wish), 0.0), 0.0)
    rent = rent + distance**2 * cold.rent
    rates = xp.where(has_room, v / market.reduced_costs(prices, 0 * beta, rent), 0.0)
    fair = beta
    beta = (1 - distance) * xp.minimum(beta, 1 / table.buyer_max(rates))

    x = (1 - distance) * x + distance * cold.x
    u, cash = table.buyer_sum(v * x) + market.plain.endowment, cold.cash
    if g is not None:
        cash = xp.where(g > 0, backend.at_least(budgets - u / g, 0.0), 0.0) + distance * cold.cash
        u = u + g * cash
    mu = nu = 0.0
    if market.most is not None:
        aim = distance * table.of_buyer(beta) * v * x / market.most
        mu = backend.at_least(-market.reduced_costs(prices, beta, rent), 0.0) + aim
    if market.ceiling is not None:
        nu = xp.where(u > (1 - 2 * distance) * market.ceiling, fair - beta, distance * cold.nu)
    return Start(x, 1 - table.good_sum(x), u, cash, prices, beta, rent, mu, nu)


def _shares(market: LimitedMarket, bids: Array, fill: float) -> Array:
    """Each good divided as the bids are, and cut back to the share `fill` of every limit."""
    table, bids = market.table, bids + TINY
    # A good that nobody wants stays with the seller.
    whole = table.good_sum(bids) + market.floor + 1e20 * TINY
    return _within_limits(market, bids / table.of_good(whole), fill)


def _within_limits(market: LimitedMarket, x: Array, fill: float) -> Array:
    backend, table, xp = market.backend, market.table, market.backend.xp
    x = x * table.of_good(backend.at_most(fill / table.good_sum(x), 1.0))
    if market.most is not None:
        x = xp.minimum(x, fill * market.most)
    if market.h is not None:
        x = x * table.of_buyer(backend.at_most(fill / table.buyer_sum(market.h * x), 1.0))
    if market.ceiling is not None:
        room = fill * market.ceiling / table.buyer_sum(market.v * x)
        x = x * table.of_buyer(backend.at_most(room, 1.0))
    return x


def _around(market: LimitedMarket, x: Array, budgets: Array, margin: float) -> Start:
    """The strictly feasible point with the shares `x`, at which buyers have these budgets."""
    table, xp, g = market.table, market.backend.xp, market.plain.cash_value
    v, endowment = market.v, market.plain.endowment
    u, cash = table.buyer_sum(v * x) + endowment, budgets
    if g is not None:
        needed = xp.maximum((1 + margin) * budgets - u / g, 0.05 * budgets)
        cash = xp.where(g > 0, needed, TINY)
        u = u + g * cash
    mu = nu = 0.0
    if market.ceiling is not None:
        nu = 0.1 * budgets * (1 - endowment) / market.ceiling
    beta = budgets / u - nu
    prices = (1 + margin) * table.good_max(table.of_buyer(beta) * v) + TINY
    prices = prices + (1 + 1e-3 * margin) * market.floor
    rent = xp.where(endowment > 0, TINY, 0.3 * budgets)
    if market.most is not None:
        mu = market.reduced_costs(prices, beta, rent) * x / market.most
    return Start(x, 1 - table.good_sum(x), u, cash, prices, beta, rent, mu, nu)

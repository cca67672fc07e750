"""Starting points for programs with a seller. Each is strictly within its bounds."""

import math

from fishermarket._backends.arrays import Array
from fishermarket._ipm.bounds import UNBOUNDED
from fishermarket._ipm.system import Point
from fishermarket._program.eisenberg_gale import EisenbergGale, Multipliers, Variables
from fishermarket._program.kkt import point_at
from fishermarket._program.scaling import Scaling
from fishermarket._program.starts import COLD_MARGIN, LEAST_CASH, TINY

#: The share of every supply and limit that the cold start may fill.
COLD_FILL = 0.9
#: The shares of a budget that start as the products of its cap on utility, and of all its rows.
CAP_SHARE, ROW_SHARE = 0.1, 0.3
#: The share of the margin by which a reserve is raised.
RESERVE_MARGIN = 1e-3

#: A warm start's products, as a share of `distance` times the money that a variable could carry.
_BLUR = 0.3
#: From this share of its upper bound on, a pair may be a bargain at a warm start.
_NEAR_BOUND = 0.1


def cold_start(scaling: Scaling) -> Point:
    """Some proportional response, which puts every price and share on its own scale."""
    program = scaling.program
    layout, v, budgets = program.layout, program.values, program.budgets
    x, beta = _first_response(program)
    shares = _shares(program, v * x * layout.of_buyer(beta), COLD_FILL)
    return _strictly_feasible(scaling, shares, budgets, COLD_MARGIN)


def even_start(scaling: Scaling) -> Point:
    """As if all were as rich as the whole market. A rich buyer who is held back sets no price."""
    program, xp = scaling.program, scaling.program.backend.xp
    shares = _shares(program, xp.astype(program.values > 0, xp.float64), 0.5)
    return _strictly_feasible(scaling, shares, xp.ones_like(program.budgets), 1.0)


def centred_start(scaling: Scaling) -> Point:
    """An infeasible start whose products are balanced, which matters where rows are many.

    Each price is the good's bids. A buyer's budget is shared among the rows by their usage.
    """
    program = scaling.program
    layout, v, budgets = program.layout, program.values, program.budgets
    x, beta = _first_response(program)
    prices = layout.good_sum(layout.of_buyer(beta) * v * x)
    usage = program.row_usage(x)
    per_use = budgets / (sum(usage) + TINY)
    y = Multipliers(prices, beta, tuple(per_use * used for used in usage))
    return warm_start(scaling, y, x, 0.5)


def warm_start(scaling: Scaling, y: Multipliers, shares: Array, distance: float) -> Point:
    """A dual feasible point near scaled `y` and `shares`, which are right to about `distance`.

    Each product x∘s is about that share of the money that its variable could carry, so that
    any of them is free to change sides. The first steps repair the primal equations.
    """
    program, active = scaling.program, scaling.active
    backend, layout, xp = program.backend, program.layout, program.backend.xp
    v = program.values
    budgets = program.budgets
    reserves = _reserves(program)
    constraints, g = program.constraints, program.constraints.cash_value
    upper = UNBOUNDED if constraints.pair_upper is None else constraints.pair_upper

    def sound(a: Array) -> Array:
        return xp.where((a > 0) & (a < math.inf), a, 0.0)

    reach = backend.at_most(program.largest_shares(), 1.0)
    x = _within_limits(program, xp.where(v > 0, sound(shares), 0.0), 1.0)
    worth = layout.buyer_sum(v * x) + program.endowment
    beta = budgets / xp.where(worth > 0, worth, 1e-3 * layout.buyer_max(v * reach))
    beta = beta if g is None else xp.minimum(beta, 1 / g)
    if constraints.utility_upper is not None:
        # A sated buyer's β is anything below that.
        beta = xp.minimum(beta, sound(y.beta) + distance * 1e-2 * beta)
    beta = xp.where(active, beta, 1.0)

    bids = layout.of_buyer(beta) * v
    largest = xp.maximum(layout.buyer_max(bids * x), 1e-2 * layout.buyer_max(bids * reach))
    product = xp.where(active, _BLUR * distance * xp.minimum(largest, budgets), TINY)
    products = (
        xp.minimum(
            layout.of_buyer(product), _BLUR * distance * bids * backend.at_most(upper + 0 * v, 1.0)
        )
        + TINY * TINY
    )
    least = xp.where(scaling.wanted, 1 / layout.good_max(xp.where(v > 0, 1 / products, 0.0)), TINY)
    least = xp.maximum(least, layout.good_sum(products * x))
    premium = xp.where(scaling.wanted, sound(y.prices - reserves), 0.0) + least + 1e-9 * reserves
    rows = tuple(xp.where(active, sound(a), 0.0) + product for a in y.rows)

    # β falls until no pair that is far from its bound is a bargain.
    far = (v > 0) & (x < _NEAR_BOUND * upper)
    rates = xp.where(far, v / program.full_prices(reserves + premium, rows), 0.0)
    beta = (1 - distance) * xp.minimum(beta, 1 / layout.buyer_max(rates))
    y = Multipliers(reserves + premium, beta, rows)

    costs, mu, nu = program.reduced_costs(y), None, None
    x = xp.maximum(x, xp.where(costs > 0, backend.at_most(products / costs, 0.5), 0.0))
    if constraints.pair_upper is not None:
        least_room = products / (xp.abs(costs) + 4 * products / upper)
        x = xp.minimum(x, upper - xp.maximum(least_room, 1e-9 * upper))
        mu = xp.maximum(products / (upper - x), xp.where(costs > 0, 0.0, products / x - costs))
    slacks = tuple(
        xp.maximum(1 - used, backend.at_most(product / a, 0.5))
        for used, a in zip(program.row_usage(x), rows, strict=True)
    )
    cash, u = None, budgets / beta
    if g is not None:
        cash = xp.maximum(xp.where(g > 0, budgets - worth / g, 0.0), product / (1 - g * beta))
    if (ceiling := constraints.utility_upper) is not None:
        room = product / (xp.abs(budgets / ceiling - beta) + 4 * product / ceiling)
        top = ceiling - xp.maximum(room, 1e-9 * ceiling)
        u = xp.minimum(u, top)
        nu = xp.maximum(budgets / top - beta, product / (ceiling - u))
    unsold = xp.maximum(1 - layout.good_sum(x), backend.at_most(least / premium, 0.5))
    return point_at(program, Variables(program.with_unsold(x, unsold), u, cash, slacks), y, mu, nu)


def _reserves(program: EisenbergGale) -> Array:
    reserves = program.constraints.reserves
    return program.backend.xp.zeros_like(program.supplies) if reserves is None else reserves


def _first_response(program: EisenbergGale) -> tuple[Array, Array]:
    """The shares when each buyer bids in proportion to the values, and β = budget / utility."""
    layout, v, budgets = program.layout, program.values, program.budgets
    x = _shares(program, layout.of_buyer(budgets) * v, COLD_FILL)
    return x, budgets / (layout.buyer_sum(v * x) + program.endowment)


def _shares(program: EisenbergGale, bids: Array, fill: float) -> Array:
    """Each good divided as the bids are, and cut back to the share `fill` of every limit."""
    layout, bids = program.layout, bids + TINY
    # A good that nobody wants stays with the seller.
    whole = layout.good_sum(bids) + _reserves(program) + 1e20 * TINY
    return _within_limits(program, bids / layout.of_good(whole), fill)


def _within_limits(program: EisenbergGale, x: Array, fill: float) -> Array:
    backend, layout, upper = program.backend, program.layout, program.constraints.pair_upper
    x = x * layout.of_good(backend.at_most(fill / layout.good_sum(x), 1.0))
    if upper is not None:
        x = backend.xp.minimum(x, fill * upper)
    for h in program.row_coefficients:
        factor = backend.at_most(fill / layout.buyer_sum(h * x), 1.0)
        x = backend.xp.where(h > 0, x * layout.of_buyer(factor), x)
    if (ceiling := program.constraints.utility_upper) is not None:
        factor = fill * (ceiling - program.endowment) / layout.buyer_sum(program.values * x)
        x = x * layout.of_buyer(backend.at_most(factor, 1.0))
    return x


def _strictly_feasible(scaling: Scaling, x: Array, budgets: Array, margin: float) -> Point:
    """The point with the shares `x`, at which buyers have these budgets."""
    program, constraints = scaling.program, scaling.program.constraints
    layout, xp, v, g = program.layout, program.backend.xp, program.values, constraints.cash_value
    u, cash = layout.buyer_sum(v * x) + program.endowment, None
    if g is not None:
        # Enough cash that no buyer's money is worth less than when kept.
        needed = xp.maximum((1 + margin) * budgets - u / g, LEAST_CASH * budgets)
        cash = xp.where(g > 0, needed, TINY)
        u = u + g * cash
    beta, mu, nu = budgets / u, None, None
    if constraints.utility_upper is not None:
        nu = xp.where(scaling.active, CAP_SHARE * budgets / constraints.utility_upper, 0.0)
        beta = beta - nu
    prices = (1 + margin) * layout.good_max(layout.of_buyer(beta) * v) + TINY
    if g is not None:
        # Values cap these prices, which would leave the pairs no weight beside the cash.
        per_share = layout.good_sum(layout.of_buyer(budgets) * v) / layout.good_sum(x)
        prices = xp.maximum(prices, xp.where(scaling.wanted, margin * per_share, 0.0))
    prices = prices + (1 + RESERVE_MARGIN * margin) * _reserves(program)
    count = len(constraints.rows)
    rows = [xp.where(scaling.active, ROW_SHARE / count * budgets, TINY) for _ in range(count)]
    y = Multipliers(prices, beta, tuple(rows))
    if constraints.pair_upper is not None:
        mu = program.reduced_costs(y) * x / constraints.pair_upper
    allocation = program.with_unsold(x, 1 - layout.good_sum(x))
    slacks = tuple(1 - used for used in program.row_usage(x))
    return point_at(program, Variables(allocation, u, cash, slacks), y, mu, nu)

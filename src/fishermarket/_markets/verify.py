"""The equilibrium conditions, measured in the user's units. No solver code is used here."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fishermarket import _batch, _utilities
from fishermarket._arrays import Array, any_lazy, as_real_array, batch_shape, is_sparse
from fishermarket._backends import NUMPY, home_of
from fishermarket._backends.base import Backend, member_axes
from fishermarket._batch import Input, Job
from fishermarket._markets.chunk import Chunk
from fishermarket._options import Options

if TYPE_CHECKING:
    from fishermarket._markets.market import Market

_CONDITIONS = ("error", "oversold", "unsold", "budget", "optimality", "signs")


@dataclass(frozen=True)
class Verification:
    """How far prices and an allocation are from an equilibrium.

    Each attribute is a float for one market, else an array of the batch's shape.

    Attributes
    ----------
    error
        The largest of the five below.
    oversold
        The worst good's (sold - supply) / supply.
    unsold
        The worst good's unsold / supply or, if smaller, price * unsold / smallest budget.
    budget
        The worst buyer's abs(spent + unspent - budget) / budget.
    optimality
        The worst buyer's 1 - utility / (best utility that the budget buys at these prices).
    signs
        Infinite if a price or quantity is negative, infinite or NaN; else 0.
    """

    error: Any
    oversold: Any
    unsold: Any
    budget: Any
    optimality: Any
    signs: Any


def verify(market: "Market", prices: Any, allocation: Any) -> Verification:
    """Measure how far any solver's answer is from an equilibrium of `market`.

    Parameters
    ----------
    market : Market
    prices : (..., goods) array
    allocation : (..., buyers, goods) array or SciPy sparse matrix

    Returns
    -------
    Verification

    Examples
    --------
    >>> import fishermarket as fm
    >>> market = fm.Market([[8, 2], [3, 7]])
    >>> fm.verify(market, [1, 1], [[1, 0], [0, 1]]).error
    0.0
    >>> fm.verify(market, [1, 1], [[0, 1], [1, 0]]).optimality
    0.75
    """
    valuations = market.valuations
    prices, allocation = as_real_array(prices, "prices"), as_real_array(allocation, "allocation")
    n, m = valuations.shape[-2:]
    if is_sparse(prices) or tuple(prices.shape[-1:]) != (m,):
        raise ValueError(f"prices must have the shape (..., {m}), not {tuple(prices.shape)}")
    if tuple(allocation.shape[-2:]) != (n, m):
        raise ValueError(
            f"allocation must have the shape (..., {n}, {m}), not {tuple(allocation.shape)}"
        )
    shape = batch_shape(
        market=market.batch_shape,
        prices=tuple(prices.shape[:-1]),
        allocation=tuple(allocation.shape[:-2]),
    )
    if any_lazy(valuations, market.budgets, market.supplies, prices, allocation):
        from fishermarket._dask.solve import verify_lazily

        return verify_lazily(market, prices, allocation, shape)
    sparse = is_sparse(valuations)
    if sparse and shape:
        raise ValueError("a sparse market is verified against one answer, not a batch of them")
    if sparse != is_sparse(allocation):
        allocation = type(valuations)(NUMPY.floats(allocation)) if sparse else allocation.toarray()
    utility = _utilities.get(market.utility).create(market.rho)

    def work(backend: Backend, *arrays: Array) -> dict[str, Array]:
        if shape:
            count, xp = max(a.shape[0] for a in arrays), backend.xp
            arrays = backend.arrange(*(xp.broadcast_to(a, (count, *a.shape[1:])) for a in arrays))
        report = measure(utility, Chunk(backend, *arrays[:3]), *arrays[3:])
        return {name: report[name] for name in _CONDITIONS}

    arrays = valuations, market.budgets, market.supplies, prices, allocation
    home = NUMPY if sparse else home_of(*arrays)
    inputs = [Input(a, ndim) for a, ndim in zip(arrays, (2, 1, 1, 1, 2), strict=True)]
    entries = valuations.nnz if sparse else n * m
    outputs: Any = dict.fromkeys(_CONDITIONS, ((), "float64"))
    job = Job(work, inputs, shape, outputs, entries, 32 * entries)
    with home.context():
        fields = _batch.run(job, home, home, Options())
    return Verification(
        *(home.xp.reshape(fields[k], shape) if shape else float(fields[k][0]) for k in _CONDITIONS)
    )


def measure(
    utility: _utilities.Utility, market: Chunk, prices: Array, allocation: Array
) -> dict[str, Array]:
    """Each condition's (K,) worst violation, and the (K, n) `utilities` and `unspent`."""
    backend, budgets, supplies = market.backend, market.budgets, market.supplies
    xp = backend.xp
    if is_sparse(allocation):
        sold, spent = allocation.sum(axis=0)[None], (allocation @ prices[0])[None]
        least = allocation.data.min(initial=0.0)
    else:
        sold = backend.vecmat(xp.ones_like(budgets), allocation)
        spent = backend.matvec(allocation, prices)
        least = backend.min(allocation, member_axes(allocation))
    idle = utility.idle(market)
    unspent = utility.unspent(market, spent, idle)
    utilities = utility.value(market, allocation, unspent)
    shortfall = utility.shortfall(market, prices, allocation, utilities)

    def worst(excess: Array, scale: Array) -> Array:
        return backend.max(xp.where(excess <= 0, 0.0, excess / scale), 1)

    left = supplies - sold
    poorest = backend.min(xp.where(budgets > 0, budgets, math.inf), 1)[:, None]
    poorest = xp.where(poorest < math.inf, poorest, 0.0)
    # Money wasted on a leftover counts only until it is worse than the leftover itself.
    excused = xp.where(prices > 0, xp.maximum(supplies, poorest / prices), math.inf)
    sound = (least >= 0) & (backend.min(prices, 1) >= 0)
    sound = sound & (backend.max(prices, 1) < math.inf) & (backend.max(sold, 1) < math.inf)
    report = {
        "oversold": worst(-left, supplies),
        "unsold": worst(left, excused),
        "budget": worst(xp.abs(spent + unspent - budgets), budgets),
        "optimality": worst(xp.where(idle | (budgets == 0), 0.0, shortfall), xp.ones_like(spent)),
        "signs": xp.where(sound, xp.zeros_like(poorest[:, 0]), math.inf),
    }
    error = backend.max(xp.stack(list(report.values())), 0)
    # Bad input or overflow gives NaN, which must compare as a failure from either side.
    bad_input = (backend.min(budgets, 1) < 0) | (backend.min(supplies, 1) < 0)
    report["error"] = xp.where(xp.isnan(error) | bad_input, math.inf, error)
    return {**report, "utilities": utilities, "unspent": unspent}

"""Seeded families of hard linear markets, for the tests and the benchmarks."""

import numpy as np

FAMILIES = (
    "uniform",
    "log-normal",
    "small integers",
    "identical buyers",
    "nearly rank one",
    "90% zeros",
    "budgets over 1e8",
    "valuations over 1e12",
    "supplies over 1e8",
)


def draw(family, count, buyers, goods, seed=0):
    """Return (valuations, budgets, supplies) for `count` markets."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), buyers, goods])
    shape = (count, buyers, goods)
    valuations = rng.random(shape)
    budgets = np.ones((count, buyers))
    supplies = np.ones((count, goods))
    if family == "log-normal":
        valuations = rng.lognormal(0, 2, shape)
        budgets = rng.lognormal(0, 1, budgets.shape)
    elif family == "small integers":
        valuations = rng.integers(0, 5, shape).astype(float)
    elif family == "identical buyers":
        valuations = np.repeat(valuations[:, :1], buyers, axis=1)
    elif family == "nearly rank one":
        valuations = valuations[:, :, :1] * valuations[:, :1] * (1 + 1e-6 * rng.random(shape))
    elif family == "90% zeros":
        valuations *= rng.random(shape) < 0.1
    elif family == "budgets over 1e8":
        budgets = 10 ** rng.uniform(-4, 4, budgets.shape)
    elif family == "valuations over 1e12":
        valuations = 10 ** rng.uniform(-6, 6, shape)
    elif family == "supplies over 1e8":
        supplies = 10 ** rng.uniform(-4, 4, supplies.shape)
    return valuations, budgets, supplies


def planted(buyers, goods, seed=0):
    """Return (valuations, budgets, supplies, prices, allocation) of a market built backwards.

    Purchases lie on a spanning tree and every other pair is strictly worse, so the allocation
    is the only one.
    """
    rng = np.random.default_rng([seed, buyers, goods])
    bought = np.zeros((buyers, goods), bool)
    bought[0, 0] = True
    i = j = 1
    for is_buyer in rng.permutation([True] * (buyers - 1) + [False] * (goods - 1)):
        if is_buyer:
            bought[i, rng.integers(j)], i = True, i + 1
        else:
            bought[rng.integers(i), j], j = True, j + 1
    prices = rng.uniform(0.5, 2, goods)
    allocation = bought * rng.uniform(0.5, 2, bought.shape)
    appeal = np.where(bought, 1, rng.uniform(0, 0.95, bought.shape))
    valuations = appeal * prices * rng.uniform(0.5, 2, (buyers, 1))
    return valuations, allocation @ prices, allocation.sum(axis=0), prices, allocation


def draw_limits(valuations, budgets, supplies, names, seed=0):
    """Random limits for a batch, of which some bind, some are slack, some zero and some absent."""
    rng = np.random.default_rng([seed, *valuations.shape])
    buyers, fair = budgets.shape[1], supplies[:, None, :] / budgets.shape[1]
    sizes = {
        "max_each": fair * np.sqrt(buyers) * np.ones_like(valuations),
        "max_total": fair.sum(axis=2) * np.ones_like(budgets),
        "max_utility": 2 * (valuations * fair).sum(axis=2),
        "reserves": budgets.mean(axis=1, keepdims=True) * buyers / supplies.shape[1] / supplies,
    }
    limits = {}
    for name in names:
        limit, luck = (
            sizes[name] * rng.lognormal(0, 1, sizes[name].shape),
            rng.random(sizes[name].shape),
        )
        none = 0.0 if name == "reserves" else np.inf
        limits[name] = np.where(luck < 0.05, 0.0, np.where(luck > 0.8, none, limit))
    return limits

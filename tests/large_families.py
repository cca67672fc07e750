"""Seeded single markets like real ones: correlated, tied, wide and sparse."""

import numpy as np
import scipy.sparse as sp


def uniform(rng, n, m):
    return rng.random((n, m))


def rank_two(rng, n, m):
    return rng.random((n, 2)) @ rng.random((2, m))


def common_value(rng, n, m):
    return (rng.random(m) + 0.1) * (1 + 0.01 * rng.normal(size=(n, m)))


def completed_ratings(rng, n, m):
    """What a low-rank model predicts for all films."""
    people = rng.normal(size=(n, 10)) * rng.exponential(size=(n, 1))
    films = rng.normal(size=(10, m)) * rng.exponential(size=m) ** 2
    mean = 3.5 + 0.4 * rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=m)
    return np.clip(mean + 0.06 * people @ films, 1, 5)


def ratings(rng, n, m):
    return rng.integers(1, 6, (n, m)).astype(float)


def approvals(rng, n, m):
    return (rng.random((n, m)) < 0.3).astype(float)


DENSE = {
    f.__name__.replace("_", " "): f
    for f in (uniform, rank_two, common_value, completed_ratings, ratings, approvals)
}


def jobs(count, seed=0):
    """Throughputs on four kinds of hardware, after the example of github.com/cvxgrp/resalloc."""
    rng = np.random.RandomState(seed)
    ranges = (0.1, 0.3), (0.1, 0.5), (0.3, 0.8), (0.6, 1)
    columns = [rng.uniform(low, high, count).astype(np.float32) for low, high in ranges]
    supplies = np.array([8e5, 1e5, 1e4, 1e3]) * count / 1e6
    return {"valuations": np.column_stack(columns).astype(float), "supplies": supplies}


def ads(rng, n, m, bids=10):
    """Each impression gets some bids, most of them from a few large advertisers."""
    weights = np.arange(1, n + 1) ** -0.8
    buyer, good = rng.choice(n, m * bids, p=weights / weights.sum()), np.arange(m).repeat(bids)
    values = sp.csr_array((np.ones(m * bids), (buyer, good)), shape=(n, m))
    values.data = rng.lognormal(size=values.nnz)
    budgets = values.sum(axis=1) * rng.uniform(0.02, 0.4, n)
    return {"valuations": values, "budgets": budgets, "utility": "quasilinear"}


def courses(rng, n, m):
    """Ratings from 1 to 7 times a popularity, with 3.5 seats for each student."""
    valuations = rng.integers(1, 8, (n, m)) * rng.lognormal(0, 0.5, m)
    supplies = np.full(m, np.ceil(3.5 * n / m))
    return {"valuations": valuations, "supplies": supplies, "max_each": 1, "max_total": 4}

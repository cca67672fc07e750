"""A linear market as the paper's general problem."""

import math

import numpy as np

from fishermarket._backends import home_of
from fishermarket._backends.arrays import Array, is_lazy, is_sparse
from fishermarket._backends.base import Backend
from fishermarket._backends.memory import require_memory
from fishermarket._wlcp.problem import WLCP


def to_wlcp(valuations: Array, budgets: Array, supplies: Array) -> WLCP:
    """A row for each good and then each buyer; a column for each utility and then each pair.

    A buyer who values nothing on offer has the utility 0, and so gets the weight 0.
    """
    arrays = valuations, budgets, supplies
    if any(map(is_lazy, arrays)):
        raise ValueError("to_wlcp needs the market in memory: compute its Dask arrays first")
    backend = home_of(*arrays)
    xp = backend.xp
    budgets, supplies = backend.floats(budgets), backend.floats(supplies)
    n, m = valuations.shape[-2:]
    # A negative valuation or supply would be good data here, so it is passed on as a NaN.
    supplies = xp.where(supplies >= 0, supplies, math.nan)
    offered = xp.astype(supplies > 0, xp.float64)
    if is_sparse(valuations):
        A, worth = _sparse_matrix(valuations), valuations @ offered
        supplies = supplies * (np.bincount(valuations.indices, minlength=m) > 0)
    else:
        valuations = backend.floats(valuations)
        valuations = xp.where((valuations >= 0) & (valuations < math.inf), valuations, math.nan)
        A, worth = _dense_matrix(backend, valuations), (valuations @ offered[..., None])[..., 0]
    idle = (worth == 0) & (budgets > 0) & (budgets < math.inf)
    weights = xp.where(idle, 0.0, budgets)
    return WLCP(A, _padded(backend, supplies, n), _padded(backend, weights, A.shape[-1] - n))


def _padded(backend: Backend, a: Array, zeros: int) -> Array:
    return backend.xp.concat([a, backend.full((*a.shape[:-1], zeros), 0.0)], axis=-1)


def _dense_matrix(backend: Backend, valuations: Array) -> Array:
    xp = backend.xp
    *batch, n, m = valuations.shape
    if backend.on_host:
        needed = 24 * math.prod(batch) * (n + m) * n * (m + 1)
        require_memory(needed, "this market's A", "pass the valuations as a SciPy sparse matrix")
    buyer, good = (backend.arange(size)[:, None] for size in (n, m))
    pair = backend.arange(n * m)[None, :]
    goods = xp.concat([backend.full((m, n), 0.0), xp.astype(pair % m == good, xp.float64)], axis=1)
    utilities = xp.broadcast_to(xp.astype(buyer == buyer.mT, xp.float64), (*batch, n, n))
    values = xp.where(pair // m == buyer, 0.0 - xp.reshape(valuations, (*batch, 1, n * m)), 0.0)
    buyers = xp.concat([utilities, values], axis=-1)
    return xp.concat([xp.broadcast_to(goods, (*batch, *goods.shape)), buyers], axis=-2)


def _sparse_matrix(valuations: Array) -> Array:
    """Only the stored pairs get a column."""
    import scipy.sparse as sp

    (n, m), pairs = valuations.shape, np.arange(valuations.nnz)
    goods = sp.csr_array((np.ones(len(pairs)), (valuations.indices, pairs)), shape=(m, len(pairs)))
    buyers = sp.csr_array((-valuations.data, pairs, valuations.indptr), shape=(n, len(pairs)))
    return sp.block_array([[None, goods], [sp.eye_array(n), buyers]], format="csr")

"""The NumPy backend.

NumPy is slow along short axes, and its stacked Cholesky raises for the whole stack when one
member fails. So a stack of small matrices is stored with the batch innermost ("lanes"): every
operation, the factorisation included, then runs along the batch. Larger matrices go to LAPACK
one at a time. Shapes are the same either way, so the mathematics never knows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._backends.base import Backend, Solver

#: A chunk's arrays should fit in cache, yet repay passing the interpreter lock between threads.
_CHUNK_ENTRIES = 220_000
_FEWEST_LANES = 48
#: On this few numbers, the cost of a call matters more than the cost of its loop.
_SMALL = 10_000
_FEW_ROWS = 100
_LARGEST_LANE_ORDER = 24
#: A pivot that cancellation has taken below this share of its diagonal entry is noise.
PIVOT_FLOOR = 1e-16


class NumpyBackend(Backend):
    on_host = True
    threaded = True

    def __init__(self, name: str = "numpy") -> None:
        super().__init__(name, np, "cpu")

    def chunk_length(self, entries: int) -> int:
        return max(1, _CHUNK_ENTRIES // entries)

    def adopt(self, a: Array) -> Array:
        return a if type(a) is np.ndarray else to_numpy(a)

    def floats(self, a: Array) -> Array:
        return self.adopt(a).astype(np.float64, copy=False)

    def arrange(self, *arrays: Array) -> tuple[Array, ...]:
        shape = arrays[0].shape
        if shape[0] >= _FEWEST_LANES and min(shape[1:]) <= _LARGEST_LANE_ORDER:
            return tuple(np.asfortranarray(a) for a in arrays)
        return tuple(np.ascontiguousarray(a) for a in arrays)

    def take(self, a: Array, members: Array) -> Array:
        return a.T.take(members, axis=-1).T if _in_lanes(a) else a.take(members, axis=0)

    def put(self, a: Array, members: Array, values: Array) -> Array:
        result = a.copy(order="K")
        result[members] = values
        return result

    def scatter(self, length: int, places: Array, values: Array) -> Array:
        result = np.zeros(length)
        result[places] = values
        return result

    def concat(self, arrays: Sequence[Array], axis: int) -> Array:
        if _in_lanes(arrays[0]):
            shape = list(arrays[0].shape)
            shape[axis] = sum(a.shape[axis] for a in arrays)
            return np.concatenate(arrays, axis, out=np.empty(shape, arrays[0].dtype, order="F"))
        return np.concatenate(arrays, axis)

    # On a small problem, each Python call between the step and NumPy shows in the time.
    sum: Any = np.add.reduce
    max: Any = np.maximum.reduce
    min: Any = np.minimum.reduce
    where: Any = staticmethod(np.where)
    maximum: Any = np.maximum
    minimum: Any = np.minimum
    at_least: Any = np.maximum
    at_most: Any = np.minimum

    def minus_product(self, a: Array, b: Array, c: Array) -> Array:
        product = b * c
        # NumPy reuses a large temporary by itself, except on the right of a subtraction.
        if product.size > _SMALL and _alike(a, product):
            return np.subtract(a, product, out=product)
        return a - product

    def row_dot(self, a: Array, b: Array) -> Array:
        # vecdot starts sooner than einsum, but calls BLAS for each row.
        if a.size <= _SMALL and a.shape[0] * a.shape[1] <= _FEW_ROWS and a.shape == b.shape:
            return np.vecdot(a, b)
        return np.einsum("kij,kij->ki", a, b)

    def matvec(self, a: Array, v: Array) -> Array:
        return np.einsum("kij,kj->ki", a, v) if _in_lanes(a) else super().matvec(a, v)

    def vecmat(self, v: Array, a: Array) -> Array:
        return np.einsum("ki,kij->kj", v, a) if _in_lanes(a) else super().vecmat(v, a)

    def gram(self, a: Array, diagonal: Array, sign: int = 1) -> Array:
        if _in_lanes(a):
            count, _, order = a.shape
            result = np.empty((count, order, order), order="F")
            for j in range(order):
                np.einsum("ki,kij->kj", a[:, :, j], a[:, :, j:], out=result[:, j:, j])
                result[:, j, j + 1 :] = result[:, j + 1 :, j]
        else:
            result = a.mT @ a
        if sign < 0:
            np.negative(result, out=result)
        np.einsum("kii->ki", result)[...] += diagonal
        return result

    def cholesky(self, matrices: Array) -> Solver:
        if _in_lanes(matrices) and matrices.shape[0] >= matrices.shape[1]:
            return _factor_lanes(matrices.T)
        solvers = [factor_one(matrix) for matrix in matrices]
        if len(solvers) == 1:
            return lambda b: solvers[0](b[0])[None]
        order: Any = "F" if _in_lanes(matrices) else "C"
        return lambda b: np.array([f(row) for f, row in zip(solvers, b, strict=True)], order=order)


def _alike(a: Array, b: Array) -> bool:
    return np.ndim(a) > 0 and (a.shape, a.strides, a.dtype) == (b.shape, b.strides, b.dtype)


def _in_lanes(a: Array) -> bool:
    return len(a) > 1 and a.strides[0] == a.itemsize and a.ndim > 1


def _factor_lanes(a: Array) -> Solver:
    """Cholesky in place on (order, order, K): `a[j, j:]` becomes column j of the factor."""
    order = a.shape[0]
    floor = PIVOT_FLOOR * np.einsum("iik->ik", a)
    inverse = np.empty_like(floor, order="C")
    for j in range(order):
        column = a[j, j:]
        if j:
            column -= np.einsum("lik,lk->ik", a[:j, j:], a[:j, j])
        # A pivot that is clearly negative is a failure, not noise: its root is NaN.
        pivot = np.where(column[0] < -1e4 * floor[j], np.nan, np.maximum(column[0], floor[j]))
        np.divide(1.0, np.sqrt(pivot), out=inverse[j])
        column *= inverse[j]

    def solve(b: Array) -> Array:
        z = np.array(b.T, order="C")
        for j in range(order):
            z[j] *= inverse[j]
            z[j + 1 :] -= a[j, j + 1 :] * z[j]
        for j in reversed(range(order)):
            z[j] *= inverse[j]
            z[:j] -= a[:j, j] * z[j]
        return z.T

    return solve


def factor_one(matrix: Array) -> Solver:
    """Factor one symmetric matrix; the solver takes and gives 1-D arrays.

    NumPy and SciPy each bring a BLAS with its own threads, and two pools spinning halve the
    speed. So the factorisation is NumPy's, and SciPy does only the single-threaded substitution.
    """
    from scipy.linalg.blas import dtrsv

    if not len(matrix):
        return np.copy
    for boost in (0.0, 1e-14, 1e-12):
        if boost:
            np.einsum("ii->i", matrix)[...] *= 1 + boost
        try:
            upper = np.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            continue
        return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1), overwrite_x=True)
    return lambda b: np.full_like(b, np.nan)


NUMPY = NumpyBackend()
# glibc gives freed memory back to the system at every step, and takes it again page by page,
# until it has once seen a large block freed. That costs mid-sized solves a third of their time.
np.empty(30 * 2**20, np.uint8)


def load(like: Array = None) -> Backend:
    return NUMPY

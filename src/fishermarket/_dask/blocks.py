"""Running a function on each block of a batch, and gathering its answers into Dask arrays."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks, unify_chunks
from dask.array.utils import meta_from_array

from fishermarket._backends.arrays import Array, is_lazy, is_sparse, to_numpy
from fishermarket._batch.chunks import Input

#: Joining the pieces of each member may not make a block larger than this.
_LARGEST_BLOCK_BYTES = 2**28


def map_blocks(
    function: Callable[..., dict[str, Any]], name: str, inputs: Mapping[str, Input], shape: tuple
) -> Array:
    """A Dask array of the batch's shape, each of whose blocks is the dict `function(**arrays)`.

    The inputs are `aligned`. This array only names the tasks; `field` makes true arrays of it.
    """
    batch = tuple(range(len(shape)))
    pairs: list[Any] = []
    unused = itertools.count(len(shape))
    for a, ndim in inputs.values():
        pairs += [a, (*_axes(a, ndim, shape), *itertools.islice(unused, ndim))]
    meta = np.empty((0,) * len(shape), object)
    work = partial(_by_name, function, tuple(inputs))
    return da.blockwise(work, batch, *pairs, concatenate=True, token=name, meta=meta)


def _by_name(function: Callable[..., Any], names: tuple[str, ...], *arrays: Array) -> Any:
    return function(**dict(zip(names, arrays, strict=True)))


def field(blocks: Array, name: str, member: tuple[int, ...], like: Array, dtype: Any) -> Array:
    """The blocks' entries called `name`, of shape (*batch, *member) and of `like`'s library."""
    batch = tuple(range(blocks.ndim))
    own = dict(enumerate(member, blocks.ndim))
    meta = meta_from_array(like, ndim=blocks.ndim + len(member), dtype=dtype)
    return da.blockwise(
        _entry, (*batch, *own), blocks, batch, name, None, new_axes=own, token=name, meta=meta
    )


def _entry(block: dict[str, Any], name: str) -> Array:
    """One field of a block as an array, though a single problem's may be a Python scalar."""
    value = block[name]
    return value if hasattr(value, "shape") else np.asarray(value)


def _axes(a: Array, ndim: int, shape: tuple) -> tuple[int, ...]:
    """The batch axes that `a` has: the last ones, as in broadcasting."""
    return tuple(range(len(shape) - (a.ndim - ndim), len(shape)))


def aligned(given: Mapping[str, Input], shape: tuple) -> dict[str, Input]:
    """Each input as a Dask array of whole members, with the batch cut in the same places."""
    if any(is_sparse(a) for a, _ in given.values()):
        raise ValueError("a sparse matrix cannot be mixed with Dask arrays: compute those first")
    inputs = [
        Input(_whole_members(a, ndim) if is_lazy(a) else a, ndim) for a, ndim in given.values()
    ]
    pairs: list[Any] = []
    for a, ndim in inputs:
        if is_lazy(a):
            pairs += [a[(..., *[0] * ndim)], _axes(a, ndim, shape)]
    known = unify_chunks(*pairs, warn=False)[0]
    # An axis that only other arrays span is cut by the size of the members, not by their own.
    wanted = [
        known[axis] if sum(known.get(axis, (-1,))) == size else "auto"
        for axis, size in enumerate(shape)
    ]
    member = max(math.prod(a.shape[-ndim:]) for a, ndim in inputs)
    cuts = normalize_chunks((*wanted, -1), (*shape, member), dtype=np.float64)
    result = []
    for a, ndim in inputs:
        axes = zip(_axes(a, ndim, shape), a.shape, strict=False)
        chunks = (*(cuts[axis] if size > 1 else -1 for axis, size in axes), *[-1] * ndim)
        lazy = a.rechunk(chunks) if is_lazy(a) else da.from_array(to_numpy(a), chunks)
        result.append(Input(lazy, ndim))
    return dict(zip(given, result, strict=True))


def _whole_members(a: Array, ndim: int) -> Array:
    whole = a.rechunk(a.chunks[:-ndim] + (-1,) * ndim)
    if whole.chunks != a.chunks and 8 * math.prod(whole.chunksize) > _LARGEST_BLOCK_BYTES:
        return a.rechunk(("auto",) * (a.ndim - ndim) + (-1,) * ndim)
    return whole

"""Records of each iteration: dicts of (K, iterations + 1) arrays, NaN once a member is done."""

import math
from collections.abc import Sequence

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend

Records = dict[str, Array]


def tabulate(backend: Backend, count: int, rows: Sequence[tuple[Array, Records]]) -> Records:
    """Turn one (members, values) row per iteration into a table for all `count` members."""
    blank = backend.full((count,), math.nan)
    return {
        name: backend.xp.stack([backend.put(blank, ids, row[name]) for ids, row in rows], axis=1)
        for name in rows[0][1]
    }


def join_histories(backend: Backend, parts: Sequence[Records]) -> Records:
    """The records of consecutive chunks as one."""
    length = max(part["gap"].shape[1] for part in parts)
    return {
        name: backend.concat([_padded(backend, part[name], length) for part in parts], 0)
        for name in parts[0]
    }


def replace_history(backend: Backend, old: Records, members: Array, new: Records) -> Records:
    """`old`, with the records of the given members replaced."""
    length = max(old["gap"].shape[1], new["gap"].shape[1])
    return {
        name: backend.put(_padded(backend, a, length), members, _padded(backend, new[name], length))
        for name, a in old.items()
    }


def continued(
    backend: Backend, earlier: Records | None, before: Array, later: Records | None, spent: Array
) -> Records | None:
    """Each member's first `before` steps, then its `later` ones (NaN if none), `spent` in all."""
    if earlier is None:
        return None
    xp, before = backend.xp, before[:, None]
    step = backend.arange(int(xp.max(spent)) + 1)[None, :]
    joined = {}
    for name, first in earlier.items():
        blank = backend.full((first.shape[0], 1), math.nan)
        both = backend.concat([first, blank if later is None else later[name], blank], 1)
        place = xp.where(step <= before, step, step - before + first.shape[1])
        place = backend.at_most(place, both.shape[1] - 1)
        place = place + both.shape[1] * backend.arange(both.shape[0])[:, None]
        taken = xp.take(xp.reshape(both, (-1,)), xp.reshape(place, (-1,)))
        joined[name] = xp.reshape(taken, place.shape)
    return joined


def _padded(backend: Backend, a: Array, length: int) -> Array:
    return backend.concat([a, backend.full((a.shape[0], length - a.shape[1]), math.nan)], 1)

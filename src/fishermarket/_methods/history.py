"""Records of each iteration: dicts of (K, iterations + 1) arrays, NaN once a member is done."""

import math
from collections.abc import Sequence

from fishermarket._arrays import Array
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


def continued(backend: Backend, earlier: Records | None, later: Records | None) -> Records | None:
    """One member's records over two runs: the first's start, then every step of both."""
    if earlier is None or later is None:
        return None
    return {name: backend.concat([a, later[name][:, 1:]], 1) for name, a in earlier.items()}


def _padded(backend: Backend, a: Array, length: int) -> Array:
    return backend.concat([a, backend.full((a.shape[0], length - a.shape[1]), math.nan)], 1)

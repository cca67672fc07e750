"""Sharing the CPU's cores between our thread pool and BLAS's."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from fishermarket._backends.cgroups import cpu_quota

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


def cores() -> int:
    """How many cores this process may use."""
    apparent = _apparent_cores()
    return min(apparent, _quota() or apparent)


def _apparent_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _quota() -> int | None:
    quota = cpu_quota()
    return math.ceil(quota) if quota < math.inf else None


@cache
def _blas() -> tuple[Any, Any]:
    """The BLAS libraries whose limit belongs to the process, and those with one for each thread."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    paths: dict[bool, list[str]] = {False: [], True: []}
    for library in blas.info():
        # Microsoft's OpenMP has one limit for the process.
        openmp = library.get("threading_layer") == "openmp" and os.name != "nt"
        kind = library["internal_api"]
        paths[kind == "mkl" or (kind == "openblas" and openmp)].append(library["filepath"])
    return blas.select(filepath=paths[False]), blas.select(filepath=paths[True])


def _within_quota() -> int | None:
    """The limit that BLAS needs when nobody has given one. It counts cores, and sees no quota."""
    if cores() == _apparent_cores():
        return None
    wanted = max((each["num_threads"] for group in _blas() for each in group.info()), default=0)
    return cores() if wanted > cores() else None


@contextmanager
def blas_threads(count: int | None) -> Iterator[None]:
    """Hold BLAS to `count` threads for the work of this thread, and by default to the cores.

    Where the limit belongs to the process, overlapping solves share the first one's.
    """
    global _holders, _limiter
    count = count or _within_quota()
    if count is None:
        yield
        return
    shared, own = _blas()
    with _lock:
        if _holders == 0:
            _limiter = shared.limit(limits=count)
            _let_go(shared)
        _holders += 1
    try:
        with own.limit(limits=count):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()
                _let_go(shared)


def _let_go(shared: Any) -> None:
    """threadpoolctl ignores all threads but the one that set a limit, until that leaves a block."""
    with shared.limit(limits=None):
        pass

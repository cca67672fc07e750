"""Compiling the kernel, finding it on disk, and calling it."""

import hashlib
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fishermarket._backends import load
from fishermarket._backends.arrays import Array
from fishermarket._markets.chunk import Chunk, Cleared
from fishermarket._status import BackendUnavailableError

#: Past this many valuations a block of markets no longer fits in cache.
MOST_PAIRS = 10_000
#: Jobs of these many numbers take NumPy as long as loading, or compiling, the kernel does.
_REPAYS_LOADING, _REPAYS_COMPILING = 4_000_000, 80_000_000

_lock, _ready = threading.Lock(), threading.Event()


def chunk_length(entries: int) -> int:
    return 8 * max(1, 25_000 // entries)


def solve(market: Chunk, tol: float, limit: int) -> Cleared:
    """Iterate to `tol`. Each member is marked solved, with its error as `verify` measures it."""
    from fishermarket._markets.linear.kernel.space import allocate

    _, n, m = market.valuations.shape
    inputs = market.valuations.reshape(-1, n * m), market.budgets, market.supplies
    count = max(map(len, inputs))
    shapes = {
        "prices": (m,),
        "allocation": (n * m,),
        "utilities": (n,),
        "unspent": (n,),
        "error": (),
    }
    floats: Any = {name: np.empty((count, *shape)) for name, shape in shapes.items()}
    steps = np.empty(count, np.int64)
    _compiled()(*map(_plain, inputs), tol, limit, allocate(n, m), *floats.values(), steps)
    floats["allocation"] = floats["allocation"].reshape(count, n, m)
    return Cleared(**floats, iterations=steps, status=np.zeros(count, np.int64))


def _plain(a: Array) -> Array:
    return a if a.flags.c_contiguous and a.flags.aligned else a.copy()


def pays(entries: int) -> bool:
    """Whether the kernel, with its start-up, would beat NumPy on a job of `entries` numbers."""
    if _ready.is_set() or entries < _REPAYS_LOADING:
        return _ready.is_set()
    try:
        load("numba")
    except BackendUnavailableError:
        return False
    folder, name = _dispatcher().stats.cache_path, _dispatcher().py_func.__qualname__
    return entries >= _REPAYS_COMPILING or bool(folder and any(Path(folder).glob(f"*{name}*.nbi")))


@cache
def _dispatcher() -> Any:
    import numba

    from fishermarket._markets.linear.kernel.blocks import solve_blocks

    # Numba watches only the entry point's file, but it names its cache after the function.
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources()))
    solve_blocks.__qualname__ = f"solve_blocks_{digest.hexdigest()[:16]}"
    try:
        return numba.njit(solve_blocks, nogil=True, cache=True)
    except RuntimeError:  # There is no folder that the cache may be written to.
        return numba.njit(solve_blocks, nogil=True)


def sources() -> list[Path]:
    """The files whose code or constants are compiled into the kernel."""
    here = Path(__file__).parent
    constants = here.parent / "starts.py", here.parents[2] / "_ipm" / "matrices" / "market.py"
    return [*sorted(here.glob("*.py")), *constants]


def _compiled() -> Any:
    """The kernel, compiled or loaded from disk for its one signature."""
    with _lock:
        if not _ready.is_set():
            from numba import float64, int64, types

            given, filled = types.Array(float64, 2, "C", readonly=True), float64[:, ::1]
            signature = (*[given] * 3, float64, int64, float64[::1], *[filled] * 4)
            _dispatcher().compile((*signature, float64[::1], int64[::1]))
            _dispatcher().disable_compile()
            _ready.set()
    return _dispatcher()

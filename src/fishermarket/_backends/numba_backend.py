"""The Numba backend: NumPy, and one compiled kernel for small and medium linear markets."""

import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fishermarket._arrays import Array
from fishermarket._backends.numpy_backend import NumpyBackend
from fishermarket._extras import install_hint
from fishermarket._status import BackendUnavailableError

#: Jobs of these many numbers take NumPy as long as loading, or compiling, the kernel does.
_REPAYS_LOADING, _REPAYS_COMPILING = 4_000_000, 80_000_000


class NumbaBackend(NumpyBackend):
    def __init__(self, dispatcher: Any) -> None:
        super().__init__("numba")
        self._dispatcher = dispatcher
        self._lock = threading.Lock()
        self.ready = False

    def chunk_length(self, entries: int) -> int:
        return 8 * max(1, 25_000 // entries)

    def on_disk(self) -> bool:
        """Whether the compiled kernel seems to be in Numba's cache."""
        folder = self._dispatcher.stats.cache_path
        written = Path(self._dispatcher.py_func.__code__.co_filename).stat().st_mtime
        indexes = Path(folder).glob("blocks.solve_blocks*.nbi") if folder else ()
        return any(index.stat().st_mtime >= written for index in indexes)

    def prepare(self) -> None:
        """Compile the kernel, or load it from disk, for its one signature."""
        if self.ready:
            return
        from numba import float64, int64, types

        given, filled = types.Array(float64, 2, "C", readonly=True), float64[:, ::1]
        signature = (*[given] * 3, float64, int64, float64[::1], *[filled] * 4)
        with self._lock:
            if not self.ready:
                self._dispatcher.compile((*signature, float64[::1], int64[::1]))
                self._dispatcher.disable_compile()
                self.ready = True

    def solve_linear(
        self, valuations: Array, budgets: Array, supplies: Array, tol: float, limit: int
    ) -> dict[str, Array]:
        """Iterate to `tol`, and return the answers with their error as `verify` measures it."""
        from fishermarket._backends.kernel.space import allocate

        self.prepare()
        _, n, m = valuations.shape
        count = max(len(valuations), len(budgets), len(supplies))
        fields = {
            "prices": np.empty((count, m)),
            "allocation": np.empty((count, n * m)),
            "utilities": np.empty((count, n)),
            "unspent": np.empty((count, n)),
            "error": np.empty(count),
            "iterations": np.empty(count, np.int64),
        }
        inputs = [_plain(a) for a in (valuations.reshape(-1, n * m), budgets, supplies)]
        self._dispatcher(*inputs, tol, limit, allocate(n, m), *fields.values())
        fields["allocation"] = fields["allocation"].reshape(count, n, m)
        return fields


def _plain(a: Array) -> Array:
    flags = a.flags
    return a if flags.c_contiguous and flags.aligned else a.copy()


@cache
def _backend() -> NumbaBackend:
    try:
        import numba
    except ImportError as error:
        raise BackendUnavailableError(
            f"The numba backend cannot run: {error}. Run pip install numba, "
            f"or {install_hint('fast')}."
        ) from error
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError("The numba backend cannot run: unset NUMBA_DISABLE_JIT.")
    from fishermarket._backends.kernel.blocks import solve_blocks

    try:
        return NumbaBackend(numba.njit(solve_blocks, nogil=True, cache=True))
    except RuntimeError:  # There is no folder that the cache may be written to.
        return NumbaBackend(numba.njit(solve_blocks, nogil=True))


def load(like: Array = None) -> NumbaBackend:
    return _backend()


def pays(entries: int) -> bool:
    """Whether the kernel, with its start-up, would beat NumPy on a job of `entries` numbers."""
    if _backend.cache_info().currsize and _backend().ready:
        return True
    if entries < _REPAYS_LOADING:
        return False
    try:
        backend = _backend()
    except BackendUnavailableError:
        return False
    return entries >= _REPAYS_COMPILING or backend.on_disk()

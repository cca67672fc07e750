"""The CuPy backend: cuBLAS and cuSOLVER, on the input's GPU or else the current one."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._backends.base import Solver
from fishermarket._backends.device import DeviceBackend
from fishermarket._extras import install_hint
from fishermarket._status import BackendUnavailableError

#: How far a sound factor's row may miss its diagonal entry; rounding gives order × 1e-16.
_FACTOR_TOLERANCE = 1e-10
_INSTALL = f"{install_hint('cuda13')} (cuda12 if nvidia-smi shows CUDA 12; never both)"


class CupyBackend(DeviceBackend):
    def __init__(self, cupy: Any, device_id: int) -> None:
        xp = importlib.import_module("array_api_compat.cupy")
        super().__init__("cupy", xp, cupy.cuda.Device(device_id))
        self.cupy = cupy
        self.errstate = importlib.import_module("cupyx").errstate
        self.cho_solve = importlib.import_module("cupyx.linalg").cho_solve
        # Each of these does in one launch what would take several, and stores nothing between.
        three = "float64 x, float64 y, float64 z"
        self._plus = cupy.ElementwiseKernel(three, "float64 r", "r = x + y * z", "fm_plus")
        self._minus = cupy.ElementwiseKernel(three, "float64 r", "r = x - y * z", "fm_minus")
        self._dot = cupy.ReductionKernel(
            "float64 x, float64 y", "float64 r", "x * y", "a + b", "r = a", "0", "fm_dot"
        )
        fits = f"(x > 0) & (fabs(y - z) < {_FACTOR_TOLERANCE} * z)"
        self._all_fit = cupy.ReductionKernel(
            three, "bool r", fits, "a & b", "r = a", "true", "fm_all_fit"
        )

    def describe(self) -> tuple[str, str]:
        name = self.cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"]
        return self.cupy.__version__, f"cuda:{self.device.id} ({name.decode(errors='replace')})"

    def _current(self) -> Any:
        # CuPy ignores `device=` and works on the current device. Threads may not share one
        # Device as a context, so each use gets its own.
        return self.cupy.cuda.Device(self.device.id)

    @contextmanager
    def context(self, threads: int | None = None) -> Iterator[None]:
        # Under the caller's linalg="raise", one bad member would end the whole chunk.
        with super().context(), self._current(), self.errstate(linalg="ignore"):
            yield

    def free_bytes(self) -> int:
        with self._current():
            pool = self.cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def empty_pool(self) -> None:
        with self._current():
            self.cupy.get_default_memory_pool().free_all_blocks()

    def synchronize(self) -> None:
        self.device.synchronize()

    def adopt(self, a: Array) -> Array:
        if not isinstance(a, self.cupy.ndarray):
            a = to_numpy(a)
        elif a.device.id == self.device.id:
            return a
        with self._current():
            return self.cupy.asarray(a)

    def put(self, a: Array, members: Array, values: Array) -> Array:
        result = a.copy()
        result[members] = values
        return result

    # array-api-compat's `clip` writes through a boolean mask, which synchronises.

    def at_least(self, a: Array, bound: float) -> Array:
        return self.cupy.maximum(a, bound)

    def at_most(self, a: Array, bound: float | Array) -> Array:
        return self.cupy.minimum(a, bound)

    def plus_product(self, a: Array, b: Array, c: Array) -> Array:
        return self._plus(a, b, c)

    def minus_product(self, a: Array, b: Array, c: Array) -> Array:
        return self._minus(a, b, c)

    def row_dot(self, a: Array, b: Array) -> Array:
        return self._dot(a, b, axis=2)

    def gram(self, a: Array, diagonal: Array, sign: int = 1) -> Array:
        # A stack is copied to be transposed; a 2-D array is not.
        result = (a[0].T @ a[0])[None] if a.shape[0] == 1 else a.mT @ a
        if sign < 0:
            self.cupy.negative(result, out=result)
        entries = result.diagonal(0, 1, 2)
        self.cupy.add(entries, diagonal, out=entries)
        return result

    def cholesky(self, matrices: Array) -> Solver:
        cupy = self.cupy
        # Any 3-D input goes to the batched routines, which are made for small matrices.
        which = 0 if matrices.shape[0] == 1 else slice(None)
        lower = cupy.linalg.cholesky(matrices[which])
        sound = self._is_factor(lower.reshape(matrices.shape), matrices)

        def solve(b: Array) -> Array:
            solution = self.cho_solve((lower, True), b[which], check_finite=False)
            return cupy.where(sound, solution, math.nan)

        return solve

    def _is_factor(self, lower: Array, matrices: Array) -> Array:
        """(K, 1): whether cuSOLVER succeeded. CuPy drops its flag, and failure need not be NaN.

        At a pivot that is not positive, the row's other squares already add up to its diagonal
        entry or more. So whatever is left there is not positive, or makes the sum too large.
        """
        pivots, entries = lower.diagonal(0, 1, 2), matrices.diagonal(0, 1, 2)
        return self._all_fit(pivots, self.row_dot(lower, lower), entries, axis=1, keepdims=True)


def load(like: Array = None) -> CupyBackend:
    cupy = _import()
    if compat.is_cupy_array(like):
        return _tested(cupy, like.device.id)
    runtime = cupy.cuda.runtime
    try:
        runtime.getDeviceCount()
        device_id = runtime.getDevice()
    except runtime.CUDARuntimeError as error:
        raise _no_device(runtime, error) from error
    return _tested(cupy, device_id)


def _import() -> Any:
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise _unavailable("CuPy is not installed", f"Run {_INSTALL}") from error
        raise _unavailable(
            f"CuPy cannot be imported ({_gist(error)})", f"Run {_INSTALL}"
        ) from error
    if int(cupy.__version__.partition(".")[0]) < 14:
        raise _unavailable(f"CuPy {cupy.__version__} is older than 14", f"Run {_INSTALL}")
    return cupy


def _no_device(runtime: Any, error: Exception) -> BackendUnavailableError:
    if "InsufficientDriver" not in str(error):
        cure = "Check that nvidia-smi lists one, and that CUDA_VISIBLE_DEVICES does not hide it"
        return _unavailable(f"no GPU is usable ({_gist(error)})", cure)
    driver = runtime.driverGetVersion()
    if not driver:
        cure = "It needs an NVIDIA GPU and its driver, so that nvidia-smi runs"
        return _unavailable("no NVIDIA driver was found", cure)
    cause = f"the NVIDIA driver is for CUDA {driver // 1000}, which is too old for this CuPy"
    return _unavailable(cause, f"Update the driver, or uninstall CuPy and run {_INSTALL}")


@cache
def _tested(cupy: Any, device_id: int) -> CupyBackend:
    """The backend, once it has solved a tiny system: CuPy loads CUDA's libraries on first use."""
    try:
        backend = CupyBackend(cupy, device_id)
        with backend.context():
            ones = backend.full((2, 2), 1.0)
            solve = backend.cholesky(backend.gram(ones[:, None, :], 2 * ones))
            x = solve(ones)
            np.testing.assert_allclose(backend.plus_product(ones, x, x).get(), 17 / 16)
    except Exception as error:
        cure = f"If CUDA's libraries are missing, run {_INSTALL}"
        if isinstance(error, MemoryError):
            cure = "Free some of its memory, or choose another with CUDA_VISIBLE_DEVICES"
        raise _unavailable(f"a test on GPU {device_id} failed ({_gist(error)})", cure) from error
    return backend


def _gist(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).replace('==', '').split())[:300]}"


def _unavailable(cause: str, cure: str) -> BackendUnavailableError:
    return BackendUnavailableError(f"The cupy backend cannot run: {cause}. {cure}.")

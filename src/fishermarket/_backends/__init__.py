"""Choosing a backend. Each `<name>_backend` module is imported only when it is asked for.

Such a module has `load(like=None) -> Backend`, which takes the device from the array `like` if
that is of its library, and raises BackendUnavailableError, with cause and cure, if it cannot run.
"""

import importlib
from functools import cache

import array_api_compat as compat

from fishermarket._arrays import Array, is_foreign, namespace
from fishermarket._backends.base import Backend
from fishermarket._backends.numpy_backend import NUMPY
from fishermarket._status import BackendFallbackWarning, BackendUnavailableError, warn

NAMES = ("numpy", "numba", "cupy", "torch")

#: Starting CUDA takes seconds, which only a job of this many numbers repays.
_GPU_ENTRIES = 50_000_000


def load(name: str, like: Array = None) -> Backend:
    """The backend called `name`, or BackendUnavailableError."""
    return _module(name).load(like)


@cache
def _module(name: str) -> Array:
    return importlib.import_module(f"{__name__}.{name}_backend")


def home_of(*arrays: Array) -> Backend:
    """The backend in whose library, and on whose device, the results for `arrays` belong."""
    for a in arrays:
        if not is_foreign(a):
            continue
        if compat.is_cupy_array(a):
            return load("cupy", a)
        if compat.is_torch_array(a):
            return load("torch", a)
        xp = namespace(a)
        return Backend(xp.__name__.rpartition(".")[2], xp, compat.device(a))
    return NUMPY


def select(name: str, fallback: bool, home: Backend, entries: int) -> Backend:
    """The backend on which to solve a job of `entries` numbers whose input lives at `home`."""
    if name == home.name or (name == "auto" and not home.on_host):
        return home
    if name == "auto":
        return _fastest_for_host_arrays(entries)
    try:
        return load(name)
    except BackendUnavailableError as error:
        if not fallback:
            raise
        warn(f"{error} Solving on the CPU with NumPy instead.", BackendFallbackWarning)
        return NUMPY


def _fastest_for_host_arrays(entries: int) -> Backend:
    if entries >= _GPU_ENTRIES:
        try:
            return load("cupy")
        except BackendUnavailableError:
            pass
    return NUMPY

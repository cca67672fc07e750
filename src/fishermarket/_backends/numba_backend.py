"""The Numba backend: NumPy's arrays, and leave to run compiled code on them."""

from fishermarket._backends.arrays import Array
from fishermarket._backends.numpy_backend import NumpyBackend
from fishermarket._extras import install_hint
from fishermarket._status import BackendUnavailableError

_NUMBA = NumpyBackend("numba")


def load(like: Array = None) -> NumpyBackend:
    try:
        import numba
    except ImportError as error:
        raise BackendUnavailableError(
            f"The numba backend cannot run: {error}. Run pip install numba, "
            f"or {install_hint('fast')}."
        ) from error
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError("The numba backend cannot run: unset NUMBA_DISABLE_JIT.")
    return _NUMBA

"""The Numba backend: NumPy's arrays, and leave to run compiled code on them."""

import hashlib
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from fishermarket._backends.arrays import Array
from fishermarket._backends.numpy_backend import NumpyBackend
from fishermarket._extras import install_hint
from fishermarket._locks import process_lock
from fishermarket._status import BackendUnavailableError

_NUMBA = NumpyBackend("numba")
#: Held while Numba compiles, so that no child is forked with Numba's own lock taken.
_lock = process_lock()
_loaded = False


def is_loaded() -> bool:
    """Whether this process has paid for Numba's start, by loading or compiling a function."""
    return _loaded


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


def _build() -> tuple[Any, ...]:
    """All else that must match before Numba loads a cached function, rather than compile it."""
    import numba
    from numba.core.registry import cpu_target

    processor = cpu_target.target_context.codegen().magic_tuple()
    return numba.__version__, sys.version_info[:2], processor


class Compiled:
    """A function compiled by Numba on first use, and kept on disk where that is possible.

    `sources` are the files whose code or constants go into it, and `options` are `numba.njit`'s.
    It releases the interpreter lock, and takes only the given `signatures`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        signatures: Iterable[Any],
        sources: Iterable[Path],
        **options: Any,
    ) -> None:
        # Numba watches only the function's own file, but it names its cache after the function.
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
        digest.update(repr((sorted(options.items()), _build())).encode())
        self.name = f"{function.__name__}_{digest.hexdigest()[:16]}"
        self._function = FunctionType(
            function.__code__,
            function.__globals__,
            argdefs=function.__defaults__,
            closure=function.__closure__,
        )
        self._function.__qualname__ = self.name
        self._signatures, self._options = list(signatures), options
        #: Whether a call would start at once.
        self.ready = False
        self.dispatcher = self._jit(cache=True)

    def __call__(self, *arguments: Any) -> Any:
        if not self.ready:
            self.prepare()
        return self.dispatcher(*arguments)

    @property
    def on_disk(self) -> bool:
        """Whether an earlier process has left it to be loaded, on this processor."""
        return any(path.suffix == ".nbi" for path in self._files())

    def prepare(self) -> None:
        """Load it, or else compile it. A fault in the cache costs time and nothing more."""
        global _loaded
        with _lock:
            if self.ready:
                return
            # The first failure clears the cache; a second one shows that it cannot be cleared.
            if not (self._through_cache() or self._through_cache()):
                self.dispatcher = self._jit(cache=False)
                for signature in self._signatures:
                    self.dispatcher.compile(signature)
            self.dispatcher.disable_compile()
            self.ready = _loaded = True

    def _through_cache(self) -> bool:
        for signature in self._signatures:
            known = len(self.dispatcher.signatures)
            try:
                self.dispatcher.compile(signature)
            except Exception:  # A damaged pickle can raise anything.
                for path in self._files():
                    with suppress(OSError):
                        path.unlink()
                # If it was compiled, only the saving failed.
                if len(self.dispatcher.signatures) == known:
                    # Start afresh, so that those already loaded are saved again.
                    self.dispatcher = self._jit(cache=True)
                    return False
        return True

    def _jit(self, cache: bool) -> Any:
        import numba

        if cache:
            with suppress(RuntimeError):  # There is no folder that the cache may be written to.
                return numba.njit(self._function, nogil=True, cache=True, **self._options)
        return numba.njit(self._function, nogil=True, **self._options)

    def _files(self) -> list[Path]:
        folder = self.dispatcher.stats.cache_path
        return list(Path(folder).glob(f"*.{self.name}-*.nb[ic]")) if folder else []

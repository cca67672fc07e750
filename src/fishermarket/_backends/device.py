"""What the CuPy and PyTorch backends share.

On a GPU every operation is a kernel launch and every look at a value stalls the queue, so these
backends use the fewest calls, in place where they can, and never branch on an array's contents.
"""

import math

import numpy as np

from fishermarket._backends.arrays import Array, to_numpy
from fishermarket._backends.base import Backend

#: The working memory for each number that a member iterates on, with room for fragmentation.
_BYTES_PER_ENTRY = 8 * 64
#: Longer arrays use a GPU no better, and make progress and Ctrl-C wait.
_MOST_ENTRIES = 2**24
#: How CUDA's libraries, and PyTorch on the host, report a failed allocation of their own. On a
#: full device, cuBLAS and cuSOLVER cannot make the handle that each thread needs.
_EXHAUSTED = (
    *("out of memory", "ALLOC_FAILED", "MemoryAllocation", "DefaultCPUAllocator"),
    *("STATUS_NOT_INITIALIZED", "cusolverDnCreate"),
)
FREE_MEMORY = "Free some of its memory, or choose another with CUDA_VISIBLE_DEVICES"


def is_exhaustion(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(words in str(error) for words in _EXHAUSTED)


def gist(error: Exception) -> str:
    """An error on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).replace('==', '').split())[:300]}"


class DeviceBackend(Backend):
    """A library with mutable arrays and a pool of device memory."""

    def free_bytes(self) -> int:
        """The device's free memory, with whatever the library's pool holds unused."""
        raise NotImplementedError

    def empty_pool(self) -> None:
        """Hand the pool's unused memory back to the device."""
        raise NotImplementedError

    def chunk_length(self, entries: int) -> int:
        return max(1, min(self.free_bytes() // _BYTES_PER_ENTRY, _MOST_ENTRIES) // entries)

    def release_memory(self, error: Exception) -> bool:
        if not is_exhaustion(error):
            return False
        # The traceback's frames hold the failed chunk's arrays.
        error.__traceback__ = None
        self.empty_pool()
        return True

    def self_test(self) -> None:
        """Raise unless each library that a solve needs gives a known answer on this device."""
        xp = self.xp
        with self.context():
            # cuBLAS and cuSOLVER. The matrices are c·I + 1, and the last is not positive definite.
            c = self.full((1, 1), 1.0)
            c = xp.concat([2 * c, 4 * c, -2 * c])
            ones = self.full((3, 2), 1.0)
            x = self.cholesky(self.gram(ones[:, None, :], c * ones))(ones)
            # Compiled arithmetic, which must keep NaN; then Thrust's sort and CUB's sum.
            largest = self.max(self.at_least(self.plus_product(ones, self.defer(x), x), 0.0), 1)
            order = xp.argsort(-self.arange(3), stable=True)
            found = to_numpy(self.take(largest, order)), to_numpy(xp.sum(ones))
        np.testing.assert_allclose(np.hstack(found), [math.nan, 37 / 36, 17 / 16, 6])

    def matvec(self, a: Array, v: Array) -> Array:
        # One matrix, perhaps shared by all members: a plain product, which copies nothing.
        return v @ a[0].mT if a.shape[0] == 1 else super().matvec(a, v)

    def vecmat(self, v: Array, a: Array) -> Array:
        return v @ a[0] if a.shape[0] == 1 else super().vecmat(v, a)

"""What the CuPy and PyTorch backends share.

On a GPU every operation is a kernel launch and every look at a value stalls the queue, so these
backends use the fewest calls, in place where they can, and never branch on an array's contents.
"""

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend

#: The working memory for each number that a member iterates on, with room for fragmentation.
_BYTES_PER_ENTRY = 8 * 64
#: Longer arrays use a GPU no better, and make progress and Ctrl-C wait.
_MOST_ENTRIES = 2**24
#: How CUDA's libraries, and PyTorch on the host, report a failed allocation of their own.
_EXHAUSTED = ("out of memory", "ALLOC_FAILED", "MemoryAllocation", "DefaultCPUAllocator")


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
        if not isinstance(error, MemoryError) and not any(s in str(error) for s in _EXHAUSTED):
            return False
        # The traceback's frames hold the failed chunk's arrays.
        error.__traceback__ = None
        self.empty_pool()
        return True

    def matvec(self, a: Array, v: Array) -> Array:
        # One matrix, perhaps shared by all members: a plain product, which copies nothing.
        return v @ a[0].mT if a.shape[0] == 1 else super().matvec(a, v)

    def vecmat(self, v: Array, a: Array) -> Array:
        return v @ a[0] if a.shape[0] == 1 else super().vecmat(v, a)

"""Refusing a job that cannot fit in the host's memory, before it starts."""

from fishermarket._backends.cgroups import memory_left

#: Asking the system takes longer than a job of this many bytes is worth.
_TRIVIAL = 2**26


def available_bytes() -> int:
    """The memory that this process can still take, within its container's or job's limit."""
    import psutil

    held = psutil.Process().memory_info().rss
    return int(min(psutil.virtual_memory().available, memory_left(held)))


def require_memory(needed: int, job: str, cure: str) -> None:
    """Raise MemoryError, naming both sizes and the `cure`, unless `needed` bytes are free."""
    if needed > _TRIVIAL and needed > (available := available_bytes()):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available: {cure}"
        )

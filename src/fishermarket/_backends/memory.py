"""Refusing a job that cannot fit in the host's memory, before it starts."""

from pathlib import Path

#: Asking the system takes longer than a job of this many bytes is worth.
_TRIVIAL = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The memory that this process can still take, within its container's limit if it has one."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, max(limit - psutil.Process().memory_info().rss, 0))
    return available


def require_memory(needed: int, job: str, cure: str) -> None:
    """Raise MemoryError, naming both sizes and the `cure`, unless `needed` bytes are free."""
    if needed > _TRIVIAL and needed > (available := available_bytes()):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available: {cure}"
        )

"""The limits that Linux's control groups put on this process: a container's, Slurm's, systemd's."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose limits bind it too.

    Some may not exist: a container often sees its own group at the root.
    """
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 2 has one tree, and lists no controllers. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for each in (group, *group.parents):
                yield _MOUNT / (controllers and controller) / each


def _words(folder: Path, *names: str) -> list[str]:
    """The contents of those of the files that can be read."""
    words: list[str] = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return words


def cpu_quota() -> float:
    """How many cores' worth of time this process may have, or infinity."""
    least = math.inf
    for folder in _groups("cpu"):
        match _words(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdigit():
                least = min(least, int(quota) / int(period))
    return least


def memory_left(held: int) -> float:
    """The bytes that can still be taken by this process, which has `held` some, or infinity."""
    least = math.inf
    for folder in _groups("memory"):
        match _words(folder, "memory.max", "memory.limit_in_bytes"):
            case [limit] if limit.isdigit():
                words = _words(folder, "memory.stat")
                usage = dict(zip(words[::2], words[1::2], strict=False))
                # The group's other processes count. Its cached files do not: they give way.
                used = int(usage.get("anon") or usage.get("total_rss") or held)
                least = min(least, max(int(limit) - used, 0))
    return least

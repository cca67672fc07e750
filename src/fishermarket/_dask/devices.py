"""The current GPU belongs to a thread, so Dask's own threads must be told the caller's."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class CurrentGpus:
    """Each library's current GPU, or None where that is the first, as it is in a new thread."""

    cupy: int | None = None
    torch: int | None = None

    @classmethod
    def of_caller(cls) -> Self:
        """Only a library that is already imported can have been given a device."""
        cupy, torch = sys.modules.get("cupy"), sys.modules.get("torch")
        found = {}
        if cupy:
            with suppress(cupy.cuda.runtime.CUDARuntimeError):
                found["cupy"] = cupy.cuda.runtime.getDevice() or None
        if torch and torch.cuda.is_initialized():
            found["torch"] = torch.cuda.current_device() or None
        return cls(**found)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make them current, except on a cluster, whose workers have their own."""
        with ExitStack() as stack:
            if self.cupy and not _on_a_cluster():
                import cupy

                stack.enter_context(cupy.cuda.Device(self.cupy))
            if self.torch and not _on_a_cluster():
                import torch

                stack.enter_context(torch.cuda.device(self.torch))
            yield


def _on_a_cluster() -> bool:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return False

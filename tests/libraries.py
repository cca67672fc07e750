"""Running one test on every array library, and checking where its results live."""

import dataclasses

import array_api_compat as compat
import numpy as np
import pytest

import fishermarket as fm
from fishermarket import _backends
from fishermarket._backends.arrays import to_numpy

LIBRARIES = ("numpy", "strict-device1", "strict-device2", "torch", "cupy")


class Library:
    def __init__(self, name):
        self.name = name
        if name.startswith("strict"):
            self.xp = pytest.importorskip("array_api_strict")
            self.device = self.xp.Device(name.removeprefix("strict-"))
            self.backend = "auto"
        else:
            try:
                backend = _backends.load(name)
            except (fm.BackendUnavailableError, ImportError) as error:
                pytest.skip(str(error))
            self.xp, self.device, self.backend = backend.xp, backend.device, name
        if name == "torch":
            # The tests' arrays are small, and idle OpenMP threads spin on the other tests' cores.
            backend.torch.set_num_threads(1)

    def array(self, a):
        """`a` in float64 on this library's device."""
        if a is None:
            return None
        return self.xp.asarray(np.array(a, float), dtype=self.xp.float64, device=self.device)

    def market(self, valuations, budgets=None, supplies=None, **keywords):
        return fm.Market(*map(self.array, (valuations, budgets, supplies)), **keywords)

    def solve(self, problem, **options):
        """Solve here, check each array's library, device and dtype, and bring it to NumPy."""
        result = fm.solve(problem, backend=self.backend, fallback=False, **options)
        return self._to_host(result)

    def _to_host(self, record):
        changes = {}
        for name, value in vars(record).items():
            if dataclasses.is_dataclass(value):
                changes[name] = self._to_host(value)
            elif hasattr(value, "shape"):
                example = self.array([0])
                assert type(value) is type(example), name
                assert compat.device(value) == compat.device(example), name
                changes[name] = to_numpy(value)
                expected = {"status": np.int64, "iterations": np.int64, "success": bool}
                assert changes[name].dtype == expected.get(name, np.float64), name
        return dataclasses.replace(record, **changes)

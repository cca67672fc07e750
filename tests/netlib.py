"""Netlib's linear programs, in the form that docs/performance.md describes under public data."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Program(NamedTuple):
    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    #: The least cᵀx, or None if no x is feasible.
    optimum: float | None


def load(folder, name):
    with np.load(folder / "netlib" / f"{name}.npz") as file:
        A = sp.csr_array((file["data"], file["indices"], file["indptr"]), tuple(file["shape"]))
        optimum = float(file["optimum"] - file["offset"]) if file["status"] == "Optimal" else None
        return Program(A, file["b"], file["c"], optimum)

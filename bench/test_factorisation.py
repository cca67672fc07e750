"""Sparse factorisations on the Newton matrices of a working set: a forest and a few more pairs."""

import numpy as np
import peers
import pytest
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def newton_matrix(buyers, goods, pairs):
    rng = np.random.default_rng(0)
    buyer = np.concatenate([np.arange(buyers), rng.integers(0, buyers, pairs - buyers)])
    joint = sp.csr_array((rng.random(pairs), (buyer, rng.integers(0, goods, pairs))))
    matrix = sp.block_array([[None, joint], [joint.T, None]])
    return sp.csc_array(matrix + sp.diags_array(matrix.sum(axis=1) + 1e-3))


@pytest.mark.parametrize("size", [(1000, 1000, 2200), (1000, 1000, 2800), (10_000, 50, 21_000)])
def test_qdldl_against_superlu(benchmark, report, size):
    matrix = newton_matrix(*size)
    upper, ones = sp.csc_array(sp.triu(matrix)), np.ones(matrix.shape[0])
    solver = qdldl.Solver(upper, upper=True)
    benchmark(solver.update, upper, upper=True)
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    theirs, factor = peers.best_time(lambda: splu(matrix, "MMD_AT_PLUS_A", **symmetric))
    np.testing.assert_allclose(solver.solve(ones), factor.solve(ones), atol=1e-6)
    ours = benchmark.stats["min"]
    work = "QDLDL against SuperLU, {:,}×{:,} with {:,} pairs".format(*size)
    report(work, f"{theirs / ours:.1f}×", "none", f"QDLDL {ours:.2g} s; SuperLU {theirs:.2g} s")

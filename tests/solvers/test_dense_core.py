"""The sparse factorisation that ends on a dense core."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fishermarket._linalg import dense_core


def laplacian_of_a_random_graph(rng, order, edges):
    """With a positive excess on the diagonal, and weights of many sizes."""
    ends = rng.integers(0, order, (2, edges))
    graph = sp.csr_array((rng.lognormal(0, 2, edges), ends), shape=(order, order))
    graph = graph + graph.T
    return sp.csr_array(sp.diags_array(graph.sum(axis=1) + rng.uniform(0.1, 1, order)) - graph)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 1500), st.floats(0, 4))
def test_a_planted_solution_is_found(seed, order, edges_each):
    rng = np.random.default_rng(seed)
    matrix, x = laplacian_of_a_random_graph(rng, order, int(edges_each * order)), rng.random(order)
    assert_allclose(dense_core.factor_with_core(matrix)(matrix @ x), x, atol=1e-9)


def test_a_graph_with_few_cycles_leaves_a_small_core(monkeypatch):
    rng, orders, factor = np.random.default_rng(0), [], dense_core.factor_one
    monkeypatch.setattr(dense_core, "factor_one", lambda a: orders.append(len(a)) or factor(a))
    matrix, x = laplacian_of_a_random_graph(rng, 20_000, 20_000), rng.random(20_000)
    assert_allclose(dense_core.factor_with_core(matrix)(matrix @ x), x, atol=1e-9)
    assert orders[0] < 2000

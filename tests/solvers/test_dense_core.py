"""The sparse factorisation that ends on a dense core."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fishermarket._linalg import dense_core


def random_graph(rng, order, edges):
    """The diagonal of its Laplacian with a positive excess, and its weights of many sizes."""
    ends = rng.integers(0, order, (2, edges))
    graph = sp.csr_array((rng.lognormal(0, 2, edges), ends), shape=(order, order))
    graph = graph + graph.T
    return graph.sum(axis=1) + rng.uniform(0.1, 1, order), graph


def assert_solves(diagonal, graph, x):
    solve = dense_core.factor_with_core(diagonal, graph)
    assert_allclose(solve(diagonal * x - graph @ x), x, atol=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 1500), st.floats(0, 4))
def test_a_planted_solution_is_found(seed, order, edges_each):
    rng = np.random.default_rng(seed)
    assert_solves(*random_graph(rng, order, int(edges_each * order)), rng.random(order))


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_graph_with_few_cycles_leaves_a_small_core(cancelled, monkeypatch):
    rng, orders, factor = np.random.default_rng(0), [], dense_core.factor_one
    monkeypatch.setattr(dense_core, "factor_one", lambda a: orders.append(len(a)) or factor(a))
    (diagonal, graph), x = random_graph(rng, 20_000, 20_000), rng.random(20_000)
    if cancelled:
        # A further row has nothing left once its own weight is taken from the diagonal.
        graph = sp.csr_array(sp.block_diag([graph, [[1.0]]]))
        diagonal, x = np.append(diagonal, 1.0), np.append(x, 0.0)
    assert_solves(diagonal, graph, x)
    assert orders[0] < 2000

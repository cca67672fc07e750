"""Deferred arithmetic gives what the same code gives on NumPy."""

import operator

import numpy as np
import pytest
from cupy_double import cupy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fishermarket import _backends
from fishermarket._backends.arrays import to_numpy
from fishermarket._backends.base import take_members

SHAPES = [(3, 4, 2), (3, 4, 1), (1, 1, 2), (2,)]
STEPS = {
    **{
        name: lambda _, a, b, name=name: getattr(operator, name)(a, b)
        for name in ("add", "sub", "mul", "truediv")
    },
    "from the left": lambda _, a, b: 2 - b / a + 3 / a * (1 + a) - b * a - (b - a),
    "signs": lambda _, a, b: abs(-a) ** 0.5 + b,
    "maximum": lambda backend, a, b: backend.maximum(a, b),
    "minimum": lambda backend, a, b: backend.at_most(backend.minimum(b, a), 0.5),
    "products": lambda backend, a, b: backend.minus_product(b, backend.plus_product(a, b, b), a),
    "inside": lambda backend, a, b: backend.where((a > b) & ~(a >= 2) | (b < a), a, np.inf),
    "equal": lambda backend, a, b: backend.where((a == b) | (a != a) & (b <= a), 0.0, b),
}


def arrays(seed):
    rng = np.random.default_rng(seed)
    values = [-2.0, -0.5, 0, 0.25, 1, 3, np.inf, np.nan]
    return [rng.choice(values, shape, p=[0.16] * 6 + [0.02] * 2) for shape in SHAPES]


def results(backend, data, steps):
    with backend.context():
        data = [backend.floats(a) for a in data]
        a = backend.defer(data[0])
        for name, other in steps:
            a = STEPS[name](backend, a, data[other]) + 0 * data[0]
        found = [*backend.evaluate_together(a, a[:, 1:, :1], a.mT, a > 0, data[1])]
        found += [backend.sum(a, 1), backend.max(a, (1, 2)), backend.min(a, 2)]
        found += [backend.concat([a, data[1]], 2), backend.row_dot(a, a)]
        return [to_numpy(a) for a in found]


def agrees_with_numpy(backend, steps, seed):
    found, expected = (results(b, arrays(seed), steps) for b in (backend, _backends.NUMPY))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", STEPS)
def test_each_operation_on_each_library(lib, name):
    agrees_with_numpy(_backends.home_of(lib.array([0])), [(name, 1)], 3)


def test_any_formula_on_cupy(gpu):
    step = st.tuples(st.sampled_from(sorted(STEPS)), st.integers(0, len(SHAPES) - 1))

    @given(st.lists(step, min_size=1, max_size=3), st.integers(0, 1000))
    def holds(steps, seed):
        agrees_with_numpy(_backends.load("cupy"), steps, seed)

    holds()


def test_formulas_of_one_shape_are_one_kernel_that_reads_each_array_once(gpu):
    backend = _backends.load("cupy")
    a, b = cupy.ones((10, 10)), cupy.ones((10, 1))
    gpu.log.clear()
    product = backend.defer(a) * a * b
    assert backend.evaluate(backend.defer(a)) is a
    assert gpu.log == []
    backend.evaluate_together(product + a, product - 1)
    assert gpu.events("traffic") == [8 * (100 + 10 + 2 * 100)]


def test_other_dtypes_are_converted_only_where_they_meet_float64(gpu):
    backend, counts = _backends.load("cupy"), cupy.arange(3)
    assert backend.defer(counts) is counts
    found = backend.evaluate(backend.defer(cupy.ones(3)) * counts / 2)
    assert_array_equal(found.get(), [0, 0.5, 1])


def test_a_formula_keeps_to_the_members_that_are_taken(gpu):
    backend = _backends.load("cupy")
    table, row = np.arange(9.0).reshape(3, 3), np.array([10.0, 20, 30])
    a = cupy.asarray(table)
    formula = backend.defer(a) + cupy.asarray(row)
    formula, a = take_members(backend, (formula, a), cupy.asarray([2, 0]))
    assert_array_equal(backend.evaluate(formula).get(), (table + row)[[2, 0]])
    assert formula.operands[0].operands[0] is a


def test_a_formula_cannot_steer_a_branch(gpu):
    with pytest.raises(TypeError, match="evaluated"):
        bool(_backends.load("cupy").defer(cupy.ones(1)) > 0)

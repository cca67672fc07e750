"""The derivative on the CuPy double, which refuses whatever CuPy would."""

import cupy_double
import derivative_cases as cases
import pytest
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._backends import cupy_backend


@pytest.mark.parametrize(
    "kind", ["linear", "all limits", "leontief limits", "complements", "mixed"]
)
@pytest.mark.parametrize("tol", [1e-8, 1e-2])
def test_it_stays_on_the_device(kind, tol):
    case = cases.draw(kind, 4)
    change, result = case.change(), cases.solved(case.problem())
    weights, host = cases.weights(result), fm.derivative(case.problem(), result)
    cupy_backend._tested.cache_clear()
    with cupy_double.installed():
        problem = case.make(**{k: cupy_double.cupy.asarray(a) for k, a in case.arrays.items()})
        d = fm.derivative(problem, fm.solve(problem, tol=tol))
        assert not d.tied.get().any()
        for method, given, names in (("jvp", change, weights), ("vjp", weights, change)):
            found, expected = getattr(d, method)(**given), getattr(host, method)(**given)
            for name in names:
                assert_allclose(getattr(found, name).get(), getattr(expected, name), atol=1e-6)

import pytest

import fishermarket as fm


@pytest.fixture(params=["numpy", "numba"])
def cpu_backend(request):
    if request.param == "numba":
        pytest.importorskip("numba")
    return request.param


@pytest.fixture
def solve_anywhere(request):
    """Solve NumPy data with the library or kernel named by the test's parameter."""
    from libraries import Library

    if request.param == "numba":
        pytest.importorskip("numba")
        return lambda *data: fm.solve(fm.Market(*data), backend="numba", fallback=False)
    lib = Library(request.param)
    return lambda *data: lib.solve(lib.market(*data))

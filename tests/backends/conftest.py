import cupy_double
import pytest

from fishermarket._backends import cupy_backend


@pytest.fixture
def gpu():
    """The log and settings of the CuPy double, which `import cupy` now gives."""
    cupy_backend._tested.cache_clear()
    with cupy_double.installed() as machine:
        yield machine

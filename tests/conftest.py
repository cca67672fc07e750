import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from libraries import LIBRARIES, Library

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(params=LIBRARIES, scope="session")
def lib(request):
    """Each array library and device in turn."""
    return Library(request.param)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not part of this project."""
    folder = os.environ.get("FISHERMARKET_DATA")
    if not folder:
        pytest.skip("FISHERMARKET_DATA is not set")
    return Path(folder)

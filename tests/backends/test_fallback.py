"""A GPU script on a machine without a GPU."""

import re

import pytest
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket import _backends
from fishermarket._cli import main


@pytest.fixture(params=["no CuPy", "no driver"])
def cause(request, uninstall):
    if request.param == "no CuPy":
        uninstall("cupy")
        return r"CuPy is not installed\. Run pip install"
    if pytest.importorskip("cupy").cuda.runtime.driverGetVersion():
        pytest.skip("this machine has an NVIDIA driver")
    return r"no NVIDIA driver was found\. It needs an NVIDIA GPU"


def test_cupy_falls_back_with_one_warning(cause):
    market = fm.Market([[[2, 1], [3, 1]]] * 3, [5, 8])
    with pytest.warns(fm.BackendFallbackWarning, match=cause) as caught:
        eq = fm.solve(market, backend="cupy")
    assert [warning.filename for warning in caught] == [__file__]
    assert eq.backend == "numpy"
    assert_allclose(eq.prices, [[26 / 3, 13 / 3]] * 3, rtol=1e-8)


@pytest.mark.parametrize("problem", [fm.Market([[1]]), fm.WLCP([[1]], [1], [1])], ids=repr)
def test_without_fallback_it_raises(cause, problem):
    with pytest.raises(fm.BackendUnavailableError, match=cause):
        fm.solve(problem, backend="cupy", fallback=False)


@pytest.mark.filterwarnings("error")
def test_auto_passes_over_it_in_silence(cause, capfd):
    assert _backends.select("auto", False, _backends.NUMPY, 10**10).name == "numpy"
    assert capfd.readouterr() == ("", "")


def test_the_listing_gives_the_cause(cause, capsys):
    assert main(["backends"]) == 0
    assert re.search(f"(?m)^cupy .* not usable.*{cause}", capsys.readouterr().out)
    assert main(["backends", "cupy", "--check"]) == 1, "it was asked for by name"

"""Pickles made by a release load and work, and new ones depend on no private module."""

import pickle
import pickletools
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import released
from numpy.testing import assert_allclose

import fishermarket as fm

STORED = Path(__file__).parent / "format-1" / "objects.pickle"


@pytest.fixture(params=["stored", "new"])
def loaded(request):
    stored = request.param == "stored"
    return pickle.loads(STORED.read_bytes() if stored else pickle.dumps(released.objects()))


def test_each_object_has_its_class_and_its_text(loaded):
    for name, fresh in released.objects().items():
        assert type(loaded[name]) is type(fresh)
        assert repr(loaded[name])[:8] == repr(fresh)[:8]
    assert loaded["status"] is fm.Status.INFEASIBLE
    assert isinstance(loaded["complaints"][3], fm.CertificationError)


def test_markets_and_their_results_work(loaded):
    market, eq = loaded["market"], loaded["equilibrium"]
    assert_allclose(eq.prices, [26 / 3, 13 / 3])
    assert_allclose(fm.solve(market, start=eq).prices, [26 / 3, 13 / 3])
    assert fm.certify(market, eq) == loaded["certificate"]
    assert loaded["certificate"].prices == (Fraction(26, 3), Fraction(13, 3))
    assert set(eq.to_frame().buyer) == {"Ann", "Bob"}
    assert eq.history.gap.shape == (eq.iterations + 1,)
    assert loaded["verification"].error <= 1e-8
    again = fm.solve(loaded["sparse market"], start=loaded["sparse equilibrium"], exact=True)
    assert_allclose(again.prices, [4 / 3, 2 / 3])
    assert fm.solve(fm.random_markets(3, 2, 2), start=loaded["batch"]).success.all()


def test_general_problems_and_the_method_work(loaded):
    assert_allclose(fm.solve(loaded["problem"], start=loaded["solution"]).x, [2, 4])
    assert loaded["method"] == fm.FullNewton(0.2, "classical")
    assert_allclose(fm.solve(loaded["problem"], method=loaded["method"]).x, [2, 4])


def test_each_loads_before_the_package_is_imported():
    code = (
        "import pickle, sys\n"
        "data = open(sys.argv[1], 'rb').read()\n"
        "pickle.loads(b'cfishermarket._methods.full_newton\\nFullNewton\\n.')\n"
        "assert pickle.loads(data)['equilibrium'].success"
    )
    subprocess.run([sys.executable, "-c", code, STORED], check=True)


def test_new_pickles_name_no_private_module():
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(released.objects()))]
    assert {w for w in words if isinstance(w, str) and "fishermarket" in w} == {"fishermarket"}

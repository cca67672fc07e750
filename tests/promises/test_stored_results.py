"""Every result that a release stored loads whole, and serves as a start."""

import json
from pathlib import Path

import numpy as np
import pytest
import released
from numpy.testing import assert_allclose, assert_array_equal

import fishermarket as fm

STORED = sorted(
    path
    for path in Path(__file__).parent.glob("format-*/*")
    if path.suffix in (".json", ".npz") and path.stem != "surface"
)
pytestmark = pytest.mark.parametrize("path", STORED, ids=lambda p: f"{p.parent.name}/{p.name}")


def test_nothing_is_lost(path, tmp_path):
    fm.load(path).save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again == json.loads(path.with_suffix(".json").read_text())


@pytest.mark.filterwarnings("ignore::fishermarket.SolveWarning")
def test_it_serves_as_a_start(path, tmp_path):
    file, *flags = released.inputs(tmp_path)[path.stem]
    problem = fm.read(file, **({"utility": flags[1]} if "--utility" in flags else {}))
    stored = fm.load(path)
    fresh = fm.solve(problem, start=stored, backend="numpy")
    assert type(fresh) is type(stored)
    assert_array_equal(fresh.status, stored.status)
    field = "prices" if isinstance(problem, fm.Market) else "x"
    assert_allclose(getattr(fresh, field), getattr(stored, field), rtol=1e-6)
    assert np.shape(fresh.error) == np.shape(stored.error)

"""``fishermarket backends``, and that its ``--check`` tells a sound backend from a faulty one."""

import re
import subprocess
import sys

import numpy as np
import pytest
from cupy_double import cupy
from libraries import Library

from fishermarket import _backends
from fishermarket._backends.cupy_backend import CupyBackend
from fishermarket._cli import main, self_check


def test_the_listing_has_every_backend_with_its_version_and_device(gpu, capsys):
    assert main(["backends"]) == 0
    lines = [line.split(maxsplit=2) for line in capsys.readouterr().out.splitlines()[1:]]
    assert tuple(name for name, *_ in lines) == _backends.NAMES
    assert ["numpy", np.__version__, "cpu"] in lines
    assert ["cupy", "14.0.0", "cuda:0 (Test double)"] in lines


def test_an_unknown_name_is_bad_input(capsys):
    assert main(["backends", "gpu"]) == 2
    assert "no backend is called 'gpu'" in capsys.readouterr().err


@pytest.mark.parametrize("name", _backends.NAMES)
def test_every_usable_backend_passes(name, capsys):
    Library(name)
    assert main(["backends", name, "--check"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"PASS: all \d+ checks; [1-9][\d,]* 10x10 markets per second", out)
    assert ("leaves to NumPy" in out) == (name == "numba")


def test_only_the_named_library_is_imported():
    script = (
        "import sys; from fishermarket._cli import main;"
        "assert main(['backends', 'numpy']) == 0;"
        "assert not {'cupy', 'torch', 'numba', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def _crash(*_, **__):
    raise RuntimeError("cudaErrorIllegalAddress")


@pytest.mark.parametrize(
    ("method", "fault", "words"),
    [
        (
            "_is_factor",
            lambda self, lower, matrices: cupy.ones((len(matrices), 1), bool),
            "a failing factorisation: AssertionError: got",
        ),
        (
            "row_dot",
            lambda self, a, b: (a * b).astype("float32").sum(2).astype("float64"),
            "one small market: AssertionError: 1 with the wrong status",
        ),
        (
            "floats",
            lambda self, a: self.adopt(a) * 1.001,
            "one small market: AssertionError: the host finds an error",
        ),
        ("gram", _crash, "one small market: RuntimeError: cudaErrorIllegalAddress"),
    ],
    ids=["garbage unnoticed", "single precision", "corrupted transfer", "crash"],
)
def test_a_faulty_gpu_fails(gpu, monkeypatch, capsys, method, fault, words):
    _backends.load("cupy")
    monkeypatch.setattr(CupyBackend, method, fault)
    monkeypatch.setattr(self_check, "cases", lambda cases=self_check.cases: [next(cases())])
    assert main(["backends", "cupy", "--check"]) == 1
    out = capsys.readouterr().out
    assert "FAIL" in out
    assert words in out
    assert "per second" not in out

"""What one iteration costs on a device: kernel launches, and waits for the host."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from cupy_double import cupy

import fishermarket as fm
from fishermarket._cli.self_check import _planted_problems
from fishermarket._ipm.control import Monitor

#: Batch length, rows, columns.
SIZES = [(1, 3, 5), (1, 40, 90), (20, 3, 5), (400, 3, 5), (30, 25, 60)]
KINDS = {
    "Linear market": ("linear", None),
    "Quasilinear market": ("quasilinear", None),
    "Dense WLCP": None,
}


def problems(kind, array):
    rng = np.random.default_rng(0)
    for count, rows, columns in SIZES:
        a = rng.random((count, rows, columns))
        if KINDS[kind] is None:
            for A in (a, a[0]):
                yield fm.WLCP(*map(array, _planted_problems(rng, A, count)[0]))
        else:
            for valuations in (a, a.mT):
                yield fm.Market(array(valuations), None, None, *KINDS[kind])


def iterations(problem, backend, log, monkeypatch):
    """Count the events in `log` from the start of each step to the start of the next."""
    marks = []
    monkeypatch.setattr(Monitor, "tick", lambda _: marks.append(len(log)))
    result = fm.solve(problem, backend=backend, fallback=False)
    assert len(marks) == int(result.iterations.max()) > 2
    return [Counter(what for what, _ in log[low:high]) for low, high in pairwise(marks)]


def documented(kind):
    text = (Path(__file__).parents[2] / "docs" / "backends.md").read_text(encoding="utf-8")
    row = re.search(rf"(?m)^\| {kind} \|(.*)", text)[1]
    return tuple(map(int, re.findall(r"\d+", row)))


@pytest.mark.parametrize("kind", KINDS)
def test_on_cupy_the_counts_are_constant_and_as_documented(gpu, monkeypatch, kind):
    operations = {1: set(), 2: set()}
    for problem in problems(kind, cupy.asarray):
        for events in iterations(problem, "cupy", gpu.log, monkeypatch):
            assert events["sync"] in (1, 2)
            assert events["upload"] == events["download"] == 0
            operations[events["sync"]].add(events["op"])
    assert len(operations[1]) == 1, "the same for every batch and every size"
    # Dropping finished members costs less where they share an array, or where one alone ends.
    counts = (max(operations[1]), 1, max(operations[2]), 2)
    assert documented(kind) == counts, "docs/backends.md must give these counts"


@pytest.mark.parametrize("kind", ["Linear market", "Quasilinear market"])
def test_the_passes_over_memory_are_as_documented(gpu, monkeypatch, kind):
    count, marks = 200, []
    valuations = cupy.asarray(np.random.default_rng(0).random((count, 10, 10)))
    monkeypatch.setattr(Monitor, "tick", lambda _: marks.append(len(gpu.log)))
    assert fm.solve(fm.Market(valuations, None, None, *KINDS[kind])).success.all()
    first = gpu.log[marks[0] : marks[1]]
    variables = 10 * (11 + (kind == "Quasilinear market"))
    passes = sum(size for what, size in first if what == "traffic") / (8 * count * variables)
    assert passes <= 65
    assert documented(f"{kind}, 10×10") == (round(passes),)


def test_dropping_members_adds_no_traffic_for_those_that_are_left(gpu, monkeypatch):
    marks = []
    valuations = np.random.default_rng(0).random((300, 10, 10))
    monkeypatch.setattr(Monitor, "tick", lambda _: marks.append(len(gpu.log)))
    steps = fm.solve(fm.Market(cupy.asarray(valuations))).iterations.get()
    passes = []
    for step, (low, high) in enumerate(pairwise(marks)):
        events = gpu.log[low:high]
        events = events[: [what for what, _ in events].index("sync")]
        traffic = sum(size for what, size in events if what == "traffic")
        passes.append(traffic / (880 * np.count_nonzero(steps > step)))
    assert steps.min() < len(passes)
    assert max(passes) < 1.01 * passes[0]


@pytest.mark.parametrize("kind", KINDS)
def test_on_torch_they_do_not_grow_either(monkeypatch, kind):
    torch = pytest.importorskip("torch")
    from torch.utils._python_dispatch import TorchDispatchMode

    # A value is read, or a result's shape depends on values, or an error flag is looked at.
    waiting = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
    log = []

    class Logged(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            name = function.overloadpacket.__name__
            log.append(("view" if function.is_view else "op", name))
            if name in waiting or name == "sort":
                log.append(("sync", name))
            return function(*arguments, **keywords or {})

    operations = set()
    for problem in problems(kind, torch.asarray):
        with Logged():
            counted = iterations(problem, "torch", log, monkeypatch)
        assert {events["sync"] for events in counted} <= {1, 2}
        operations |= {events["op"] for events in counted if events["sync"] == 1}
    # A product with one matrix takes another route than one with a stack.
    assert max(operations) <= 1.1 * min(operations), operations

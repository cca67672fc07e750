"""The CuPy backend, run through the test double."""

import gc
import importlib
import inspect
import math
import sys

import numpy as np
import pytest
import scipy.sparse
import wlcp_families
from cupy_double import cupy
from families import FAMILIES, draw, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket import _backends
from fishermarket._backends import cupy_backend
from fishermarket._cli import self_check
from fishermarket._ipm.control import Monitor

GARBAGE = {
    "a plausible root": lambda pivot, entry: math.sqrt(abs(pivot)),
    "the pivot": lambda pivot, entry: pivot,
    "the entry": lambda pivot, entry: entry,
    "one": lambda pivot, entry: 1.0,
    "zero": lambda pivot, entry: 0.0,
    "NaN": lambda pivot, entry: math.nan,
}


def solve(problem, **options):
    return fm.solve(problem, backend="cupy", fallback=False, **options)


def planted_batch(count, buyers=6, goods=4):
    *data, prices, _ = map(
        np.array, zip(*(planted(buyers, goods, k) for k in range(count)), strict=True)
    )
    return data, prices


def test_the_self_check_passes(gpu):
    verdicts = list(self_check.check(_backends.load("cupy")))
    assert [verdict for verdict in verdicts if verdict.fault] == []
    assert all(verdict.ran_on.startswith("cupy") for verdict in verdicts)


@pytest.mark.parametrize("family", FAMILIES)
def test_hard_markets(gpu, family):
    market = fm.Market(*draw(family, 200, 8, 6))
    eq = solve(market)
    assert (eq.backend, type(eq.prices)) == ("cupy", np.ndarray)
    assert fm.verify(market, eq.prices, eq.allocation).error.max() <= 1e-8


def test_hard_and_hopeless_general_problems_stay_on_the_device(gpu):
    drawn = [wlcp_families.draw(family, 3, 4, 9)[0] for family in wlcp_families.FAMILIES]
    data = [np.concatenate(parts) for parts in zip(*drawn, strict=True)]
    _backends.load("cupy")
    problem = fm.WLCP(*map(cupy.asarray, data))
    gpu.log.clear()
    with pytest.warns(fm.SolveWarning):
        solution = solve(problem)
    assert gpu.events("download") == gpu.events("upload") == []
    expected = np.repeat([wlcp_families.expected(family) for family in wlcp_families.FAMILIES], 3)
    assert solution.status.get().tolist() == expected.tolist()
    arrays = *data, solution.x.get(), solution.y.get(), solution.s.get()
    for k in np.flatnonzero(expected == fm.Status.SOLVED):
        assert wlcp_families.error(*(a[k] for a in arrays)) <= 1e-8


@pytest.mark.parametrize("utility", ["linear", "quasilinear"])
def test_a_large_market_sends_only_its_chosen_pairs_to_the_host(gpu, utility):
    data = planted(600, 300)[:3]
    with cupy.cuda.Device(1):
        market = fm.Market(*map(cupy.asarray, data), utility=utility)
    gpu.log.clear()
    eq = solve(market)
    assert (eq.backend, eq.allocation.device.id) == ("cupy+numpy", 1)
    assert max(sum(gpu.events(way)) for way in ("download", "upload")) < data[0].size / 4
    gpu.log.clear()
    warm = solve(market, start=eq)
    assert max(sum(gpu.events(way)) for way in ("download", "upload")) < data[0].size / 4
    for result in (eq, warm, solve(market, start=eq, exact=True)):
        answer = result.prices.get(), result.allocation.get()
        assert fm.verify(fm.Market(*data, utility=utility), *answer).error <= 1e-8


def test_the_last_of_a_batch_of_large_markets_stays_on_the_device_too(gpu, monkeypatch):
    data, prices = planted_batch(3, 200, 160)
    monkeypatch.setattr(type(_backends.load("cupy")), "chunk_length", lambda self, entries: 2)
    market = fm.Market(*map(cupy.asarray, data))
    gpu.log.clear()
    eq = solve(market)
    assert (eq.backend, gpu.events("download")) == ("cupy", [])
    assert_allclose(eq.prices.get(), prices, rtol=1e-7)


@pytest.mark.parametrize("garbage", GARBAGE)
def test_a_failed_factor_is_noticed_whatever_it_holds(gpu, garbage):
    gpu.garbage = GARBAGE[garbage]
    backend = _backends.load("cupy")

    @given(st.integers(1, 6), st.integers(1, 12), st.integers(0, 1000))
    def holds(count, order, seed):
        rng = np.random.default_rng(seed)
        roots = np.tril(rng.normal(size=(count, order, order)), -1) / 3 + np.eye(order)
        roots *= 10 ** rng.uniform(-50, 50, (count, order, 1))
        bad, pivots = rng.random(count) < 0.5, rng.uniform(0.5, 2, (count, order))
        pivots[bad, rng.integers(order)] = -(10 ** rng.uniform(-6, 1))
        matrices = roots * pivots[:, None, :] @ roots.mT
        x = rng.uniform(1, 2, (count, order)) / np.einsum("kii->ki", roots)
        with backend.context():
            factored = backend.cholesky(cupy.asarray(matrices))
            found = factored(cupy.asarray(np.vecdot(matrices, x[:, None, :]))).get()
        assert np.isnan(found[bad]).all()
        assert_allclose(found[~bad], x[~bad], rtol=1e-9)

    holds()


def test_the_callers_linalg_setting_does_not_end_a_chunk(gpu):
    with sys.modules["cupyx"].errstate(linalg="raise"):
        assert next(self_check.check(_backends.load("cupy"))).fault is None


def test_stacks_are_factored_together_and_one_matrix_as_two_dimensional(gpu):
    _backends.load("cupy")
    for count, shape in ((5, (5, 4, 4)), (1, (4, 4))):
        gpu.log.clear()
        solve(fm.random_markets(count, 6, 4))
        assert gpu.events("factor")[0] == shape


def test_each_chunk_goes_over_once_and_comes_back_once(gpu):
    data, prices = planted_batch(90)
    _backends.load("cupy")
    gpu.reported = 500_000
    gpu.log.clear()
    eq = solve(fm.Market(*data))
    assert_allclose(eq.prices, prices, rtol=1e-7)
    assert len(gpu.events("upload")) == 3 * 3, "three chunks of three arrays"
    assert sum(gpu.events("upload")) == sum(a.size for a in data)
    fields = eq.prices, eq.allocation, eq.utilities, eq.unspent, eq.status, eq.error, eq.iterations
    assert sum(gpu.events("download")) == sum(a.size for a in fields)


@pytest.mark.parametrize("reported", [2**34, 100_000], ids=["one chunk", "many"])
@pytest.mark.parametrize("backend", ["auto", "cupy"])
def test_device_arrays_never_leave_their_own_gpu(gpu, backend, reported):
    data, prices = planted_batch(20)
    with cupy.cuda.Device(1):
        _backends.load("cupy")
        arrays = [cupy.asarray(a) for a in data]
        alone = [a[0] for a in arrays]
    gpu.reported = reported
    gpu.log.clear()
    market = fm.Market(*arrays)
    eq = fm.solve(market, backend=backend, history=True)
    error = fm.verify(market, eq.prices, eq.allocation).error
    single = fm.solve(fm.Market(*alone), backend=backend)
    assert gpu.events("download") == gpu.events("upload") == []
    assert (eq.backend, gpu.current) == ("cupy", 0)
    for a in (eq.prices, eq.success, eq.history.gap, error, single.allocation):
        assert a.device.id == 1
    assert_allclose(eq.prices.get(), prices, rtol=1e-7)
    assert_allclose(single.prices.get(), prices[0], rtol=1e-7)


def test_inputs_from_several_places_meet_on_the_valuations_gpu(gpu):
    (valuations, budgets, supplies), prices = planted_batch(5)
    with cupy.cuda.Device(1):
        valuations = cupy.asarray(valuations[:, None])
    eq = fm.solve(fm.Market(valuations, cupy.asarray(budgets), supplies))
    assert eq.prices.device.id == 1
    assert_allclose(np.einsum("kkj->kj", eq.prices.get()), prices, rtol=1e-7)


def test_what_runs_on_the_host_says_so_and_hands_back_device_arrays(gpu):
    *data, prices, _ = planted(6, 4)
    market = fm.Market(*map(cupy.asarray, data))
    for options, name in (({"backend": "numpy"}, "numpy"), ({"exact": True}, "cupy+numpy")):
        eq = fm.solve(market, **options)
        assert eq.backend == name
        assert_allclose(eq.prices.get(), prices, rtol=1e-7)
    assert solve(fm.Market(scipy.sparse.csr_array(data[0]))).backend == "numpy"
    assert solve(fm.WLCP(scipy.sparse.csr_array([[1.0, 1]]), [6], [1, 2])).backend == "numpy"


def test_a_bad_cell_on_the_device_is_named(gpu):
    with pytest.raises(ValueError, match=r"valuations\[1, 0\] is -3"):
        fm.Market(cupy.asarray([[1, 2], [-3, 4]]))


def test_chunks_follow_the_free_memory_and_the_pools_limit(gpu):
    backend = _backends.load("cupy")
    gpu.reported = 2**30
    length = backend.chunk_length(110)
    gpu.pool_limit = 2**28
    assert backend.chunk_length(110) == pytest.approx(length / 4, abs=1)
    gpu.capacity = gpu.pool_limit = 2**22
    assert solve(fm.random_markets(300, 10, 10)).success.all()
    assert gpu.events("pool freed") == [], "the estimate leaves room"


def test_chunks_are_halved_when_memory_runs_out(gpu):
    data, prices = planted_batch(64)
    gc.collect()
    before = gpu.used[0]
    gpu.capacity = before + 100_000
    assert_allclose(solve(fm.Market(*data)).prices, prices, rtol=1e-7)
    freed = gpu.events("pool freed")
    assert len(freed) >= 2
    assert set(freed) == {before}, "nothing of a failed chunk is still held"


def test_one_market_that_cannot_fit_is_a_memory_error(gpu):
    _backends.load("cupy")
    gpu.capacity = gpu.used[0] + 5000
    with pytest.raises(MemoryError):
        solve(fm.random_markets(4, 10, 10))


@pytest.mark.parametrize(
    ("message", "exhausted"),
    [
        ("CUSOLVER_STATUS_ALLOC_FAILED", True),
        ("CUBLAS_STATUS_NOT_INITIALIZED", True),
        ("cudaErrorMemoryAllocation: out of memory", True),
        ("cudaErrorIllegalAddress: an illegal memory access was encountered", False),
    ],
)
def test_only_a_failed_allocation_is_tried_again(gpu, message, exhausted):
    assert _backends.load("cupy").release_memory(RuntimeError(message)) is exhausted


def test_auto_takes_the_gpu_only_for_a_job_that_repays_it(gpu):
    def chosen(entries):
        return _backends.select("auto", True, _backends.NUMPY, entries).name

    assert (chosen(10**6), chosen(10**8)) == ("numpy", "cupy")
    with _backends.one_of_many(10**6):
        assert (chosen(10**3), chosen(10**6)) == ("numpy", "cupy")


def test_dask_blocks_are_solved_on_the_workers_gpu(gpu):
    da = pytest.importorskip("dask.array")
    data, prices = planted_batch(6)
    eq = solve(fm.Market(da.from_array(data[0], (2, 6, 4)), *data[1:])).compute(scheduler="sync")
    assert eq.backend == "cupy"
    assert_allclose(eq.prices, prices, rtol=1e-7)


def test_dasks_threads_use_the_callers_gpu_and_a_clusters_workers_their_own(gpu, monkeypatch):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    data, prices = planted_batch(4)
    used = set()
    monkeypatch.setattr(Monitor, "tick", lambda _: used.add(gpu.current))
    with cupy.cuda.Device(1):
        eq = solve(fm.Market(da.from_array(data[0], (2, 6, 4)), *data[1:]))
        assert_allclose(eq.compute(scheduler="threads").prices, prices, rtol=1e-7)
    assert used == {1}
    used.clear()
    monkeypatch.setattr(distributed, "get_worker", object)
    eq.compute(scheduler="threads")
    assert used == {0}


def test_the_cpus_threads_fill_results_on_any_gpu(gpu, monkeypatch):
    data, prices = planted_batch(6)
    monkeypatch.setattr(_backends.NUMPY, "chunk_length", lambda entries: 2)
    with cupy.cuda.Device(1):
        market = fm.Market(*(cupy.asarray(a.reshape(2, 3, *a.shape[1:])) for a in data))
    eq = fm.solve(market, backend="numpy", threads=2)
    assert eq.prices.device.id == 1
    assert_allclose(eq.prices.get().reshape(6, 4), prices, rtol=1e-7)


def _break(name, error, module=cupy.linalg):
    def fail(*_, **__):
        raise error

    def apply(gpu, patch):
        patch.setattr(module, name, fail)
        if module is cupy:
            patch.setattr(importlib.import_module("array_api_compat.cupy"), name, fail)

    return apply


def _old_card(gpu, patch):
    gpu.capability = "70"
    _break("cholesky", RuntimeError("NVRTC_ERROR_INVALID_OPTION"))(gpu, patch)


FAULTS = [
    (
        lambda gpu, _: vars(gpu).update(fault="cudaErrorInsufficientDriver", driver=0),
        "no NVIDIA driver was found.*nvidia-smi",
    ),
    (
        lambda gpu, _: vars(gpu).update(fault="cudaErrorInsufficientDriver", driver=12040),
        "driver is for CUDA 12.*Update the driver",
    ),
    (
        lambda gpu, _: vars(gpu).update(fault="cudaErrorNoDevice"),
        "cudaErrorNoDevice.*CUDA_VISIBLE_DEVICES",
    ),
    (lambda _, patch: patch.setattr(cupy, "__version__", "13.6.0"), "13.6.0 is older than 14.2"),
    (lambda _, patch: patch.setattr(cupy, "__version__", "14.1.1"), "14.1.1 is older than 14.2"),
    (_old_card, r"compute capability, 7.0. Uninstall CuPy, and run [^(]*\[cuda12\]"),
    (_break("argsort", RuntimeError("radix_sort failed"), cupy), "radix_sort failed"),
    (_break("sum", ImportError("cub/cub.cuh"), cupy), "cub.cuh"),
    (_break("cholesky", RuntimeError("CUSOLVER_STATUS_NOT_INITIALIZED")), "Free some"),
    (_break("cholesky", ImportError("libcusolver.so.12")), r"libcusolver.*\[cuda13\]"),
    (lambda gpu, _: vars(gpu).update(capacity=0), "Out of memory.*Free some"),
]


@pytest.mark.parametrize(("fault", "words"), FAULTS)
def test_each_fault_gets_its_cause_and_cure(gpu, monkeypatch, fault, words):
    fault(gpu, monkeypatch)
    market = fm.Market([[2, 1], [3, 1]], [5, 8])
    with pytest.raises(fm.BackendUnavailableError, match=words):
        solve(market)
    with pytest.warns(fm.BackendFallbackWarning, match=words):
        assert fm.solve(market, backend="cupy").backend == "numpy"


def test_a_cupy_that_cannot_be_imported(gpu, monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.13:\\n  no such file')")
    monkeypatch.syspath_prepend(tmp_path)
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "cupy")
        with pytest.raises(fm.BackendUnavailableError, match=r"imported.*libcudart.so.13: no such"):
            cupy_backend.load()


def _function_lines(code):
    """The lines that run when the functions defined within `code` are called."""
    lines = set()
    if code.co_flags & inspect.CO_OPTIMIZED:
        lines = {line for *_, line in code.co_lines()} - {None, code.co_firstlineno}
    return lines.union(*(_function_lines(c) for c in code.co_consts if inspect.iscode(c)))


def test_every_line_of_the_backend_is_run(gpu, monkeypatch, tmp_path):
    path, run = cupy_backend.__file__, set()

    def trace(frame, event, argument):
        if frame.f_code.co_filename != path:
            return None
        run.add(frame.f_lineno)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        for fault, words in FAULTS:
            with monkeypatch.context() as patch:
                test_each_fault_gets_its_cause_and_cure(gpu, patch, fault, words)
            gpu.reset()
        test_a_cupy_that_cannot_be_imported(gpu, monkeypatch, tmp_path)
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "cupy", None)
            with pytest.raises(fm.BackendUnavailableError, match="not installed"):
                cupy_backend.load()
        market = fm.Market(cupy.asarray(draw("uniform", 4, 3, 2)[0]), [1, 2, 3])
        assert solve(market, history=True).success.all()
        backend = cupy_backend.load()
        backend.describe(), backend.synchronize(), backend.empty_pool()
    finally:
        sys.settrace(before)
    expected = _function_lines(compile(inspect.getsource(cupy_backend), path, "exec"))
    assert len(expected) > 100
    assert expected - run == set()

"""What is particular to PyTorch. The solver's own tests run on it through the `lib` fixture."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from families import planted
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket import _backends
from fishermarket._backends import torch_backend
from fishermarket._batch import chunks
from fishermarket._dask.devices import CurrentGpus
from fishermarket._ipm.control import Monitor

torch = pytest.importorskip("torch")

VALUATIONS, BUDGETS, PRICES = [[2, 1], [3, 1]], [5, 8], [26 / 3, 13 / 3]


@pytest.mark.parametrize("backend", ["torch", "numpy"])
@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16", "int32", "uint8"])
def test_tensors_come_back_as_float64_tensors(backend, dtype):
    valuations = torch.tensor(VALUATIONS, dtype=getattr(torch, dtype))
    eq = fm.solve(fm.Market(valuations, BUDGETS), backend=backend)
    assert (eq.backend, eq.prices.dtype) == (backend, torch.float64)
    assert_allclose(eq.prices.numpy(), PRICES, rtol=1e-8)


def test_auto_treats_cpu_tensors_as_host_arrays():
    eq = fm.solve(fm.Market(torch.tensor([VALUATIONS] * 3), BUDGETS))
    assert eq.backend in ("numpy", "numba")
    assert eq.success.all().item() is True


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_no_gradient_is_recorded(backend):
    valuations = torch.tensor([VALUATIONS] * 2, dtype=torch.float64, requires_grad=True)
    market = fm.Market(valuations * 1, BUDGETS)
    eq = fm.solve(market, backend=backend)
    assert not eq.allocation.requires_grad
    assert not fm.verify(market, eq.prices, eq.allocation).error.requires_grad
    assert torch.is_grad_enabled()


def test_the_callers_autocast_and_inference_mode_change_nothing():
    *data, prices, _ = planted(2000, 100)
    plain = fm.solve(fm.Market(*data), backend="torch")
    with torch.autocast("cpu"), torch.inference_mode():
        eq = fm.solve(fm.Market(*data), backend="torch")
    assert eq.iterations == plain.iterations
    assert_allclose(eq.prices, prices, rtol=1e-7)


def _read_only(a):
    a.flags.writeable = False
    return a


def _in_a_record(a):
    records = np.zeros(a.shape, [("flag", "i1"), ("value", "f8")])
    records["value"] = a
    return records["value"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "disguise",
    [
        _read_only,
        _in_a_record,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.longdouble),
        lambda a: np.broadcast_to(a, (3, 2, 2))[1],
    ],
)
def test_any_numpy_array_will_do(disguise):
    valuations = disguise(np.array(VALUATIONS, float))
    eq = fm.solve(fm.Market(valuations, BUDGETS), backend="torch")
    assert (eq.backend, type(eq.prices)) == ("torch", np.ndarray)
    assert_allclose(eq.prices, PRICES, rtol=1e-8)
    assert valuations.tolist() == VALUATIONS


def test_bad_tensors_are_named():
    with pytest.raises(ValueError, match=r"valuations\[0, 1\] is -1"):
        fm.Market(torch.tensor([[1, -1]], dtype=torch.bfloat16))
    with pytest.raises(ValueError, match="sparse tensor"):
        fm.Market(torch.eye(3).to_sparse())


def test_threads_are_limited_for_the_solve_alone(monkeypatch):
    before, seen = torch.get_num_threads(), set()
    monkeypatch.setattr(Monitor, "tick", lambda _: seen.add(torch.get_num_threads()))
    fm.solve(fm.Market(torch.tensor(VALUATIONS)), backend="torch", threads=before + 1)
    assert (seen, torch.get_num_threads()) == ({before + 1}, before)


def test_host_arrays_go_to_cuda_if_there_is_one(monkeypatch):
    emptied = []
    replies = {
        "is_available": True,
        "current_device": 1,
        "get_device_name": "Mock",
        "mem_get_info": (2**29, 2**33),
        "memory_reserved": 2**30,
        "memory_allocated": 2**29,
    }
    for name, reply in replies.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, reply=reply: reply)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: emptied.append(True))
    monkeypatch.setattr(torch_backend, "_tested", torch_backend.TorchBackend)
    backend = _backends.load("torch")
    assert (backend.describe()[1], backend.on_host) == ("cuda:1 (Mock)", False)
    assert backend.free_bytes() == 2**30
    assert 2**30 / 1000 < backend.chunk_length(110) * 110 < 2**30 / 240
    assert backend.release_memory(torch.cuda.OutOfMemoryError("CUDA out of memory."))
    assert emptied == [True]
    assert _backends.load("torch", torch.ones(1)).on_host


def test_a_device_without_float64_is_served_by_the_cpu(monkeypatch):
    monkeypatch.setattr("array_api_compat.is_torch_array", lambda _: True)
    like = SimpleNamespace(is_mps=True, device=torch.device("mps"))
    assert _backends.load("torch", like).device == torch.device("cpu")


def test_members_are_picked_on_the_tensors_own_device(monkeypatch):
    """As on Apple's GPUs, the tensor is in one place and is solved in another."""
    devices, select = set(), torch.index_select
    on_cpu = _backends.load("torch", torch.ones(1))
    monkeypatch.setattr(torch_backend, "load", lambda _: on_cpu)

    def spy(a, axis, index):
        devices.add(index.device.type)
        return select(a, axis, index)

    monkeypatch.setattr(torch, "index_select", spy)
    members = chunks.members_of(
        chunks.Input(torch.ones((2, 3, 4, 5), device="meta"), 2), (2, 3), 1, 5
    )
    assert (members.shape, devices) == ((4, 4, 5), {"meta"})


def test_a_gpu_that_is_counted_but_cannot_run_gives_way(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 99)
    with pytest.warns(fm.BackendFallbackWarning, match="a test on cuda:99 failed.*Install a build"):
        eq = fm.solve(fm.Market(VALUATIONS, BUDGETS), backend="torch")
    assert eq.backend == "numpy"


def test_a_sound_device_passes_the_test_and_one_that_drops_nan_does_not(monkeypatch):
    backend = _backends.load("torch", torch.ones(1))
    backend.self_test()
    monkeypatch.setattr(backend, "at_least", lambda a, _: a.nan_to_num())
    with pytest.raises(AssertionError):
        backend.self_test()


def test_the_callers_gpu_is_carried_to_dasks_threads(monkeypatch):
    entered = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(torch.cuda, "device", lambda k: nullcontext(entered.append(k)))
    with CurrentGpus.of_caller().entered():
        assert entered == [1]


def test_the_hosts_exhaustion_is_recognised():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**58)
    assert _backends.load("torch", torch.ones(1)).release_memory(caught.value)


def test_without_torch(uninstall):
    uninstall("torch")
    with pytest.raises(fm.BackendUnavailableError, match=r"PyTorch is not installed.*\[torch\]"):
        _backends.load("torch")

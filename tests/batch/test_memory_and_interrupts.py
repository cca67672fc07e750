"""Jobs that cannot fit in memory, and Ctrl-C."""

import _thread
import itertools
import threading
import tracemalloc

import numpy as np
import pytest

import fishermarket as fm
from fishermarket._backends import memory
from fishermarket._ipm.control import Monitor


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)


def refusal(market, **options):
    """The MemoryError's message, and the most bytes that were taken before it came."""
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError) as caught:
            fm.solve(market, **options)
        return str(caught.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_batch_too_long_is_refused_with_its_size(small_machine):
    market = fm.Market(np.ones((10, 10)), np.ones((1000, 1, 10)), np.ones((1000, 10)))
    message, taken = refusal(market, backend="numpy", threads=1)
    assert "a batch of 1,000,000 problems needs about 1.1 GB" in message
    assert "0.1 GB is available" in message
    assert taken < 10**7


@pytest.mark.parametrize("utility", ["linear", "leontief"])
def test_one_market_too_large_is_refused(small_machine, utility):
    market = fm.Market(np.broadcast_to(1.0, (4000, 4000)), utility=utility)
    message, taken = refusal(market)
    assert "GB of memory" in message
    assert taken < 10**7


def test_all_pairs_are_refused_before_they_are_stored(small_machine):
    message, taken = refusal(fm.Market(np.ones((1000, 1000))), method=fm.FullNewton())
    assert "needs about 0.2 GB" in message
    assert taken < 10**8


def test_ties_need_no_room_for_all_pairs(small_machine):
    assert fm.solve(fm.Market(np.ones((1000, 1000)))).success


def test_the_real_machine_has_some_memory():
    assert 10**7 < memory.available_bytes() < 10**14


@pytest.mark.parametrize("shape", [(30_000, 10, 10), (1, 2000, 1100)], ids=str)
def test_ctrl_c_stops_the_workers(monkeypatch, shape):
    ticks, tick, monitors = itertools.count(1), Monitor.tick, []

    def press_at_the_third(monitor):
        if next(ticks) == 3:
            monitors.append(monitor)
            _thread.interrupt_main()
        # Stands for a long library call: the caller must not have to wait for it.
        if monitors:
            released.wait(30)
        tick(monitor)

    released = threading.Event()
    monkeypatch.setattr(Monitor, "tick", press_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        fm.solve(fm.random_markets(*shape), backend="numpy", threads=2)
    workers = [t for t in threading.enumerate() if t.name.startswith("fishermarket")]
    assert workers
    assert monitors[0].cancelled
    released.set()
    for worker in workers:
        worker.join()
    assert next(ticks) <= 6

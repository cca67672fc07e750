"""Solve one job in a process of its own, and print its time and memory as JSON.

Usage: python footprint.py KIND SIZE BACKEND [SECONDS until Ctrl-C]
"""

import json
import os
import resource
import signal
import sys
import threading
import time

import numpy as np
import psutil
import scipy.sparse as sp

import fishermarket as fm


def sparse(buyers, goods=4000, each=80):
    rng, gap = np.random.default_rng(0), goods // each
    columns = rng.integers(0, gap, (buyers, each), np.int32) + np.arange(0, goods, gap, np.int32)
    starts = each * np.arange(buyers + 1, dtype=np.int32)
    return sp.csr_array((rng.random(buyers * each), columns.ravel(), starts), (buyers, goods))


VALUATIONS = {
    "batch": lambda size: np.random.default_rng(0).random((size, 10, 10)),
    "buyers": lambda size: np.random.default_rng(0).random((size, 50)),
    "ties": lambda size: np.random.default_rng(0).integers(0, 3, (size, size)).astype(float),
    "sparse": sparse,
}


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024 if psutil.LINUX else 1)


def measure(market, backend):
    before, times = psutil.Process().memory_info().rss, []
    eq = fm.solve(market, backend=backend)
    figures = {"peak": peak_bytes(), "added": peak_bytes() - before, "error": np.max(eq.error)}
    figures["output"] = sum(getattr(a, "nbytes", 0) for a in vars(eq).values())
    while len(times) < 5 or sum(times) < 10:
        del eq
        start = time.perf_counter()
        eq = fm.solve(market, backend=backend)
        times.append(time.perf_counter() - start)
    # A short job gets more runs than a long one, so its best time would flatter it.
    return {**figures, "seconds": np.median(times)}


def interrupt(market, backend, delay):
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        fm.solve(market, backend=backend)
    except KeyboardInterrupt:
        return {"wait": time.perf_counter() - start - delay}
    raise SystemExit("the solve ended before Ctrl-C")


if __name__ == "__main__":
    kind, size, backend, *delay = sys.argv[1:]
    fm.solve(fm.Market(VALUATIONS[kind](16 if kind == "batch" else 700)), backend=backend)
    job = fm.Market(VALUATIONS[kind](int(size))), backend
    print(json.dumps(interrupt(*job, float(*delay)) if delay else measure(*job)))

"""The peak memory of ``fishermarket simulate``, in a process of its own."""

import json
import subprocess
import sys

import pytest

pytest.importorskip("resource")

#: A child starts with its parent's peak on record, so a small process in between starts it.
MEASURED = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "fishermarket", *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def simulate(markets, backend):
    """The command's JSON, and its peak resident memory in bytes."""
    options = f"simulate --markets {markets} --buyers 10 --goods 10 --backend {backend} --json"
    output = subprocess.check_output([sys.executable, "-c", MEASURED, *options.split()], text=True)
    document, peak = output.strip().rsplit("\n", 1)
    return json.loads(document), int(peak)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_two_million_markets(benchmark, report, backend):
    content, peak = benchmark.pedantic(simulate, (2_000_000, backend))
    benchmark.extra_info["peak bytes"] = peak
    details = "{markets_per_second:,.0f} per second on {backend}".format(**content)
    work = f"simulate, 2 million 10×10, --backend {backend}"
    report(work, f"{peak / 1e6:,.0f} MB", "under 1,000 MB", details)
    assert content["solved"] == 2_000_000
    assert peak < 1e9

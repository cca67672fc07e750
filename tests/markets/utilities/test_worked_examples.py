"""The scripts in examples/ run, and show what they say that they show."""

import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose


def run(name):
    return runpy.run_path(str(Path(__file__).parents[3] / "examples" / f"{name}.py"))


def test_no_heir_envies_another(capsys):
    example = run("estate")
    shares, market = np.array(example["proof"].allocation), example["market"]
    worth = market.valuations @ shares.T / market.budgets
    assert (worth.diagonal() == worth.max(axis=1)).all()
    assert ((shares > 0).sum(axis=0) > 1).sum() <= 2
    assert "The son gets" in capsys.readouterr().out


def test_the_highest_paced_bid_sets_each_price():
    example = run("ad_pacing")
    eq = example["eq"]
    assert_allclose((eq.pacing[:, None] * example["value_per_thousand"]).max(axis=0), eq.prices)
    assert ((eq.pacing < 1) == (eq.unspent == 0)).all()


def test_only_the_cluster_s_disk_is_free():
    assert (run("cluster")["eq"].prices > 0).tolist() == [True, True, False]

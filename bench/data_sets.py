"""Public data sets as markets. They are not part of this project: see docs/performance.md."""

import os
import re
from pathlib import Path

import numpy as np

import fishermarket as fm


def folder():
    """The folder named by FISHERMARKET_DATA, or None."""
    name = os.environ.get("FISHERMARKET_DATA")
    return Path(name) if name else None


def household(where):
    return fm.Market(np.loadtxt(where / "household.csv", delimiter=",", skiprows=1))


def jester(where):
    """Ratings from −10 to 10, shifted to start at 0; an unrated joke is worth nothing."""
    return fm.Market(np.nan_to_num(np.loadtxt(where / "jester5k.csv", delimiter=",") + 10))


def conference_bids(where):
    """Yes is worth 3, maybe 2 and no 1; a paper in no category is a conflict of interest."""
    text = (where / "conference_bids.cat").read_text()
    papers = int(re.search(r"NUMBER ALTERNATIVES: (\d+)", text)[1])
    rows = []
    for count, ballot in re.findall(r"^(\d+): (.*)$", text, re.MULTILINE):
        row = np.zeros(papers)
        for worth, group in zip((3, 2, 1), re.findall(r"\{.*?\}|\d+", ballot), strict=True):
            row[[int(paper) - 1 for paper in re.findall(r"\d+", group)]] = worth
        rows += [row] * int(count)
    return fm.Market(np.array(rows))


DATA_SETS = {"household": household, "Jester": jester, "conference bids": conference_bids}

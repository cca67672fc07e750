"""``fishermarket paper``: the paper's experiments, with its figures beside ours."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from fishermarket._cli.rerun import figures, tables
from fishermarket._cli.rerun.problems import TOL
from fishermarket._io.terminal import lay_out
from fishermarket._io.views import Listing


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="rerun the experiments of the full-Newton paper",
        description="Rerun Problems 1 to 3 and Table 1 of Fu, Chi, Guo and Wen (2024), "
        "and draw their two figures.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path(),
        help="the folder for paper-gap.png and paper-delta.png (default: the current one)",
    )


def run(args: argparse.Namespace) -> int:
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must name a folder, and {args.out} is a file")
    print(f"Fu, Chi, Guo and Wen (2024), section 4, at tol={TOL:g}.")
    print("The three directions use the paper's start. The default method uses none, and no theta.")
    print(f"'> {tables.MAX_ITER}' did not converge; 'fails at' left the positive orthant.")
    for title, (headings, *rows) in tables.tables():
        listing = Listing(headings, rows, ("", "size", "method"))
        print("", title, "", *lay_out(listing), sep="\n", flush=True)
    try:
        paths = figures.draw(args.out)
    except ImportError as error:
        warnings.warn(str(error), stacklevel=1)
    else:
        print("", *(f"Wrote {path}" for path in paths), sep="\n")
    return 0

"""``fishermarket simulate``: any number of random markets in, their statistics out."""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from fishermarket._backends.memory import require_memory
from fishermarket._batch.options import Options, whole_number
from fishermarket._cli.simulation import Moments, Simulation, Tally
from fishermarket._extras import require
from fishermarket._status import ADVICE, Status, warn


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="solve many random markets and summarise them",
        description="Stream the linear markets of fishermarket.random_markets through the solver, "
        "in constant memory.",
        epilog="Exit code: 0 all solved, 1 some not solved, 2 bad input.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--markets", type=_count, required=True, metavar="N", help="how many, such as 5000 or 2e6")
    add("--buyers", type=int, required=True, metavar="n", help="in each market")
    add("--goods", type=int, required=True, metavar="m", help="in each market")
    add("--seed", type=int, default=0, help="the same seed gives the same markets (default: 0)")
    add("--backend", default="auto", help="auto (the default), numpy, numba, cupy or torch")
    add("--tol", type=float, default=1e-8, help="the largest error allowed (default: 1e-8)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, not in this process")
    add("--json", action="store_true", help="print one JSON object in place of the table")


def _count(text: str) -> int:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value.is_integer() or value > 2**53:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number below 9e15")
    return int(value)


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    for name, least in (("markets", 1), ("buyers", 1), ("goods", 1), ("seed", 0)):
        whole_number(getattr(args, name), f"--{name}", least)
    Options(backend=args.backend, tol=args.tol)
    if args.scheduler is None:
        require_memory(8 * args.buyers * args.goods, "one market", "ask for a smaller one")
    plan = Simulation(args.markets, args.buyers, args.goods, args.seed, args.backend, args.tol)
    with (
        _connection(args.scheduler) as client,
        tqdm(total=plan.markets, unit=" markets", unit_scale=True, disable=None) as bar,
    ):
        begun = time.perf_counter()
        tally = plan.run(client, bar.update)
        seconds = time.perf_counter() - begun
    for message, category in sorted(tally.warnings, key=str):
        warn(message, category)
    content = _document(plan, tally, seconds)
    print(json.dumps(content, indent=2) if args.json else "\n".join(_lines(content)))
    return 0 if content["solved"] == plan.markets else 1


@contextmanager
def _connection(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not address.strip():
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    distributed = require("distributed", "dask", "--scheduler")
    with distributed.Client(address, set_as_default=False) as client:
        if not client.nthreads():
            print("fishermarket: waiting for the cluster's first worker", file=sys.stderr)
        try:
            yield client
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(f"the cluster gave up the run: {error}") from error


def _document(plan: Simulation, tally: Tally, seconds: float) -> dict[str, Any]:
    return {
        "format_version": 1,
        **asdict(plan),
        "backend": "+".join(sorted(tally.backends)),
        "seconds": seconds,
        "markets_per_second": plan.markets / seconds,
        "solved": tally.statuses[Status.SOLVED],
        "unsolved": {status.name: n for status, n in sorted(tally.statuses.items()) if status},
        "first_unsolved": tally.first_unsolved,
        "statistics": {name: _summary(m) for name, m in tally.moments.items() if m.size},
    }


def _summary(moments: Moments) -> dict[str, float]:
    deviation = math.sqrt(moments.squares / moments.size)
    return {"mean": moments.mean, "std": deviation, "min": moments.least, "max": moments.most}


def _lines(content: dict[str, Any]) -> Iterator[str]:
    yield (
        "Solved {solved:,} of {markets:,} random {buyers}x{goods} markets (seed {seed}) "
        "in {seconds:,.1f} s: {markets_per_second:,.0f} per second on {backend}"
    ).format(**content)
    yield f"Failures: {content['markets'] - content['solved']:,}"
    for name, count in content["unsolved"].items():
        yield f"  {count:,} {name}: {ADVICE[Status[name]]}"
    if content["first_unsolved"]:
        yield f"  the first, counting from 0: {', '.join(map(str, content['first_unsolved']))}"
    if content["statistics"]:
        yield "\n" + " " * 10 + "".join(f"{word:>13}" for word in ("mean", "std", "min", "max"))
    for name, summary in content["statistics"].items():
        yield f"{name:<10}" + "".join(f"{value:13.6g}" for value in summary.values())

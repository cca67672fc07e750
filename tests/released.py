"""What a release promises: its public surface, and small files that its users could have stored.

To record a release, run this file with that release on the path, and name a new folder:

    PYTHONPATH=release/src python tests/released.py tests/promises/format-2
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.io import savemat

import fishermarket as fm
from fishermarket import _cli

ESTATE = "name,house,car,budget\nAnn,2,1,5\nBob,3,1,8\n"


def objects():
    """One of each kind of public object."""
    market = fm.Market([[2, 1], [3, 1]], [5, 8], buyers=["Ann", "Bob"], goods=["house", "car"])
    sparse = fm.Market(sp.csr_array([[2.0, 1], [3, 0]]), utility="quasilinear")
    problem, eq = fm.WLCP([[1, 1]], [6], [1, 2]), fm.solve(market, history=True)
    return {
        "market": market,
        "equilibrium": eq,
        "history": eq.history,
        "sparse market": sparse,
        "sparse equilibrium": fm.solve(sparse),
        "batch": fm.solve(fm.random_markets(3, 2, 2)),
        "problem": problem,
        "solution": fm.solve(problem),
        "method": fm.FullNewton(0.2, "classical"),
        "verification": fm.verify(market, eq.prices, eq.allocation),
        "certificate": fm.certify(market, eq),
        "bundle": fm.certify(market, eq).allocation[0],
        "status": fm.Status.INFEASIBLE,
        "complaints": [
            fm.SolveWarning("a"),
            fm.BackendFallbackWarning("b"),
            fm.BackendUnavailableError("c"),
            fm.CertificationError("d"),
        ],
    }


def signatures():
    """Each public callable's parameters, as [name, kind, default], and each class's attributes."""
    public = {name: getattr(fm, name) for name in fm.__all__}
    made = objects()
    for key in ("history", "verification", "certificate", "bundle"):
        public[type(made[key]).__name__] = type(made[key])
    calls, attributes = {}, {}
    for name, value in public.items():
        members = {name: value}
        if inspect.isclass(value):
            own = [k for k in value.__mro__ if k.__module__.startswith("fishermarket")]
            names = {n for kind in own for n in vars(kind) if not n.startswith("_")}
            if dataclasses.is_dataclass(value):
                names |= {f.name for f in dataclasses.fields(value) if not f.name.startswith("_")}
            attributes[name] = sorted(names)
            members = {f"{name}.{n}": getattr(value, n, None) for n in sorted(names)}
            members[name] = value.__init__
        for key, member in members.items():
            if inspect.isfunction(member):
                parameters = inspect.signature(member).parameters.values()
                calls[key] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return calls, attributes


def flags():
    commands = _cli._parser()._subparsers._group_actions[0].choices
    return {name: sorted(parser._option_string_actions) for name, parser in commands.items()}


def inputs(folder):
    """Write a file of each kind that gives its own kind of result, and return their arguments."""
    (folder / "estate.csv").write_text(ESTATE)
    np.savez(folder / "batch.npz", valuations=[[[2, 1], [3, 1]], [[1, -1], [1, 1]]])
    np.savez(folder / "general.npz", A=[[1, 1]], b=[6], w=[1, 2])
    np.savez(folder / "infeasible.npz", A=[[1, 1]], b=[-1], w=[1, 2])
    savemat(folder / "sparse.mat", {"valuations": sp.csc_array([[2.0, 1], [3, 0]])})
    return {
        "estate": [folder / "estate.csv", "--fractions"],
        "pacing": [folder / "estate.csv", "--utility", "quasilinear"],
        "sparse": [folder / "sparse.mat", "--fractions"],
        **{name: [folder / f"{name}.npz"] for name in ("batch", "general", "infeasible")},
    }


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        _cli.main([*map(str, arguments), "--json"])
    return json.loads(out.getvalue())


def keys(content, prefix=""):
    """The dotted path of every key in nested dicts."""
    nested = [keys(v, f"{prefix}{k}.") for k, v in content.items() if isinstance(v, dict)]
    return sorted([prefix + key for key in content] + [key for part in nested for key in part])


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        found = {k: keys(printed("solve", *given)) for k, given in inputs(Path(folder)).items()}
    simulation = printed("simulate", "--markets", 10, "--buyers", 2, "--goods", 2)
    return found | {"simulate": keys(simulation)}


def record(target):
    target.mkdir(exist_ok=True)
    calls, attributes = signatures()
    surface = {"calls": calls, "attributes": attributes, "flags": flags(), "keys": json_keys()}
    surface["names"] = {"all": fm.__all__, "statuses": [f"{s.name}={s.value}" for s in fm.Status]}
    parts = (
        f' "{title}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in part.items())
        + "\n }"
        for title, part in surface.items()
    )
    (target / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
    (target / "objects.pickle").write_bytes(pickle.dumps(objects()))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, given in inputs(Path()).items():
            for suffix in (".json", ".npz"):
                printed("solve", *given, "--out", target / f"{name}{suffix}")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())

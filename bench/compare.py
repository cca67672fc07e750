"""Every solver on every family of markets, as one table and one picture in build/bench."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import data_sets
import peers
from families import FAMILIES, draw

import fishermarket as fm

PEERS = {
    "Moreau": peers.Moreau,
    "ECOS": peers.ECOS,
    "Clarabel": peers.Clarabel,
    "SCS": peers.SCS,
    "CVXPY": peers.CVXPY,
    "Proportional response": peers.proportional_response,
}
BACKENDS = ("numba", "numpy")
FOLDER = Path("build/bench")


def markets():
    for family in FAMILIES:
        yield family, fm.Market(*draw(family, 200, 30, 20))
    yield "one 10×10", fm.Market(draw("uniform", 1, 10, 10)[0][0])
    if (folder := data_sets.folder()) is not None:
        for name, load in data_sets.DATA_SETS.items():
            market = load(folder)
            yield "{}, {:,}×{:,}".format(name, *market.valuations.shape), market


def timings(market, pool):
    for backend in BACKENDS:

        def run(backend=backend):
            eq = fm.solve(market, backend=backend, fallback=False)
            return eq.prices, eq.allocation

        run()
        yield f"fishermarket, {backend}", peers.measure(backend, run, market)
    for name, peer in PEERS.items():
        # A trial on a large market takes many seconds, so the search covers the likely range.
        short = market.valuations.shape[-2] > 1000 and peer not in peers.FIRST_ORDER
        tolerances = peers.TOLERANCES[2:6] if short else peers.TOLERANCES
        shared = None if name == "Moreau" else pool
        yield name, peers.tuned(peer, market, tolerances, shared, sample_size=20)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{float(f'{seconds * scale:.2g}'):g} {unit}"


def table(rows):
    def cell(timing):
        return f"{duration(timing.seconds)}<br>{timing.error:.0e}<br>{timing.solved:.0%}"

    names = list(next(iter(rows.values())))
    lines = [["Markets", *names], ["---"] * (len(names) + 1)]
    lines += [[work, *map(cell, row.values())] for work, row in rows.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def picture(rows):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, names = figure.subplots(), list(next(iter(rows.values())))
    for k, (name, marker) in enumerate(zip(names, "oos^vDP<", strict=True)):
        colour = ("black", "dimgrey")[k] if k < 2 else f"C{k - 2}"
        axes.plot([], [], marker, color=colour, label=name)
        for line, row in enumerate(rows.values()):
            face = colour if row[name].error <= 1e-8 else "none"
            place = row[name].seconds, line + 0.07 * (k - 3.5)
            axes.plot(*place, marker, color=colour, markerfacecolor=face, markersize=7)
    for line in range(0, len(rows), 2):
        axes.axhspan(line - 0.5, line + 0.5, color="0.94", zorder=0)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows) - 0.5, -0.5))
    axes.set_title("Time to solve. A hollow mark missed a median error of 1e-8.")
    axes.grid(axis="x", color="0.85")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def main():
    rows = {}
    FOLDER.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(peers.cores(), multiprocessing.get_context("spawn")) as pool:
        for work, market in markets():
            rows[work] = {}
            for name, timing in timings(market, pool):
                rows[work][name] = timing
                print(f"{work}: {timing}", file=sys.stderr)
            (FOLDER / "comparison.md").write_text(table(rows), encoding="utf-8")
            picture(rows).savefig(FOLDER / "comparison.png", dpi=110)
    print(table(rows))


if __name__ == "__main__":
    main()

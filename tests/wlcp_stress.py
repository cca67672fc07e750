"""Planted general problems with the traits of other people's, and a judge that uses no solver code.

The data are small integers and powers of two, so that the planted answer is the exact one.
"""

import warnings
from collections import Counter

import numpy as np
import scipy.sparse as sp

import fishermarket as fm

TRAITS = (
    "free variables",
    "far-off x",
    "far-off y",
    "long ray",
    "loose limit",
    "tiny entries",
    "dependent rows",
    "odd units",
)
#: By how much a SOLVED answer may differ from the planted objective, and from a weighted x.
OBJECTIVE, WEIGHTED = 1e-6, 1e-4


def plant(rng, m, n, traits):
    """A, b, w, c and an optimal x, for m ≥ 4 and n ≥ m + 6."""
    A = rng.integers(-9, 10, (m, n)) * (rng.random((m, n)) < rng.choice([1, 0.6, 4 / m])) * 1.0
    x, s = rng.integers(1, 33, (2, n)) / 8
    y = rng.integers(-16, 17, m) / 8
    # 0: weighted, 1: only x is positive, 2: only s. Then x and s cannot both vanish anywhere.
    kind = rng.choice(3, n, p=[(1, 0, 0), (0.5, 0.1, 0.4), (0, 0.4, 0.6)][rng.integers(3)])
    if "far-off x" in traits:
        kind[0], x[0] = 1, x[0] + 2.0 ** rng.integers(10, 28)
        # Where it has no price, the objective stays small beside it.
        if rng.random() < 0.5:
            y[0] = 1
            A[0, 0] = -y[1:] @ A[1:, 0] * 8
            A[1:, 0] *= 8
    if "free variables" in traits:
        # The opposite column may be scaled, repeated, or shared between two columns.
        kind[:2], disguise = 1, rng.integers(4)
        A[:, 1] = -A[:, 0] * (1, 3, 1, 1)[disguise]
        if disguise == 2:
            A[:, 2], kind[2] = 5 * A[:, 1], 1
        if disguise == 3:
            A[:, 1], kind[2] = A[:, 1] - A[:, 2], 1
    if "long ray" in traits:
        # Two columns cancel, so that x can be far larger than b suggests.
        A[:, 4], kind[3:5] = -A[:, 3], 0
        far = 2.0 ** rng.integers(8, 24)
        x[3:5], s[3:5] = x[3:5] + far, s[3:5] / far
    if "loose limit" in traits:
        A[:, 5], y[1] = 0, 0
        A[1, 5], kind[5], x[5] = 1, 1, 2.0 ** rng.integers(20, 40)
    if "far-off y" in traits:
        y[2] += 2.0 ** rng.integers(8, 20)
    if "dependent rows" in traits:
        A[-1], y[-1] = A[2] - 2 * A[0], 0
    x, s = x * (kind < 2), s * (kind != 1)
    b, w, c = A @ x, x * s, s - y @ A
    if "tiny entries" in traits:
        # None changes a sum, or lies in a row or column where it could matter, however far x goes.
        harmless = (abs(A) @ x > 0)[:, None] & (s > 0.1) & A.any(axis=0)
        for a, allowed in ((A, harmless), (b, b.any()), (c, c.any())):
            sizes = 10 ** -rng.uniform(17, rng.choice([25, 300]), a.shape)
            a += allowed * rng.choice([-1, 0, 1], a.shape) * sizes
    if "odd units" in traits:
        rows, columns, money = (2.0 ** rng.integers(-10, 11, size) for size in (m, n, 1))
        A, b, w, c, x = (
            rows[:, None] * A * columns,
            rows * b,
            money * w,
            money * columns * c,
            x / columns,
        )
    order = rng.permutation(n)
    return A[:, order], b, w[order], c[order], x[order]


def misses(w, c, planted, x):
    """The errors in the objective and in the weighted x, over what each is allowed."""
    weighted = w > 0
    with np.errstate(all="ignore"):
        ratios = x[weighted] / planted[weighted]
        lost = c @ (x - planted) - w[weighted] @ np.log(ratios)
    size = abs(c @ planted) + w.sum()
    size = size if size > 1e-12 else 1.0
    return abs(lost) / size / OBJECTIVE, np.max(abs(ratios - 1), initial=0) / WEIGHTED


def rounds(seeds, count, sparse, shapes=((4, 10), (6, 16), (12, 30))):
    """For each seed, `count` problems: their traits, their data, and the status and x found."""
    for seed in seeds:
        rng = np.random.default_rng([seed, sparse])
        m, n = shapes[seed % len(shapes)]
        traits = [tuple(rng.choice(TRAITS, rng.integers(1, 4), False)) for _ in range(count)]
        members = [plant(rng, m, n, chosen) for chosen in traits]
        with warnings.catch_warnings(action="ignore", category=fm.SolveWarning):
            if sparse:
                found = [fm.solve(fm.WLCP(sp.csr_array(A), *rest)) for A, *rest, _ in members]
                answers = [(sol.status, sol.x) for sol in found]
            else:
                sol = fm.solve(fm.WLCP(*map(np.array, list(zip(*members, strict=True))[:4])))
                answers = list(zip(sol.status, sol.x, strict=True))
        yield from zip(traits, members, answers, strict=True)


def verdict(member, status, x):
    if status == fm.Status.SOLVED:
        return "right" if max(misses(*member[2:], x)) <= 1 else "wrong"
    return "unsolved" if status >= fm.Status.ITERATION_LIMIT else "denied"


def tally(*arguments, **keywords):
    """How many `rounds` gets right, gets wrong, leaves unsolved, and denies to have a solution."""
    return Counter(verdict(member, *answer) for _, member, answer in rounds(*arguments, **keywords))

"""Seeded families of general problems whose status is known, and checks that use no solver code."""

import numpy as np
from scipy.optimize import linprog

import fishermarket as fm

SOLVABLE = (
    "positive weights",
    "some zero weights",
    "weights over 1e8",
    "linear program",
    "degenerate",
    "sparse pattern",
    "dependent rows",
    "zero columns",
    "b = 0",
    "c = 0",
    "forced zeros",
    "free variables",
    "all data zero but A",
    "solution over 1e6",
)
INFEASIBLE = ("no x", "inconsistent rows", "zero row", "forced weighted zero", "no x and no s")
UNBOUNDED = ("falling cost", "level ray", "level ray, c = 0", "weighted zero column")
FAMILIES = SOLVABLE + INFEASIBLE + UNBOUNDED


def expected(family):
    if family in SOLVABLE:
        return fm.Status.SOLVED
    return fm.Status.INFEASIBLE if family in INFEASIBLE else fm.Status.UNBOUNDED


def draw(family, count, m, n, seed=0, spread=0):
    """Return (A, b, w, c) and the planted (x, y, s) for `count` problems, with m ≥ 2 and n ≥ 3.

    The entries are small integers, so that what is meant to be zero or dependent is exactly so.
    Rows, columns and money are then rescaled by powers of two, up to `10**spread` apart.
    """
    rng = np.random.default_rng([seed, FAMILIES.index(family), m, n])
    members = [_rescaled(rng, spread, *_member(rng, family, m, n)) for _ in range(count)]
    arrays = [np.array(part, float) for part in zip(*members, strict=True)]
    return arrays[:4], arrays[4:]


def _member(rng, family, m, n):
    A = rng.integers(-9, 10, (m, n)).astype(float)
    x, s = rng.integers(1, 33, (2, n)) / 8
    y = rng.integers(-16, 17, m) / 8
    # 0: weighted, 1: only x is positive, 2: only s, 3: neither.
    kind = rng.integers(0, 3, n)
    some = rng.permutation(n)[: max(2, n // 4)]
    if family in ("positive weights", "weights over 1e8"):
        kind[:] = 0
    elif family == "linear program":
        kind = np.where(rng.permutation(n) < m, 1, 2)
    elif family == "degenerate":
        kind = rng.choice(4, n, p=[0.05, 0.15, 0.5, 0.3])
    elif family == "sparse pattern":
        A *= rng.random((m, n)) < 2.5 / m
    elif family in ("dependent rows", "inconsistent rows"):
        A[m // 2 :] = rng.integers(-1, 2, (m - m // 2, m // 2)) @ A[: m // 2]
        A[-1] = A[0]
    elif family in ("zero columns", "weighted zero column"):
        A[:, some] = 0
    elif family == "zero row":
        A[0] = 0
    elif family in ("forced zeros", "forced weighted zero", "no x", "no x and no s"):
        # The rows add up to a vector that is positive on `some` and zero elsewhere.
        kind[some] = 2
        A[0] = np.isin(np.arange(n), some) * rng.integers(1, 5, n) - A[1:].sum(axis=0)
    elif family == "free variables":
        A[:, 1], kind[:2] = -A[:, 0], 1
    elif family == "all data zero but A":
        kind[:], y = 3, 0 * y
    if family == "weights over 1e8":
        s = s * 2.0 ** rng.integers(-13, 14, n)
    if family == "solution over 1e6":
        x, s = (x, s) * 2.0 ** rng.integers(-10, 11, (2, n))
    x, s = x * (kind < 2), s * (kind % 2 == 0)
    if family == "b = 0":
        x[0] = 1
        A[:, 0] = -A[:, 1:] @ x[1:]
    if family in ("c = 0", "level ray, c = 0"):
        y[0] = 1
        A[0] = s - y[1:] @ A[1:]
    w = x * s
    if family in ("falling cost", "level ray", "level ray, c = 0"):
        # The columns in `some` add up to zero, and so do their slacks.
        x[some], s[some], w[some] = 1, 0, 0
        if family == "level ray, c = 0":
            A[0] = s - y[1:] @ A[1:]
        A[:, some[0]] = -A[:, some[1:]].sum(axis=1)
    if family == "no x and no s":
        free = np.setdiff1d(np.arange(n), some)[0]
        A[:, free] = 0
    b, c = A @ x, s - y @ A
    if family in ("no x", "inconsistent rows", "zero row", "no x and no s"):
        b[0] -= 1
    if family == "no x and no s":
        c[free] = -1
    elif family == "falling cost":
        c[some[0]] -= 1
    elif family in ("forced weighted zero", "level ray", "level ray, c = 0"):
        w[some[0]] = 1
    elif family == "weighted zero column":
        w[some[0]], c[some[0]] = 1, 0
    return A, b, w, c, x, y, s


def _rescaled(rng, spread, A, b, w, c, x, y, s):
    rows, columns, money = (
        2.0 ** np.round(rng.uniform(-0.5, 0.5, size) * spread * np.log2(10))
        for size in (len(b), len(w), 1)
    )
    data = rows[:, None] * A * columns, rows * b, money * w, money * columns * c
    return *data, x / columns, money * y / rows, money * columns * s


def error(A, b, w, c, x, y, s):
    """One problem's error, with each residual beside its own terms. The solver's is no smaller."""
    if not (x >= 0).all() or not (s >= 0).all():
        return np.inf

    def relative(residual, terms, lasting):
        return np.max(abs(residual) / np.where(lasting, terms, terms.max() + (not lasting.any())))

    weighted = w > 0
    return max(
        relative(A @ x - b, abs(b) + abs(A) @ x, b != 0),
        relative(c + A.T @ y - s, abs(c) + abs(A).T @ abs(y) + s, weighted | (c != 0)),
        np.max(abs(x * s - w)[weighted] / w[weighted], initial=0),
        (x * s)[~weighted].sum() / (abs(c) @ x + (w.sum() or 1)),
    )


def proves(status, certificate, A, b, w, c, slack=1e-10):
    """Whether `certificate` shows that one problem has this status."""
    m, n = A.shape
    if status == fm.Status.INFEASIBLE:
        y = certificate[:m]
        z = np.append(A.T @ y, -b @ y)
        allowed = slack * np.append(abs(A).T @ abs(y), abs(b) @ abs(y))
        return (z >= -allowed).all() and (z > allowed)[np.append(w > 0, True)].any()
    d = certificate[:n]
    allowed = slack * (abs(c) @ d)
    along = (d >= 0).all() and (abs(A @ d) <= slack * (abs(A) @ d)).all() and c @ d <= allowed
    return along and (c @ d < -allowed or (d[w > 0] > 0).any())


def problem_on(lib, *data):
    """The problem with this A, b, w and perhaps c, in the arrays of the `lib` fixture."""
    return fm.WLCP(*map(lib.array, data))


def holds(sol, data, k=...):
    """Whether the result, or its member `k`, has the small error or the proof that it claims."""
    status, data = np.asarray(sol.status)[k], [np.asarray(a)[k] for a in data]
    if status == fm.Status.SOLVED:
        return error(*data, sol.x[k], sol.y[k], sol.s[k]) <= 1e-8
    return proves(status, sol.certificate[k], *data)


def status_by_linprog(A, b, w, c):
    """A solution exists if a feasible x, and a feasible s, are positive wherever w is."""
    (m, n), weighted = A.shape, (w > 0) * 1.0
    primal = {"A_ub": np.c_[-np.eye(n), weighted], "b_ub": np.zeros(n)}
    primal |= {"A_eq": np.c_[A, np.zeros(m)], "b_eq": b, "bounds": [(0, None)] * n + [(0, 1)]}
    dual = {"A_ub": np.c_[-A.T, weighted], "b_ub": c, "bounds": [(None, None)] * m + [(0, 1)]}
    for size, program, verdict in ((n, primal, "INFEASIBLE"), (m, dual, "UNBOUNDED")):
        margin = linprog(np.r_[np.zeros(size), -1], **program)
        if not margin.success or -margin.fun < 1e-7:
            return fm.Status[verdict]
    return fm.Status.SOLVED

"""The market's normal equations, as in `_ipm/matrices/market.py`, for one block of markets.

The two diagonal blocks are called long and short, whichever of buyers and goods they are. Z is
the block that joins them, stored with one row for each index of the short side.
"""

from fishermarket._ipm.matrices.market import LIFT
from fishermarket._markets.linear.kernel.lanes import Buffer, compiled, every, larger, sqrt


@compiled
def factor(rows: int, length: int, Z: Buffer, long: Buffer, short: Buffer, L: Buffer) -> None:
    """Eliminate the long side and factor what is left into L, whose diagonal is kept inverted.

    `long` becomes its inverse root, and Z is scaled by it. Z and L have room for one more row.
    """
    for a in range(length):
        long[a] = 1.0 / sqrt(long[a])
    for b in range(rows):
        for a in range(length):
            Z[b * length + a] *= long[a]
    stride = rows + 1
    # Two rows by two at a time: four independent sums for four loads.
    for b in range(0, rows, 2):
        for c in range(0, b + 1, 2):
            s00 = s01 = s10 = s11 = every(0.0)
            for a in range(length):
                b0, b1 = Z[b * length + a], Z[(b + 1) * length + a]
                c0, c1 = Z[c * length + a], Z[(c + 1) * length + a]
                s00 -= b0 * c0
                s01 -= b0 * c1
                s10 -= b1 * c0
                s11 -= b1 * c1
            L[b * stride + c], L[b * stride + c + 1] = s00, s01
            L[(b + 1) * stride + c], L[(b + 1) * stride + c + 1] = s10, s11
    for c in range(rows):
        pivot = L[c * stride + c] + LIFT * short[c]
        for k in range(c):
            pivot -= L[c * stride + k] * L[c * stride + k]
        inverse = 1.0 / sqrt(larger(1e-16 * short[c], pivot))
        L[c * stride + c] = inverse
        for b in range(c + 1, rows):
            entry = L[b * stride + c]
            for k in range(c):
                entry -= L[b * stride + k] * L[c * stride + k]
            L[b * stride + c] = entry * inverse


@compiled
def solve(
    rows: int, length: int, Z: Buffer, long: Buffer, L: Buffer, first: Buffer, second: Buffer
) -> None:
    """Replace the right-hand sides of the long (`first`) and short sides by the solution."""
    stride = rows + 1
    for a in range(length):
        first[a] *= long[a]
    for b in range(rows):
        entry = second[b]
        for a in range(length):
            entry -= Z[b * length + a] * first[a]
        for k in range(b):
            entry -= L[b * stride + k] * second[k]
        second[b] = entry * L[b * stride + b]
    for b in range(rows - 1, -1, -1):
        entry = second[b] * L[b * stride + b]
        second[b] = entry
        for k in range(b):
            second[k] -= L[b * stride + k] * entry
        for a in range(length):
            first[a] -= Z[b * length + a] * entry
    for a in range(length):
        first[a] *= long[a]

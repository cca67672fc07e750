"""The working memory for one block of markets, named as in `scaled.py`."""

from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._markets.linear.kernel.lanes import WIDTH, Buffer, buffer_at, compiled


class Pairs(NamedTuple):
    """An entry for buyer i and good j, at i·m + j."""

    valuations: Buffer
    v: Buffer
    x: Buffer
    s: Buffer
    per_s: Buffer
    offset: Buffer
    dx: Buffer
    ds: Buffer


class Buyers(NamedTuple):
    budgets: Buffer
    w: Buffer
    endowment: Buffer
    u: Buffer
    beta: Buffer
    du: Buffer
    dbeta: Buffer
    residual: Buffer
    diagonal: Buffer


class Goods(NamedTuple):
    supplies: Buffer
    wanted: Buffer
    p: Buffer
    dp: Buffer
    residual: Buffer
    diagonal: Buffer


class Space(NamedTuple):
    n: int
    m: int
    pairs: Pairs
    buyers: Buyers
    goods: Goods
    Z: Buffer
    L: Buffer


def allocate(n: int, m: int) -> Array:
    """Zeroed memory for `carve`, aligned for vectors."""
    order = min(n, m) + 1
    entries = 8 * n * m + 9 * n + 6 * m + order * (max(n, m) + order)
    memory = np.zeros((entries + 1) * WIDTH)
    return memory[-(memory.ctypes.data // 8) % WIDTH :]


@compiled
def carve(memory: Array, n: int, m: int) -> Space:
    size, at = n * m, 0
    pairs = Pairs(*_six(memory, at, size), *_six(memory, at + 6 * size, size)[:2])
    at += 8 * size
    buyers = Buyers(*_six(memory, at, n), *_six(memory, at + 6 * n, n)[:3])
    at += 9 * n
    goods = Goods(*_six(memory, at, m))
    at += 6 * m
    factor = at + (min(n, m) + 1) * max(n, m)
    return Space(n, m, pairs, buyers, goods, buffer_at(memory, at), buffer_at(memory, factor))


@compiled
def _six(memory: Array, at: int, size: int) -> tuple[Buffer, ...]:
    return (
        buffer_at(memory, at),
        buffer_at(memory, at + size),
        buffer_at(memory, at + 2 * size),
        buffer_at(memory, at + 3 * size),
        buffer_at(memory, at + 4 * size),
        buffer_at(memory, at + 5 * size),
    )

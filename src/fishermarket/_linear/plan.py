"""Which solvers a linear market gets, and in what order."""

from dataclasses import replace
from functools import partial

from fishermarket._arrays import Array, is_sparse
from fishermarket._linear.all_pairs import Start, solve_all_pairs
from fishermarket._linear.working_set import solve_on_working_set
from fishermarket._markets.chunk import Answer, Attempt, Chunk
from fishermarket._options import Options

#: Past this many valuations a block of markets no longer fits in cache.
_LARGEST_FOR_KERNEL = 10_000
#: Below this many valuations, dense and sparse, all pairs cost less than choosing among them.
_SMALLEST_DENSE, _SMALLEST_SPARSE = 15_000, 3_000


def suits_kernel(valuations: Array, options: Options) -> bool:
    if is_sparse(valuations) or options.method is not None or options.history:
        return False
    return bool(valuations.shape[-2] * valuations.shape[-1] <= _LARGEST_FOR_KERNEL)


def suits_working_set(valuations: Array, options: Options) -> bool:
    if options.method is not None:
        return False
    if is_sparse(valuations):
        return bool(valuations.nnz >= _SMALLEST_SPARSE)
    return bool(valuations.shape[-2] * valuations.shape[-1] >= _SMALLEST_DENSE)


def attempts(market: Chunk, options: Options, keeps_money: bool) -> list[Attempt]:
    def all_pairs(start: Start) -> Attempt:
        return partial(solve_all_pairs, start, keeps_money)

    if options.method is not None:
        return [all_pairs("even")]
    first: list[Attempt] = []
    if options.working_set:
        first = [partial(solve_on_working_set, keeps_money)]
    elif market.guess is not None:
        first = [all_pairs("warm")]
    last: list[Attempt] = []
    if options.tol < Options.tol:
        last = [partial(_at_default_tol, all_pairs("cold"))]
    return [*first, all_pairs("cold"), all_pairs("even"), *last]


def _at_default_tol(
    attempt: Attempt, market: Chunk, limit: int | Array, options: Options
) -> Answer | None:
    """A tol out of reach can spoil the last steps; it must not give a worse answer than none."""
    return attempt(market, limit, replace(options, tol=Options.tol))

"""Which solvers a linear market gets, and in what order."""

from functools import partial

from fishermarket._linear.all_pairs import Start, solve_all_pairs
from fishermarket._markets.chunk import Attempt, Chunk
from fishermarket._options import Options


def attempts(market: Chunk, options: Options, keeps_money: bool) -> list[Attempt]:
    starts: list[Start] = ["cold", "even"]
    if options.method is not None:
        starts = ["even"]
    elif market.guess is not None:
        starts.insert(0, "warm")
    return [partial(solve_all_pairs, start, keeps_money) for start in starts]

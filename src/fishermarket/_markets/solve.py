"""Planning the solve of a market: the backend, the chunks, and the labelled result."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fishermarket import _batch, _utilities
from fishermarket._arrays import as_real_array, is_sparse
from fishermarket._backends import NUMPY, home_of, select
from fishermarket._batch import COMMON_FIELDS, Fields, Input, Job
from fishermarket._linear import plan
from fishermarket._linear.all_pairs import WORKING_ARRAYS
from fishermarket._linear.compiled import solve_compiled
from fishermarket._markets.attempts import solve_chunk
from fishermarket._markets.market import Market
from fishermarket._options import Options
from fishermarket._results import Equilibrium, finish
from fishermarket._status import ADVICE, Status
from fishermarket._utilities.linear import Linear

#: Arrays of a market's size alive at the peak of the working-set path: dense, and sparse.
_WORKING_SET_ARRAYS = (2, 10)


def output_fields(market: Market) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and dtype of one member's share of each result array."""
    n, m = market.valuations.shape[-2:]
    names = ("utilities", "unspent", *_utilities.get(market.utility).extra_names)
    shapes = {"prices": (m,), "allocation": (n, m), **dict.fromkeys(names, (n,))}
    return COMMON_FIELDS | {name: (shape, "float64") for name, shape in shapes.items()}


def solve_market(market: Market, options: Options) -> Equilibrium:
    utility = _utilities.get(market.utility).create(market.rho)
    if options.exact and not utility.has_exact:
        raise ValueError(f"exact=True is for linear and quasilinear markets, not {market.utility}")
    if options.method is not None and utility.name != "linear":
        raise ValueError(f"FullNewton is for linear markets and WLCPs, not {market.utility}")
    valuations, shape = market.valuations, market.batch_shape
    n, m = valuations.shape[-2:]
    sparse = is_sparse(valuations)
    entries = valuations.nnz + n + m if sparse else n * (m + 1)
    home = NUMPY if sparse else home_of(valuations, market.budgets, market.supplies)
    count = math.prod(shape)
    kernel = utility.name == "linear" and plan.suits_kernel(valuations, options)
    backend = select(options.backend, options.fallback, home, count * entries, kernel)
    if sparse:
        backend = NUMPY
    # A GPU is better used on all the pairs of many markets than on a few pairs of each in turn.
    large = (
        isinstance(utility, Linear)
        and plan.suits_working_set(valuations, options)
        and (backend.on_host or count == 1 or backend.chunk_length(entries) == 1)
    )
    if large:
        options = replace(options, working_set=True)
    work: Callable[..., Fields] = solve_chunk
    arrays = _WORKING_SET_ARRAYS[sparse] if large else WORKING_ARRAYS
    if backend.name == "numba":
        work, arrays = solve_compiled, 2
    job = Job(
        work=partial(work, utility, options, bool(shape)),
        inputs=[
            Input(valuations, 2),
            Input(market.budgets, 1),
            Input(market.supplies, 1),
            *start_inputs(market, options),
        ],
        shape=shape,
        outputs=COMMON_FIELDS if sparse else output_fields(market),
        entries=entries,
        member_bytes=8 * arrays * entries,
        chunk_length=1 if large else None,
    )
    fields = _batch.run(job, backend, home, options)
    name = backend.name + "+numpy" * ((options.exact or large) and not backend.on_host)
    advice = ADVICE if options.method is None else options.method._advice
    if options.exact:
        cure = advice[Status.NUMERICAL_FAILURE] + ", or exact=False"
        advice = {**advice, Status.NUMERICAL_FAILURE: cure}
    return Equilibrium(
        **finish(fields, shape, advice), backend=name, buyers=market.buyers, goods=market.goods
    )


def start_inputs(market: Market, options: Options) -> list[Input]:
    start = options.start
    if start is None:
        return []
    if options.method is not None:
        raise ValueError(
            "FullNewton finds its own strictly feasible start for a market: leave start out, "
            "or give (x, y, s) for market.to_wlcp()"
        )
    if not isinstance(start, Equilibrium):
        raise ValueError(
            f"start for a market must be an earlier result, not {type(start).__name__}"
        )
    prices = as_real_array(start.prices, "start.prices")
    allocation = as_real_array(start.allocation, "start.allocation")
    size = tuple(market.valuations.shape[-2:])
    own, shape = tuple(allocation.shape[:-2]), market.batch_shape
    fits = len(own) <= len(shape) and all(
        a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits or allocation.shape[-2:] != size or prices.shape != (*own, size[1]):
        raise ValueError(
            f"start has an allocation of shape {tuple(allocation.shape)}, "
            f"which does not fit this market's {(*shape, *size)}"
        )
    if is_sparse(allocation) and not is_sparse(market.valuations):
        allocation = allocation.toarray()
    return [Input(prices, 1), Input(allocation, 2)]

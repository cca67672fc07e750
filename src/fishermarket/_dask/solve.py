"""`solve` and `verify` for problems that hold Dask arrays: the eager ones, block by block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

import fishermarket as fm
from fishermarket._arrays import Array, is_sparse
from fishermarket._backends import one_of_many
from fishermarket._batch import Input
from fishermarket._dask.blocks import aligned, field, map_blocks
from fishermarket._dask.results import LazyEquilibrium, LazySolution, Recipe
from fishermarket._markets.solve import start_inputs
from fishermarket._markets.verify import Verification
from fishermarket._options import Options
from fishermarket._status import ADVICE, held_warnings
from fishermarket._wlcp.solve import start_vectors

#: Makes a problem of its arrays, and a start of those that follow them.
Builder = Callable[..., tuple[Any, Any]]

_KEYWORDS = ("backend", "fallback", "method", "tol", "max_iter", "exact", "threads")


def solve_lazily(problem: Any, options: Options) -> Any:
    """A result whose arrays are computed when they are asked for."""
    if options.history:
        raise ValueError("history=True needs arrays in memory: solve a computed part of the batch")
    if options.progress:
        raise ValueError(
            "with Dask arrays, solve returns at once and has no progress to show: compute the "
            "result under dask.diagnostics.ProgressBar, or watch the cluster's dashboard"
        )
    kind: Any
    build: Builder
    if isinstance(problem, fm.Market):
        kind, constants = LazyEquilibrium, {"buyers": problem.buyers, "goods": problem.goods}
        build = partial(_build_market, problem.utility, problem.rho)
        inputs = [*_market_inputs(problem), *start_inputs(problem, options)]
    else:
        kind, constants = LazySolution, {}
        vectors = problem.b, problem.w, problem.c, *start_vectors(problem, options.start)
        build, inputs = _build_wlcp, [Input(vector, 1) for vector in vectors]
        if is_sparse(problem.A):
            build = partial(_build_wlcp, problem.A)
        else:
            inputs.insert(0, Input(problem.A, 2))
    keywords = {name: getattr(options, name) for name in _KEYWORDS}

    # An empty batch meets every check of the options, and shows the shape of each field.
    nobody, start = build(*(np.empty((0, *a.shape[-ndim:])) for a, ndim in inputs))
    example = fm.solve(nobody, start=start, **{**keywords, "backend": "numpy"})
    arrays = {name: a for name, a in vars(example).items() if isinstance(a, np.ndarray)}
    shape = problem.batch_shape
    if not shape:
        # One problem's certificate may be absent, and has no length until it is computed.
        arrays.pop("certificate", None)

    inputs = aligned(inputs, shape)
    count = math.prod(np.broadcast_shapes(*(a.numblocks[:-ndim] for a, ndim in inputs)))
    if options.threads is None and count > 1:
        # Dask already runs a block on each core.
        keywords["threads"] = 1
    blocks = map_blocks(partial(_solve_block, build, keywords, count), "solve", inputs, shape)
    recipe = Recipe(
        members={name: (a.shape[1:], a.dtype) for name, a in arrays.items()},
        like=_like(inputs),
        constants=constants,
        advice=ADVICE if options.method is None else options.method._advice,
        backend=options.backend,
    )
    return kind.of(blocks, recipe)


def _solve_block(
    build: Builder, keywords: dict[str, Any], count: int, *arrays: Array
) -> dict[str, Any]:
    problem, start = build(*arrays)
    with one_of_many(count), held_warnings() as held:
        result = fm.solve(problem, start=start, **keywords)
    return {**vars(result), "warnings": held}


def _market_inputs(market: fm.Market) -> list[Input]:
    return [Input(market.valuations, 2), Input(market.budgets, 1), Input(market.supplies, 1)]


def _build_market(utility: str, rho: float | None, *arrays: Array) -> tuple[fm.Market, Any]:
    start = None
    if arrays[3:]:
        blank: Any = dict.fromkeys(item.name for item in fields(fm.Equilibrium))
        start = fm.Equilibrium(**blank | {"prices": arrays[3], "allocation": arrays[4]})
    valuations, budgets, supplies = arrays[:3]
    return fm.Market(valuations, budgets, supplies, utility, rho), start


def _build_wlcp(*arrays: Array) -> tuple[fm.WLCP, Any]:
    return fm.WLCP(*arrays[:4]), arrays[4:] or None


def _like(inputs: Sequence[Input]) -> Array:
    """An empty array of the library in which the workers will hold the results."""
    metas = [a._meta for a, _ in inputs]
    return next((meta for meta in metas if not isinstance(meta, np.ndarray)), metas[0])


def verify_lazily(
    market: fm.Market, prices: Array, allocation: Array, shape: tuple
) -> Verification:
    inputs = aligned([*_market_inputs(market), Input(prices, 1), Input(allocation, 2)], shape)
    work = partial(_verify_block, market.utility, market.rho)
    blocks, like = map_blocks(work, "verify", inputs, shape), _like(inputs)
    return Verification(*(field(blocks, f.name, (), like, float) for f in fields(Verification)))


def _verify_block(utility: str, rho: float | None, *arrays: Array) -> dict[str, Any]:
    market, _ = _build_market(utility, rho, *arrays[:3])
    return vars(fm.verify(market, *arrays[3:]))

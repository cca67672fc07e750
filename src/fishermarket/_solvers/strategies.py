"""The one list of strategies.

A job gets those that accept it, in this order. Each is given the members that the earlier ones left
unsolved, and the steps that they left over. The first decides the size of the chunks.
"""

from dataclasses import replace
from functools import partial

from fishermarket._ipm.control import Control
from fishermarket._program import presolve
from fishermarket._solvers import ces, cobb_douglas, interior_point, kernels, leontief
from fishermarket._solvers.aggregation import screening
from fishermarket._solvers.column_generation import strategy as column_generation
from fishermarket._solvers.competitive.path import Pace
from fishermarket._solvers.competitive.solve import PathFollowing
from fishermarket._solvers.cpu_kernel import launch
from fishermarket._solvers.cuda_kernel import strategy as fused_kernel
from fishermarket._solvers.strategy import Solve, Strategy, Workload


def _is(*names: str) -> "partial[bool]":
    return partial(_has_utility, names)


def _has_utility(names: tuple[str, ...], job: Workload) -> bool:
    return job.utility.name in names and job.utility.rule == "nash" and job.control.method is None


def _warm(name: str, job: Workload) -> bool:
    return job.has_start and _has_utility((name,), job)


def _with_presolve(usual: Strategy, *cautious: Strategy) -> tuple[Strategy, ...]:
    """A utility's own strategies, and between them the same for data of extreme sizes.

    Those decline at once where there is nothing to presolve.
    """

    def after(step: presolve.Step, strategy: Strategy) -> Strategy:
        solve: Solve = partial(step, strategy.solve)
        return replace(strategy, name=f"{strategy.name}, presolved", solve=solve)

    budgets = presolve.with_budgets_in_proportion, presolve.with_budgets_alike
    raised = (after(step, strategy) for step in budgets for strategy in (usual, *cautious))
    return usual, *raised, after(presolve.with_subnormals_raised, usual), *cautious


def _competitive(name: str, solve: PathFollowing, most_steps: int | None) -> Strategy:
    return Strategy(
        name,
        accepts=lambda job: job.utility.rule == "competitive",
        solve=solve,
        most_steps=most_steps,
        # Its matrix is goods × goods, however few the buyers are.
        chunk_length=lambda job: job.backend.chunk_length(job.entries + job.goods**2 // 4),
        always_cold=True,
    )


_LINEAR = _is("linear", "quasilinear")

STRATEGIES = (
    # Batches of small markets. A slow member would hold up its whole block, so it is handed on.
    Strategy(
        "compiled kernel",
        accepts=lambda job: job.backend.name == "numba",
        solve=kernels.solve_on_cpu,
        most_steps=60,
        arrays=(2, 2),
        chunk_length=lambda job: launch.chunk_length(job.entries),
        validates=True,
        always_cold=True,
    ),
    Strategy(
        "fused kernel",
        accepts=fused_kernel.suits,
        solve=fused_kernel.solve,
        most_steps=40,
        arrays=(2, 2),
        always_cold=True,
    ),
    # Large markets, one at a time.
    Strategy(
        "column generation",
        accepts=column_generation.suits_gibbs,
        solve=column_generation.solve_by_gibbs,
        most_steps=300,
        restricted=True,
        arrays=(2, 10),
        chunk_length=lambda _: 1,
        uses_host=True,
    ),
    Strategy(
        "aggregation",
        accepts=screening.suits,
        solve=screening.solve,
        most_steps=125,
        restricted=True,
        arrays=(10, 10),
        chunk_length=lambda _: 1,
    ),
    Strategy(
        "column generation",
        accepts=column_generation.suits_logistic,
        solve=column_generation.solve_by_logistic,
        most_steps=250,
        restricted=True,
        arrays=(6, 12),
        chunk_length=lambda _: 1,
    ),
    # Any linear or quasilinear market, on all its pairs.
    Strategy(
        "full Newton",
        accepts=lambda job: job.control.method is not None,
        solve=interior_point.solve_cautiously,
    ),
    Strategy(
        "warm interior point",
        accepts=lambda job: job.has_start and job.is_usual and not job.limits,
        solve=interior_point.solve_warm,
        most_steps=30,
    ),
    Strategy(
        "warm interior point",
        accepts=lambda job: job.has_start and job.is_usual and bool(job.limits),
        solve=interior_point.solve_warm,
        most_steps=80,
    ),
    *_with_presolve(
        Strategy("interior point", _LINEAR, interior_point.solve_cold, most_steps=80),
        Strategy("cautious interior point", _LINEAR, interior_point.solve_cautiously),
    ),
    Strategy(
        "interior point at the default tol",
        accepts=lambda job: job.is_usual and job.control.tol < Control.tol,
        solve=interior_point.solve_to_default_tol,
        most_steps=80,
    ),
    # The competitive rule under limits.
    _competitive("path following", PathFollowing(Pace(0.3, 0.7)), 500),
    _competitive("path following", PathFollowing(Pace(0.5, 0.95), seed=1), 400),
    _competitive("path following", PathFollowing(Pace(0.3, 0.5), seed=2, thrift=0.1), 400),
    _competitive(
        "path following, with any best bundle", PathFollowing(Pace(0.3, 0.7), 3, 0.0), None
    ),
    # The other utilities.
    Strategy("warm interior point", partial(_warm, "leontief"), leontief.solve_warm, most_steps=30),
    *_with_presolve(
        Strategy("interior point", _is("leontief"), leontief.solve, most_steps=80),
        Strategy("cautious interior point", _is("leontief"), leontief.solve_cautiously),
    ),
    Strategy("warm Newton", partial(_warm, "ces"), ces.solve_warm, most_steps=20),
    *_with_presolve(Strategy("Newton homotopy", _is("ces"), ces.solve)),
    *_with_presolve(Strategy("closed form", _is("cobb-douglas"), cobb_douglas.solve)),
)


def strategies_for(job: Workload) -> list[Strategy]:
    return [strategy for strategy in STRATEGIES if strategy.accepts(job)]

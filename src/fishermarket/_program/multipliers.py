"""The buyers' multipliers, as an answer keeps them and as the program takes them."""

from fishermarket._backends.arrays import Array
from fishermarket._model.batch import MarketBatch
from fishermarket._program.constraints import with_seller
from fishermarket._program.eisenberg_gale import EisenbergGale, Multipliers
from fishermarket._verify.regret import best_multipliers


def to_answer(program: EisenbergGale, y: Multipliers) -> Array:
    """`Candidate.multipliers`. Unlike the program's, its rows are not divided by their bounds."""
    xp = program.backend.xp
    rows = zip(y.rows, program.constraints.rows, strict=True)
    per_unit = [xp.where(row.bound > 0, a / row.bound, 0.0) for a, row in rows]
    return xp.stack([y.beta, *per_unit], axis=2)[:, : -1 if program.has_seller else None, :]


def from_answer(program: EisenbergGale, prices: Array, multipliers: Array) -> Multipliers:
    """The inverse of `to_answer`."""
    backend, xp = program.backend, program.backend.xp
    beta, *per_unit = (with_seller(backend, a) for a in xp.unstack(multipliers, axis=2))
    rows = zip(per_unit, program.constraints.rows, strict=True)
    return Multipliers(
        prices, beta, tuple(xp.where(row.bound < xp.inf, a * row.bound, 0.0) for a, row in rows)
    )


def recovered(
    program: EisenbergGale, market: MarketBatch, prices: Array, allocation: Array
) -> Multipliers:
    """The multipliers of an answer that came without them: those of the least duality gap."""
    return from_answer(program, prices, best_multipliers(market, prices, allocation))

"""Linear markets through the compiled kernel, with the array path behind it."""

import numpy as np

from fishermarket._arrays import Array
from fishermarket._backends import NUMPY
from fishermarket._backends.base import take_members
from fishermarket._backends.numba_backend import NumbaBackend
from fishermarket._markets.attempts import Fields, make_exact, overwrite, solve_chunk
from fishermarket._markets.chunk import Chunk
from fishermarket._options import Options
from fishermarket._utilities import Utility

#: A slow member holds up its whole block, so after this many steps the array path takes it.
_STEPS = 40


def solve_compiled(
    utility: Utility, options: Options, batched: bool, backend: NumbaBackend, *arrays: Array
) -> Fields:
    """As `solve_chunk`. A cold start in the kernel is quicker than any warm one outside it."""
    limit = _STEPS if options.max_iter is None else min(options.max_iter, _STEPS)
    valuations, budgets, supplies = arrays = arrays[:3]
    fields = backend.solve_linear(valuations, budgets, supplies, options.tol / 2, limit)
    count = len(fields["error"])
    fields["status"] = np.zeros(count, np.int64)
    if fields["error"].max() <= options.tol and not options.exact:
        return fields
    arrays = tuple(np.broadcast_to(a, (count, *a.shape[1:])) for a in arrays)
    solved = fields["error"] <= options.tol
    if options.exact and (members := np.flatnonzero(solved)).size:
        part, answers = take_members(NUMPY, (arrays, fields), members)
        exact = make_exact(utility, Chunk(NUMPY, *part), answers, options)
        fields = overwrite(NUMPY, fields, members, exact)
    if (members := np.flatnonzero(~solved)).size:
        rest = solve_chunk(utility, options, batched, NUMPY, *take_members(NUMPY, arrays, members))
        fields = overwrite(NUMPY, fields, members, rest)
    return fields

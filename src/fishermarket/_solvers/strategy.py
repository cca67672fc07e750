"""What a strategy is, and what it is told of a job before it accepts it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from fishermarket._backends import NUMPY
from fishermarket._backends.arrays import Array, is_sparse
from fishermarket._backends.base import Backend
from fishermarket._fields import LIMITS, ROWS
from fishermarket._ipm.control import Control
from fishermarket._model.batch import Candidate, CheckedEquilibrium, MarketBatch
from fishermarket._model.utility import Utility

#: `solve(market, limit, control)` takes at most `limit` steps: one number, or one for each member.
#: It counts only its own. It may decline, with None. What it has not checked itself is checked.
Solve: TypeAlias = Callable[
    [MarketBatch, "int | Array", Control], Candidate | CheckedEquilibrium | None
]


class Workload(NamedTuple):
    """A job's kind and size. It holds none of the data."""

    utility: Utility
    #: The names of the limits that may bind.
    limits: tuple[str, ...]
    members: int
    buyers: int
    goods: int
    #: The valuations of one member, or only the stored ones if they are sparse.
    pairs: int
    sparse: bool
    control: Control
    has_start: bool = False
    backend: Backend = NUMPY

    @classmethod
    def of(
        cls, utility: Utility, arrays: Mapping[str, Array], members: int, control: Control
    ) -> Self:
        valuations = arrays["valuations"]
        n, m = valuations.shape[-2:]
        sparse = is_sparse(valuations)
        limits = tuple(name for name in arrays if name in LIMITS or name in ROWS)
        return cls(
            utility, limits, members, n, m, valuations.nnz if sparse else n * m, sparse, control
        )

    @property
    def entries(self) -> int:
        """How many numbers one member iterates on."""
        own = self.buyers + self.goods * self.sparse
        return (self.pairs + own) * (2 if self.limits else 1)

    @property
    def is_usual(self) -> bool:
        """Whether it is a linear or quasilinear market, for the default rule and method."""
        return (
            self.utility.is_linear and self.utility.rule == "nash" and self.control.method is None
        )


@dataclass(frozen=True)
class Strategy:
    #: What a result's message calls it.
    name: str
    accepts: Callable[[Workload], bool]
    solve: Solve
    #: The steps after which the next strategy has its turn. None for all that are left.
    most_steps: int | None = None
    #: Whether it steps on only some pairs. The default limit then grows by its `most_steps`.
    restricted: bool = False
    #: Arrays of a member's size that are alive at its peak: if dense, and if sparse.
    arrays: tuple[int, int] = (30, 30)
    #: The members in a chunk, where the backend's own choice does not suit.
    chunk_length: Callable[[Workload], int] | None = None
    #: Whether it does part of its work on the host, whatever the backend.
    uses_host: bool = False
    #: Whether it takes the user's arrays as they are, and itself marks the invalid members.
    validates: bool = False
    #: Whether it ignores `start`, since its cold start is quicker than any warm one outside it.
    always_cold: bool = False

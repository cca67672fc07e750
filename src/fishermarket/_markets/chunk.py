"""What passes between the solve of a market and the solver of its utility."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from fishermarket._arrays import Array
from fishermarket._backends.base import Backend, Batched
from fishermarket._methods.history import Records
from fishermarket._options import Options


class Guess(NamedTuple):
    """An earlier answer, in the user's units. It may be arbitrarily bad, NaN included."""

    prices: Array
    allocation: Array


@dataclass
class Chunk(Batched):
    """K valid markets in float64, in the user's units."""

    backend: Backend
    #: (K, n, m), or an (n, m) CSR array with K = 1.
    valuations: Array
    #: (K, n)
    budgets: Array
    #: (K, m)
    supplies: Array
    #: The user's `start`; from the second attempt on, the answer of the attempt before.
    guess: Guess | None = None


class Answer(NamedTuple):
    """A solver's claim, in the user's units. It is checked before anybody sees it."""

    prices: Array
    allocation: Array
    status: Array
    iterations: Array
    history: Records | None = None


#: Solves a chunk within a number of steps: one for all members, or a (K,) array. Any
#: attempt but a utility's last may decline, with None.
Attempt: TypeAlias = Callable[[Chunk, "int | Array", Options], Answer | None]

"""The answer for a general problem."""

from dataclasses import dataclass

from fishermarket._backends.arrays import Array
from fishermarket._batch.records import Checked
from fishermarket._batch.results import Result
from fishermarket._ipm.system import Point
from fishermarket._status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The answer for a `WLCP`. Its arrays are of the input's library and device.

    Attributes
    ----------
    x, s : (..., n) array
    y : (..., m) array
    certificate : array or None
        The proof that a problem is infeasible or unbounded.
    status, success, error, iterations, message, backend, history
        As in `Equilibrium`.
    """

    x: Array
    y: Array
    s: Array
    certificate: Array | None = None

    @staticmethod
    def _alone(arrays: dict[str, Array], status: Status) -> dict[str, Array]:
        like = {Status.INFEASIBLE: "y", Status.UNBOUNDED: "x"}.get(status)
        proof = None if like is None else arrays["certificate"][: arrays[like].shape[0]]
        return arrays | {"certificate": proof}

    def __repr__(self) -> str:
        return self._describe("x", "y", "s", "certificate")


@dataclass(kw_only=True)
class Reached(Checked):
    """The arrays of a `Solution`, for one chunk. NaN pads each certificate to max(m, n)."""

    x: Array
    y: Array
    s: Array
    certificate: Array

    @property
    def point(self) -> Point:
        return Point(self.x, self.y, self.s)

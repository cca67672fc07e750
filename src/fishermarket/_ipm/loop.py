"""The one loop: step every running member, and retire those that have finished."""

from typing import Any, NamedTuple, Protocol, Self

from fishermarket._backends.arrays import Array
from fishermarket._backends.base import Backend, per_member, take_members
from fishermarket._ipm.control import Control
from fishermarket._ipm.history import Records, tabulate
from fishermarket._status import RUNNING, Status


class Iteration(Protocol):
    """A step rule at one iterate, for a batch. Stepping makes a new one."""

    @property
    def point(self) -> Any:
        """The iterate: a NamedTuple of batched arrays."""

    def status(self) -> Array:
        """(K,) int64: RUNNING, or the Status with which the member ends."""

    def record(self) -> Records:
        """This iterate's (K,) entries for the history."""

    def step(self) -> Self: ...

    def take(self, backend: Backend, members: Array) -> Self: ...


class Outcome(NamedTuple):
    point: Any
    status: Array
    iterations: Array
    history: Records | None


def iterate(backend: Backend, state: Iteration, limit: int | Array, control: Control) -> Outcome:
    """Step until each member ends, or has taken `limit` steps (one number, or one per member).

    A member that ends in NUMERICAL_FAILURE gets the iterate before the one that failed. The
    only host synchronisation in an iteration is the count of finished members.
    """
    xp = backend.xp
    previous = state.point
    count = previous[0].shape[0]
    members = backend.arange(count)
    finished: list[tuple[Array, ...]] = []
    rows: list[tuple[Array, Records]] = []
    steps = 0
    while True:
        status = state.status()
        running = status == RUNNING
        if control.history:
            rows.append((members, state.record()))
        if isinstance(limit, int):
            left = int(xp.count_nonzero(running)) if steps < limit else 0
        else:
            running = running & (limit > steps)
            left = int(xp.count_nonzero(running))
        if left < members.shape[0]:
            done = members, status, state.point, previous
            if left:
                order = xp.argsort(xp.astype(~running, xp.int8), stable=True)
                done = take_members(backend, done, order[left:])
                state, members, limit = take_members(backend, (state, members, limit), order[:left])
            finished.append(_retire(backend, steps, *done))
            if not left:
                break
        control.monitor.tick()
        previous, state = state.point, state.step()
        steps += 1

    columns = finished[0]
    if len(finished) > 1:
        columns = tuple(backend.concat(column, 0) for column in zip(*finished, strict=True))
        columns = take_members(backend, columns, xp.argsort(columns[0]))
    _, status, iterations, *point = columns
    history = tabulate(backend, count, rows) if control.history else None
    return Outcome(previous._make(point), status, iterations, history)


def capped(backend: Backend, limit: int | Array, most: int) -> int | Array:
    """A `limit` for `iterate` that allows no member more than `most` steps."""
    return min(limit, most) if isinstance(limit, int) else backend.at_most(limit, most)


def _retire(
    backend: Backend, steps: int, members: Array, status: Array, point: Any, previous: Any
) -> tuple[Array, ...]:
    xp = backend.xp
    failed = status == int(Status.NUMERICAL_FAILURE)
    return (
        members,
        xp.where(status == RUNNING, int(Status.ITERATION_LIMIT), status),
        backend.full(tuple(members.shape), steps),
        *(
            xp.where(per_member(failed, now), before, now)
            for now, before in zip(point, previous, strict=True)
        ),
    )

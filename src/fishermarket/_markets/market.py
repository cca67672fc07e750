"""The description of a market, or of a batch of them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fishermarket._backends.arrays import (
    Array,
    as_real_array,
    batch_shape,
    first_bad_cell,
    is_lazy,
    is_sparse,
)
from fishermarket._batch.chunks import Input
from fishermarket._markets import utilities
from fishermarket._markets.as_wlcp import to_wlcp
from fishermarket._markets.labels import strip_labels
from fishermarket._wlcp.problem import WLCP

#: How many of each array's last axes belong to one market.
_AXES = {"valuations": 2, "budgets": 1, "supplies": 1}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Market:
    """A Fisher market, or a batch of them.

    Leading dimensions are the batch and broadcast, so one table of valuations can meet many
    budget vectors. The arrays are neither copied nor modified.

    Parameters
    ----------
    valuations : (..., buyers, goods) array, DataFrame or SciPy sparse matrix
        What one unit of each good is worth to each buyer.
    budgets : (..., buyers) array or Series, optional
        Each buyer's money. Ones by default.
    supplies : (..., goods) array or Series, optional
        The units of each good on offer. Ones by default.
    utility : {"linear", "quasilinear", "leontief", "cobb-douglas", "ces"}
    rho : float, optional
        The exponent of "ces", at most 1.
    buyers, goods : sequence, optional
        Labels. A DataFrame's own are used by default.

    Raises
    ------
    ValueError
        For a wrong shape or option, or a NaN, infinite or negative value in a single market.
        In a batch, `solve` marks such a member ``INVALID_INPUT`` instead.

    Examples
    --------
    >>> Market([[2, 1], [3, 1]], budgets=[5, 8])
    Market(2 buyers, 2 goods, linear)
    >>> Market([[2, 1], [3, 1]], budgets=[[5, 8], [1, 1], [9, 2]]).batch_shape
    (3,)
    """

    valuations: Array
    budgets: Array
    supplies: Array
    utility: str
    rho: float | None
    buyers: tuple[Hashable, ...] | None
    goods: tuple[Hashable, ...] | None

    def __init__(
        self,
        valuations: Any,
        budgets: Any = None,
        supplies: Any = None,
        utility: str = "linear",
        rho: float | None = None,
        *,
        buyers: Sequence[Hashable] | None = None,
        goods: Sequence[Hashable] | None = None,
    ) -> None:
        valuations, budgets, supplies, buyers, goods = strip_labels(
            valuations, budgets, supplies, buyers, goods
        )
        kind = utilities.get(utility)
        preferences = kind.create(rho)
        valuations = as_real_array(valuations, "valuations")
        if valuations.ndim < 2 or 0 in valuations.shape[-2:]:
            raise ValueError(
                "valuations must have the shape (..., buyers, goods), with at least one of "
                f"each, not {tuple(valuations.shape)}"
            )
        n, m = valuations.shape[-2:]
        vars(self).update(
            valuations=valuations,
            budgets=_amounts(budgets, "budgets", n, "buyers"),
            supplies=_amounts(supplies, "supplies", m, "goods"),
            utility=kind.name,
            rho=None if rho is None else float(rho),
            buyers=_labels(buyers, n, "buyers"),
            goods=_labels(goods, m, "goods"),
        )
        if is_sparse(valuations) and not preferences.takes_sparse:
            raise ValueError(f"{kind.name} utility needs dense valuations: call .toarray()")
        if not self.batch_shape:
            self._check_values(budgets is not None, supplies is not None)
        elif is_sparse(valuations):
            raise ValueError("sparse valuations make one market: budgets and supplies must be 1-D")

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast leading dimensions; ``()`` for one market."""
        return batch_shape(**{k: tuple(a.shape[:-ndim]) for k, (a, ndim) in self._inputs().items()})

    def to_wlcp(self) -> WLCP:
        """The paper's A, b and w for a linear market.

        x is the utilities followed by the allocation, row by row; the first entries of y are
        the prices.
        """
        if self.utility != "linear" and self.rho != 1:
            raise ValueError(f"to_wlcp is for linear markets, not {self.utility}")
        return to_wlcp(self.valuations, self.budgets, self.supplies)

    def _inputs(self) -> dict[str, Input]:
        """The arrays, under the names that `Market` and `Chunk` both give them."""
        return {name: Input(getattr(self, name), ndim) for name, ndim in _AXES.items()}

    def _preferences(self) -> utilities.Utility:
        return utilities.get(self.utility).create(self.rho)

    def _check_values(self, budgets: bool, supplies: bool) -> None:
        buyer, good = ("buyer", self.buyers), ("good", self.goods)
        for name, given, axes in (
            ("valuations", True, (buyer, good)),
            ("budgets", budgets, (buyer,)),
            ("supplies", supplies, (good,)),
        ):
            array = getattr(self, name)
            if given and not is_lazy(array) and (bad := first_bad_cell(array)):
                index, value = bad
                who = ", ".join(
                    f"{noun} {i if labels is None else labels[i]!r}"
                    for i, (noun, labels) in zip(index, axes, strict=True)
                )
                raise ValueError(
                    f"{name}{list(index)} is {value} ({who}): "
                    f"{name} must be finite and not negative"
                )

    def __repr__(self) -> str:
        n, m = self.valuations.shape[-2:]
        rho = "" if self.rho is None else f", rho={self.rho:g}"
        batch = f", batch {self.batch_shape}" if self.batch_shape else ""
        return f"Market({n} buyers, {m} goods, {self.utility}{rho}{batch})"


def _amounts(given: Any, name: str, length: int, noun: str) -> Array:
    if given is None:
        return np.ones(length)
    array = as_real_array(given, name)
    if is_sparse(array) or array.ndim == 0 or array.shape[-1] != length:
        raise ValueError(
            f"{name} must be a dense array of shape (..., {length}), one for each of the "
            f"{length} {noun}, not {tuple(array.shape)}"
        )
    return array


def _labels(given: Any, length: int, name: str) -> tuple[Hashable, ...] | None:
    if given is not None and len(given) != length:
        raise ValueError(f"{name} has {len(given)} labels, but there are {length} {name}")
    return None if given is None else tuple(given)

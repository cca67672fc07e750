"""The user's own numbers, kept where float64 would change them."""

from decimal import Decimal
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from fishermarket._backends.arrays import Array, as_real_array

#: Every integer below this is a float64.
_EXACT_INTEGERS = 2**53


def as_real_and_own(given: Any, name: str) -> tuple[Array, np.ndarray | None]:
    """`as_real_array`, and a copy of the cells as objects if float64 would round any of them."""
    array = given
    if isinstance(given, list | tuple):
        try:
            array = np.asarray(given)
        except (TypeError, ValueError):
            return as_real_array(given, name), None
        suspect = array.dtype == object or has_large(array)
    else:
        suspect = isinstance(given, np.ndarray) and given.dtype == object
    real = as_real_array(array, name)
    if not suspect:
        return real, None
    cells = np.array(given, dtype=object)
    return real, cells if any(map(_rounds, cells.flat)) else None


def has_large(array: np.ndarray) -> bool:
    """Whether an entry is large enough to be, or to have been, an integer that float64 rounds."""
    return array.dtype.kind in "iuf" and bool(np.count_nonzero(array >= np.int64(_EXACT_INTEGERS)))


def narrowed(cells: np.ndarray) -> np.ndarray:
    """An object array of numbers as float64, unless that would round any of them."""
    return cells if any(map(_rounds, cells.flat)) else cells.astype(np.float64)


def _rounds(cell: Any) -> bool:
    if type(cell) is float:
        return False
    if isinstance(cell, Integral):
        return abs(int(cell)) > _EXACT_INTEGERS
    return isinstance(cell, Fraction | Decimal)

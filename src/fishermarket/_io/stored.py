"""The values of a saved result, checked for kind, shape and size before they are used."""

import math
from typing import Any, NamedTuple

import numpy as np

from fishermarket._io.files.source import check_bytes


class _Kind(NamedTuple):
    name: str
    dtype: type
    #: What passes for it: NumPy's kinds of dtype, and JSON's types.
    codes: str
    cells: set[type]


NUMBERS = _Kind("numbers", np.float64, "iuf", {int, float, type(None)})
WHOLE = _Kind("whole numbers", np.int64, "iu", {int})
TEXT = _Kind("text", np.str_, "U", {str})


class DamagedError(Exception):
    """What is wrong with a file's content."""


class Stored:
    """A file's values, each checked for its kind and shape as it is taken."""

    def __init__(self, content: dict[str, Any], name: str) -> None:
        self.content, self.name = content, name

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def get(self, key: str, shape: tuple[int | None, ...] | None, wanted: _Kind = NUMBERS) -> Any:
        """An array of that shape, in which None is any length."""
        if key not in self.content:
            raise DamagedError(f"it has no {key!r}")
        value = self.content[key]
        a = value if isinstance(value, np.ndarray) else self._from_json(value, key, wanted)
        check_bytes(8 * math.prod(max(length, 1) for length in a.shape), self.name)
        if a.size and a.dtype.kind not in wanted.codes:
            raise DamagedError(f"{key!r} must hold {wanted.name}")
        if shape is not None:
            if not a.size and 0 in shape and a.ndim < len(shape):
                a = a.reshape([length or 0 for length in shape])  # JSON has only []
            pairs = zip(a.shape, shape, strict=False)
            if a.ndim != len(shape) or any(want not in (None, have) for have, want in pairs):
                fit = str(shape).replace("None", "any")
                raise DamagedError(f"{key!r} has the shape {a.shape}, where {fit} would fit")
        return a.astype(wanted.dtype, copy=False) if a.size else np.empty(a.shape, wanted.dtype)

    def _from_json(self, value: Any, key: str, wanted: _Kind) -> np.ndarray:
        # As objects, since NumPy would read "1" and true as numbers, and pad all text alike.
        cells = np.array(value, dtype=object)
        if not set(map(type, cells.ravel())) <= wanted.cells:
            raise DamagedError(f"{key!r} must be a rectangular array of {wanted.name}")
        if wanted is TEXT:
            check_bytes(4 * max(map(len, cells.ravel()), default=0) * cells.size, self.name)
        try:
            return cells.astype(wanted.dtype)
        except OverflowError:
            raise DamagedError(f"{key!r} holds a number that is too large") from None

    def words(self, key: str) -> list[str]:
        value = self.content.get(key, [])
        if isinstance(value, list) and all(type(word) is str for word in value):
            return value
        return self.get(key, (None,), TEXT).tolist()

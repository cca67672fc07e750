"""An equilibrium's allocation, split into what is certain and what is left to chance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishermarket._backends.arrays import Array
from fishermarket._whole.units import Entries, Units, require_countable

#: Chances are whole multiples of 1 / ONE, so that their sums are exact.
BITS = 32
ONE = 1 << BITS

#: A quantity this near to a whole number is that number. The later ones serve only where so many
#: are near that, together, they would amount to something.
_NEAR = (1e-6, 1e-9, 0.0)
_MOST_DUST = 1e-2


class Chances(NamedTuple):
    """The fractional parts of an allocation, by buyer and then by falling value."""

    buyer: Array
    good: Array
    value: Array
    chance: Array

    def where(self, chosen: Array) -> "Chances":
        return Chances(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Shares:
    """What one draw starts from. `chances` numbers only the `buyers` and `goods` that it holds."""

    certain: Entries
    chances: Chances
    buyers: Array
    goods: Array
    #: (2, buyers) and (2, goods): the fewest and the most of each one's chances that may come up.
    buyer_range: Array
    good_range: Array


def split(units: Units, allocation: Array) -> Shares:
    buyer, good, x = _within_limits(units, Entries.of(allocation))
    distance = np.abs(x - np.rint(x))
    unsure = np.flatnonzero(distance > max(_near(distance, _MOST_DUST), 1 / ONE))
    whole = np.rint(x)
    whole[unsure] = np.floor(x[unsure])
    rest = x - whole
    chance = np.rint(rest[unsure] * ONE).astype(np.int64)

    def side(index: Array, limit: Array) -> tuple[Array, Array, Array, Array]:
        """Who has a chance, their numbers in `chances`, their totals, and the room for those."""
        size, own = len(limit), index[unsure]
        present = np.bincount(own, minlength=size) > 0
        total, room = np.bincount(index, rest, size), limit - np.bincount(index, whole, size)
        return np.flatnonzero(present), (np.cumsum(present) - 1)[own], total[present], room[present]

    buyers, row, *by_buyer = side(buyer, units.max_total)
    goods, column, *by_good = side(good, units.supplies)
    total, room = map(np.concatenate, zip(by_buyer, by_good, strict=True))
    # A total that all but meets its limit is no chance, so more of those can be made whole. The
    # rounding absorbs any misfit between the chances and these ranges, below one unit in all.
    short = np.abs(room - total)
    size = np.clip(np.append(units.max_total[buyers], units.supplies[goods]), 1, 1000)
    total = np.where(short / size <= _near(short, 0.5, size), room, total)
    near = _near(np.abs(total - np.rint(total)), _MOST_DUST)
    ranges = np.clip([np.floor(total + near), np.ceil(total - near)], 0, room).astype(np.int64)

    value = units.values(buyer[unsure], good[unsure])
    sure = np.flatnonzero(whole)
    return Shares(
        Entries(buyer[sure], good[sure], whole[sure].astype(np.int64)),
        Chances(row, column, value, chance).where(np.lexsort((-value, row))),
        buyers,
        goods,
        *np.split(ranges, [len(buyers)], axis=1),
    )


def _near(distances: Array, most: float, size: Array = None) -> float:
    """The widest distance, for each unit of `size`, within which these add up to at most `most`."""
    scaled = distances if size is None else distances / size
    return next(near for near in _NEAR if distances.sum(where=scaled <= near) <= most)


def _within_limits(units: Units, bought: Entries) -> Entries:
    """Scale away the excess that the solver's tolerance allows."""
    buyer, good, x = bought
    x = np.minimum(x, units.caps(buyer, good), dtype=float)
    for index, limit in ((buyer, units.max_total), (good, units.supplies)):
        total = np.bincount(index, x, len(limit))
        x *= np.divide(limit, total, out=np.ones(len(limit)), where=total > limit)[index]
    require_countable(total, "draw")
    return Entries(buyer, good, x)

"""Names of buyers and goods: taken off tables, xarrays and mappings, and matched by name."""

from fishermarket._markets.labels.align import align, reordered
from fishermarket._markets.labels.long_tables import from_long
from fishermarket._markets.labels.look import could_be_good, is_orderly, matches
from fishermarket._markets.labels.names import AXES, Labels, closest_order, listing, match

__all__ = [
    "AXES",
    "Labels",
    "align",
    "closest_order",
    "could_be_good",
    "from_long",
    "is_orderly",
    "listing",
    "match",
    "matches",
    "reordered",
]

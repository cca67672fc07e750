"""Names of buyers and goods: taken off tables, xarrays and mappings, and matched by name."""

from fishermarket._markets.labels.align import (
    _aligned,
    _aligned_table,
    _completed,
    align,
    align_limits,
    strip_labels,
)
from fishermarket._markets.labels.long_tables import from_long
from fishermarket._markets.labels.names import AXES, Labels, closest_order, listing, match
from fishermarket._markets.labels.tables import is_mapping as _is_mapping

__all__ = [
    "AXES",
    "Labels",
    "_aligned",
    "_aligned_table",
    "_completed",
    "_is_mapping",
    "align",
    "align_limits",
    "closest_order",
    "from_long",
    "listing",
    "match",
    "strip_labels",
]

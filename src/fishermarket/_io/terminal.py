"""Tables as lines of text."""

import unicodedata
from collections.abc import Iterator

from fishermarket._io.views import Listing


def lay_out(table: Listing) -> Iterator[str]:
    rows = [table.headings, *table.rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = []
        for heading, cell, width in zip(table.headings, row, widths, strict=True):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if heading in table.words else padding + cell)
        yield "  ".join(cells).rstrip()


def _width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)

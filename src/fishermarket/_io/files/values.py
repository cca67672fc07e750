"""The numbers of a grid: one decimal mark for the whole table, and a message for each bad cell."""

from collections.abc import Iterator

import numpy as np

from fishermarket._io.files import numerals
from fishermarket._io.files.grid import (
    FAULT,
    NO_VALUE,
    NUMBER,
    Formula,
    Grid,
    Positions,
    cross,
    quote,
)

Cell = tuple[int, int]


def settle(grid: Grid, rows: Positions, columns: Positions) -> None:
    """Fill in `grid.values` for the numbers in these rows and columns."""
    region = np.zeros(grid.kinds.shape, dtype=bool)
    region[cross(rows, columns)] = True
    region &= grid.kinds == NUMBER
    written = region & ~grid.plain
    evidence = _Evidence(grid)
    for row, column in np.argwhere(written).tolist():
        evidence.add(row, column)
    for row, column in _with_points(grid, region):
        if "." in evidence.marks:
            break
        evidence.add(row, column)
    mark = grid.options.decimal or evidence.decimal_mark()
    if mark == ",":
        for cell in _with_points(grid, region):
            written[cell] = True
        grid.notes.facts.append(f"{grid.name} has decimal commas")
    for row, column in np.argwhere(written).tolist():
        numeral = numerals.parse(grid.cells[row, column])
        value = numeral and (numeral.point if mark == "." else numeral.comma)
        if value is None:
            text = quote(grid.text(row, column))
            raise grid.error(row, column, f"{text} is not a number with the decimal mark {mark!r}")
        grid.values[row, column] = value


def take(grid: Grid, rows: Positions, columns: Positions, required: str = "") -> np.ndarray:
    """These cells' values, all finite and not negative. Empty is 0, unless a `required` amount."""
    block = cross(rows, columns)
    values = grid.values[block]
    if not required:
        values[grid.kinds[block] <= NO_VALUE] = 0.0
    good = np.isfinite(values) & (values >= 0)
    if not good.all():
        i, j = divmod(int(np.argmin(good)), len(columns))
        others = int(np.count_nonzero(~good)) - 1
        message = _fault(grid, rows, rows[i], columns[j], required)
        more = f" ({others:,} more bad cell{'s' * (others > 1)} after it)" if others else ""
        raise grid.error(rows[i], columns[j], message + more)
    return values + 0.0  # no negative zero


def _fault(grid: Grid, rows: Positions, row: int, column: int, required: str) -> str:
    text, kind, say = grid.text(row, column), grid.kinds[row, column], grid.options.say
    if kind <= NO_VALUE:
        return f"the {required} is missing: write a number, or 0 for none"
    if isinstance(grid.cells[row, column], Formula):
        return f"{quote(text)} was never calculated: open the workbook in a spreadsheet and save it"
    if grid.values[row, column] < 0:
        return f"{text} is negative; valuations, budgets and supplies must be 0 or more"
    if kind == NUMBER:
        return f"{text} is too large"
    cures = []
    if not required and (kind == FAULT or not any(map(str.isdigit, text))):
        cures.append(f"{say('missing', text[:40])} if it means no value")
    if kind != FAULT and not required:
        if grid.header is None and row < 10:
            cures.append(f"{say('header', int(grid.row_numbers[row]))} if this row is the header")
        if column == 0:
            cures.append(f"{say('names', int(grid.column_numbers[0]))} if these are names")
        if not (grid.kinds[rows, column] == NUMBER).any():
            cures.append(f"{say('ignore', grid.column_key(column))} to leave out the column")
        else:
            cures.append(f"{say('ignore', grid.row_place(row))} to leave out the row")
    return (
        f"{quote(text)} is not a number: correct it"
        + ", or pass " * bool(cures)
        + ", or ".join(cures)
    )


class _Evidence:
    """The first cells that show a table's decimal mark and currency, or leave the mark open."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.marks: dict[str, Cell] = {}
        self.currencies: dict[str, Cell] = {}
        self.undecided: Cell | None = None

    def add(self, row: int, column: int) -> None:
        numeral = numerals.parse(self.grid.cells[row, column])
        if numeral is None or numeral.comma is None:
            self.marks.setdefault(".", (row, column))
        elif numeral.point is None:
            self.marks.setdefault(",", (row, column))
        elif numeral.point != numeral.comma and self.undecided is None:
            self.undecided = (row, column)
        if numeral and numeral.currency:
            sign = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£"}.get(numeral.currency)
            self.currencies.setdefault(sign or numeral.currency, (row, column))
            if len(self.currencies) > 1:
                raise self._conflict(self.currencies, "currency", "convert them to one")

    def decimal_mark(self) -> str:
        if len(self.marks) > 1:
            raise self._conflict(self.marks, "decimal mark", "write them alike")
        if self.marks or self.undecided is None:
            return next(iter(self.marks), ".")
        grid, say = self.grid, self.grid.options.say
        text = grid.text(*self.undecided)
        point, comma, currency = numerals.parse(text) or (0, 0, "")
        # Programs that separate by commas or spaces write decimal points, as do prices in dollars.
        if "," not in text and not currency and grid.delimiter in (",", " "):
            return "."
        if "," in text and currency in ("$", "£"):
            return "."
        if "," in text and not currency and grid.delimiter == ",":
            cure = f"pass {say('decimal', ',')} if it is {comma:g}"
            grid.caution(*self.undecided, f"{quote(text)} was read as {point:g}; {cure}")
            return "."
        raise grid.error(
            *self.undecided,
            f"{quote(text)} is ambiguous: pass {say('decimal', '.')} if it is {point:g}, "
            f"or {say('decimal', ',')} if it is {comma:g}",
        )

    def _conflict(self, cells: dict[str, Cell], what: str, cure: str) -> ValueError:
        grid = self.grid
        (row, column), second = sorted(cells.values())
        return grid.error(
            *second,
            f"{quote(grid.text(*second))} has another {what} than {quote(grid.text(row, column))} "
            f"in {grid.row_place(row)}, {grid.column_place(column)}: {cure}",
        )


def _with_points(grid: Grid, region: np.ndarray) -> Iterator[Cell]:
    """The cells that Python could read, but whose point may separate thousands."""
    plain = region & grid.plain
    for row in np.flatnonzero(plain.any(axis=1)).tolist():
        for column, cell in enumerate(grid.cells[row].tolist()):
            if type(cell) is str and "." in cell and plain[row, column]:
                yield row, column

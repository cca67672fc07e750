"""From a file to a problem."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import IO, Any

from fishermarket._backends.arrays import is_sparse
from fishermarket._io.files import long, text
from fishermarket._io.files.amounts import read_amounts
from fishermarket._io.files.arrays import read_arrays
from fishermarket._io.files.grid import Grid
from fishermarket._io.files.header import find_body
from fishermarket._io.files.options import Notes, Options
from fishermarket._io.files.source import Source, check_bytes, is_source, open_source
from fishermarket._io.files.table import Table
from fishermarket._io.files.wide import read_wide
from fishermarket._io.files.words import clean
from fishermarket._io.files.workbook import Workbook
from fishermarket._markets import utilities
from fishermarket._markets.labels import listing, strip_labels
from fishermarket._markets.market import Market
from fishermarket._wlcp.problem import WLCP

File = str | os.PathLike[str] | IO[Any]


def read(
    path: File,
    *,
    budgets: Any = None,
    supplies: Any = None,
    utility: str | None = None,
    rho: float | None = None,
    layout: str | None = None,
    header: int | None = None,
    names: str | int | None = None,
    ignore: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    missing: str | Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Market | WLCP:
    """Read a market from CSV, TSV, .xlsx, .npz, .mat or .json, or a WLCP from the last three.

    The form of a table is worked out from its content. Where that is ambiguous, the error
    names the place and the argument that settles it. Whatever is left out or assumed (a
    title, totals, a column of remarks, a code page) is reported in one `UserWarning`.

    Parameters
    ----------
    path : path or file
        The file, which may be gzipped, or ``"-"`` for standard input.
    budgets, supplies : path, file, mapping or array_like, optional
        A table of names and amounts, or anything that `Market` takes. They replace the
        file's own.
    utility, rho : optional
        As for `Market`. They replace the file's own; the default is linear.
    layout : {"wide", "long", "transposed"}, optional
        A row per buyer, a row per buyer and good, or a row per good.
    header : int, optional
        The row of headings, counted from 1, or 0 for none.
    names : str or int, optional
        The column of names, by heading or counted from 1, or 0 for none.
    ignore : str or sequence of str, optional
        Rows and columns to leave out: by name, or as ``"row 7"`` or ``"column 3"``.
    keep : str or sequence of str, optional
        Names such as ``"Total"`` that really are buyers or goods.
    missing : str or sequence of str, optional
        Cells such as ``"NA"`` that mean no value, as an empty cell does.
    decimal : {".", ","}, optional
        The decimal mark.
    delimiter, encoding : str, optional
        For text files, as in ``";"`` and ``"cp1251"``.
    sheet : str, optional
        The name of the workbook's sheet.

    Returns
    -------
    Market or WLCP

    Raises
    ------
    ValueError
        If the content is wrong, ambiguous, or larger than 1 GiB or 25 million cells.

    Examples
    --------
    >>> import io
    >>> import fishermarket as fm
    >>> market = fm.read(io.StringIO("buyer;budget;tea;cake\\nA;2;1,5;3\\nB;1;4;\\n"))
    >>> market.buyers, market.goods
    (('A', 'B'), ('tea', 'cake'))
    >>> market.valuations.tolist()
    [[1.5, 3.0], [4.0, 0.0]]
    """
    listed = (_words(item) for item in (ignore, keep, missing))
    ignored, kept, empty = listed
    options = Options(
        layout, header, names, ignored, kept, empty, decimal, delimiter, encoding, sheet
    )
    problem, notes = load(path, options, budgets, supplies, utility, rho)
    if notes.cautions:
        warnings.warn("\n".join(notes.cautions), stacklevel=2)
    return problem


def load(
    path: File,
    options: Options,
    budgets: Any = None,
    supplies: Any = None,
    utility: str | None = None,
    rho: float | None = None,
) -> tuple[Market | WLCP, Notes]:
    """As `read`, with the notes on how the file was read."""
    source, notes = open_source(path), Notes()
    amounts = {"budget": budgets, "supply": supplies}
    if source.kind in ("text", "xlsx"):
        table = _read_table(source, options, notes, amounts)
    else:
        stored = read_arrays(source, options, notes)
        if "valuations" not in stored:
            if any(value is not None for value in (budgets, supplies, utility, rho)):
                raise ValueError(
                    f"{source.name} is no market: it has no budgets, supplies or utility"
                )
            _refuse_table_options(source, options, amounts)
            return _build(source, WLCP, **stored), notes
        _refuse_table_options(source, options, amounts)
        own_utility, own_rho = stored.pop("utility", None), stored.pop("rho", None)
        if rho is None and utility in (None, own_utility):
            rho = own_rho
        utility = utility or own_utility
        table = _from_arrays(source, stored)
    for what, given in amounts.items():
        _set_amounts(table, what, given, options, notes)
    if unmatched := sorted((options.ignored | options.kept) - notes.matched):
        raise ValueError(f"{source.name} has nothing called {listing(unmatched)} to ignore or keep")
    utility = utility or "linear"
    if is_sparse(table.valuations) and not utilities.get(utility).create(rho).takes_sparse:
        check_bytes(8 * math.prod(table.valuations.shape), source.name)
        table.valuations = table.valuations.toarray()
    market = _build(
        source,
        Market,
        valuations=table.valuations,
        budgets=table.budgets,
        supplies=table.supplies,
        utility=utility,
        rho=rho,
        buyers=table.buyers,
        goods=table.goods,
    )
    return market, notes


def _words(given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(clean, given if several else [] if given is None else [given]))


def _read_table(source: Source, options: Options, notes: Notes, amounts: dict[str, Any]) -> Table:
    if source.kind == "xlsx":
        book = Workbook(source, options, notes)
        grid = book.table("value")
        # Sheets named for budgets and supplies stand in for the files that were not given.
        for what, given in amounts.items():
            if given is None and (title := book.titled(what)):
                sheet = book.grid(title, _for_amounts(options))
                amounts[what] = sheet if sheet.name != grid.name and sheet.kinds.size else None
    elif options.sheet is not None:
        raise ValueError(f"{source.name} is a text file and has no sheets")
    else:
        grid = text.read_grid(source, options, notes)
    body = find_body(grid)
    columns = long.find_columns(grid, body)
    table = read_wide(grid, body) if columns is None else long.read_long(grid, body, columns)
    # A name that had no special meaning is kept anyway.
    for name in (*(table.buyers or ()), *(table.goods or ())) if options.keep else ():
        grid.is_kept(name)
    return table


def _refuse_table_options(source: Source, options: Options, amounts: dict[str, Any]) -> None:
    usable = ["encoding"] if source.kind == "json" else []
    if any(map(is_source, amounts.values())):
        usable = _for_amounts(options).given()
    if idle := [option for option in options.given() if option not in usable]:
        raise ValueError(f"{source.name} holds arrays, and {idle[0]} applies only to a table")


def _from_arrays(source: Source, stored: dict[str, Any]) -> Table:
    valuations, budgets, supplies, buyers, goods = _build(
        source,
        strip_labels,
        **(dict.fromkeys(("budgets", "supplies", "buyers", "goods")) | stored),
    )
    if valuations.ndim < 2:
        raise ValueError(f"{source.name}: valuations must be a matrix, with a row per buyer")
    return Table(valuations, buyers, goods, budgets, supplies, source.name, source.name)


def _for_amounts(options: Options) -> Options:
    """The options that also hold for a table of budgets or supplies."""
    return replace(options, layout=None, header=None, names=None, sheet=None, delimiter=None)


def _set_amounts(table: Table, what: str, given: Any, options: Options, notes: Notes) -> None:
    """Put in the budgets or supplies that were given apart, and note where they come from."""
    field, names, axis = (
        ("budgets", table.buyers, -2) if what == "budget" else ("supplies", table.goods, -1)
    )
    own = None if getattr(table, field) is None else getattr(table, f"{field}_from")
    if given is None:
        notes.facts.append(f"{field} from {own}" if own else f"no {field} given: each is 1")
        return
    if is_source(given):
        given = _amounts_grid(open_source(given), what, _for_amounts(options), notes)
    if isinstance(given, Grid):
        notes.facts.append(f"{field} from {given.name}" + f", in place of {own}" * bool(own))
        given = read_amounts(given, what, names, table.valuations.shape[axis])
    setattr(table, field, given)


def _amounts_grid(source: Source, what: str, options: Options, notes: Notes) -> Grid:
    if source.kind == "xlsx":
        return Workbook(source, options, notes).table(what)
    if source.kind != "text":
        raise ValueError(f"{source.name}: give each {what} in a CSV, TSV or .xlsx table")
    return text.read_grid(source, options, notes)


def _build(source: Source, make: Any, **arguments: Any) -> Any:
    try:
        return make(**arguments)
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None

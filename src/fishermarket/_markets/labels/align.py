"""Putting a market's labelled arguments in one order."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from fishermarket._markets.chunk import LIMITS
from fishermarket._markets.labels.look import refuse_long
from fishermarket._markets.labels.names import AXES, Labelled, Labels, listing, match, unique
from fishermarket._markets.labels.tables import Table, check_number, frame_values, is_a, is_mapping
from fishermarket._markets.labels.xarrays import line_up
from fishermarket._markets.unrounded import narrowed

_UNLABELLED = frozenset({np.ndarray, list, tuple, int, float, type(None)})


def align(
    given: dict[str, Any], buyers: Any, goods: Any
) -> tuple[dict[str, Any], Labels | None, Labels | None]:
    """The same three, with labelled data as arrays in one order, and names as tuples.

    `given` holds some of `Market`'s arrays by their names. A limit's mapping may leave names out.
    """
    buyers = None if buyers is None else unique(buyers, "buyers")
    goods = None if goods is None else unique(goods, "goods")
    if _UNLABELLED.issuperset(map(type, given.values())):
        return given, buyers, goods
    arrays = dict(given)
    valuations: Any = given.get("valuations")
    for what, data in given.items():
        if is_a(data, "xarray", "Dataset"):
            raise ValueError(f"{what} must be one variable of the Dataset, as in dataset['name']")
    if (table := Table.of(valuations)) is not None:
        arrays["valuations"], buyers, goods = _from_table(table, given, buyers, goods)
    elif is_mapping(valuations):
        arrays["valuations"], buyers, goods = _from_mapping(valuations, buyers, goods)
    if "xarray" in sys.modules:
        arrays = line_up(arrays, buyers, goods)
    for what, data in arrays.items():
        if type(data) in _UNLABELLED:
            continue
        if what == "valuations":
            if isinstance(data, Labelled):
                arrays[what], buyers, goods = _named(data, buyers, goods, "DataArray")
        elif what == "max_each":
            arrays[what], buyers, goods = _aligned_table(data, buyers, goods, what)
        elif AXES[what] == ("good",):
            data = _completed(data, goods, LIMITS.get(what))
            arrays[what], goods = _aligned(data, goods, what, "goods")
        else:
            data = _completed(data, buyers, LIMITS.get(what))
            arrays[what], buyers = _aligned(data, buyers, what, "buyers")
    return arrays, buyers, goods


def strip_labels(
    valuations: Any, budgets: Any, supplies: Any, buyers: Any, goods: Any
) -> tuple[Any, Any, Any, Labels | None, Labels | None]:
    """`align` for a market without limits."""
    given = {"valuations": valuations, "budgets": budgets, "supplies": supplies}
    arrays, buyers, goods = align(given, buyers, goods)
    return arrays["valuations"], arrays["budgets"], arrays["supplies"], buyers, goods


def align_limits(
    limits: dict[str, Any], buyers: Labels | None, goods: Labels | None
) -> tuple[dict[str, Any], Labels | None, Labels | None]:
    """`align` for the limits alone."""
    return align(limits, buyers, goods)


def _from_table(
    table: Table, given: dict[str, Any], buyers: Labels | None, goods: Labels | None
) -> tuple[Any, Labels | None, Labels | None]:
    if goods is None:
        refuse_long(table)
    _refuse_as_data(table.headings, given.get("budgets"), "budget", "a column", "a good")
    data = table.labelled("valuations")
    _refuse_as_data(data.axes[0] or (), given.get("supplies"), "supply", "a row", "a buyer")
    return _named(data, buyers, goods, "table" if table.index is None else "DataFrame")


def _named(
    data: Labelled, buyers: Labels | None, goods: Labels | None, kind: str
) -> tuple[Any, Labels | None, Labels | None]:
    """The valuations and their names. Given ones may not contradict their own."""
    found = []
    for own, given, side in zip(data.axes, (buyers, goods), ("buyers", "goods"), strict=True):
        differs = own and given is not None and own not in (given, tuple(range(len(given))))
        # Arrow must head its columns somehow, so outside pandas all may be renamed at once.
        if own and differs and (kind == "DataFrame" or not set(own).isdisjoint(given or ())):
            raise ValueError(
                f"{side}= differs from the {kind}'s own labels ({listing(own)}): "
                f"leave it out, or relabel the {kind}"
            )
        found.append(own if given is None else given)
    return data.values, found[0], found[1]


def _refuse_as_data(names: Labels, given: Any, word: str, line: str, role: str) -> None:
    """A file's budget column or supply row, loaded as a table, must not turn into valuations."""
    if given is not None:
        return
    plural = {"budget": "budgets", "supply": "supplies"}[word]
    for name in names:
        if isinstance(name, str) and name.strip().casefold() in (word, plural):
            raise ValueError(
                f"valuations has {line} named {name!r}: take it out and pass it as {plural}=, "
                f"or, if it really is {role}, pass {plural}= explicitly"
            )


def _from_mapping(
    table: Mapping[Hashable, Any], buyers: Labels | None, goods: Labels | None
) -> tuple[np.ndarray, Labels, Labels]:
    """Valuations from ``{buyer: {good: value}}``; a pair that is left out has no value."""
    if not all(is_mapping(row) for row in table.values()):
        raise ValueError("valuations given by name must be {buyer: {good: value}}")
    named = tuple(dict.fromkeys(good for row in table.values() for good in row))
    if buyers is None:
        buyers = tuple(table)
    if goods is None:
        goods = named
    match(tuple(table), buyers, "valuations", "buyers")
    column = {good: j for j, good in enumerate(goods)}
    if unknown := [good for good in named if good not in column]:
        raise ValueError(f"valuations name goods that are not in goods=: {listing(unknown)}")
    rows, columns, cells = [], [], []
    for i, buyer in enumerate(buyers):
        for good, cell in table[buyer].items():
            check_number(cell, f"valuations, buyer {buyer!r}, good {good!r}")
            rows.append(i)
            columns.append(column[good])
            cells.append(cell)
    listed = narrowed(np.array(cells, dtype=object))
    values = np.zeros((len(buyers), len(goods)), dtype=listed.dtype)
    values[rows, columns] = listed
    return values, buyers, goods


def _completed(data: Any, names: Labels | None, default: Any) -> Any:
    """A mapping with `default`, if there is one, for the names that it leaves out."""
    if default is None or not is_mapping(data):
        return data
    return dict.fromkeys(names or (), default) | dict(data)


def _aligned_table(
    data: Any, buyers: Labels | None, goods: Labels | None, what: str
) -> tuple[Any, Labels | None, Labels | None]:
    """A limit for each pair, given by pair, by good or by buyer."""
    if (table := Table.of(data)) is not None:
        data = table.labelled(what)
    if isinstance(data, Labelled):
        values, goods = _in_order(data.values, data.axes[1], goods, what, "goods")
        values, buyers = _in_order(values.swapaxes(-1, -2), data.axes[0], buyers, what, "buyers")
        return values.swapaxes(-1, -2), buyers, goods
    if is_mapping(data) and any(map(is_mapping, data.values())):
        if buyers is None:
            raise ValueError(
                f"{what} given by name needs named buyers: pass buyers= or a DataFrame"
            )
        rows = _completed(data, buyers, {})
        match(tuple(rows), buyers, what, "buyers")
        whole = (_completed(rows[name], goods, np.inf) for name in buyers)
        limits = (_aligned(row, goods, what, "goods")[0] for row in whole)
        return np.array(np.broadcast_arrays(*limits)), buyers, goods
    if not (is_mapping(data) or is_a(data, "pandas", "Series")):
        return data, buyers, goods
    own = set(data.keys())
    by_buyer, by_good = (bool(own) and own <= set(names or ()) for names in (buyers, goods))
    if by_buyer and by_good:
        raise ValueError(f"{what}'s names fit both the buyers and the goods: give a whole table")
    data = _completed(data, buyers if by_buyer else goods, np.inf)
    if by_buyer:
        return _aligned(data, buyers, what, "buyers")[0][:, None], buyers, goods
    values, goods = _aligned(data, goods, what, "goods")
    return values, buyers, goods


def _aligned(data: Any, names: Labels | None, what: str, side: str) -> tuple[Any, Labels | None]:
    """A number for each of `names`, in their order. A wide table is a batch, a row per market."""
    if is_mapping(data):
        if names is None:
            raise ValueError(f"{what} given by name need named {side}: pass {side}= or a DataFrame")
        for name, cell in data.items():
            check_number(cell, f"{what}, entry {name!r}")
        data = Labelled(narrowed(np.array(list(data.values()), dtype=object)), (tuple(data),))
    elif is_a(data, "pandas", "Series"):
        data = Labelled(frame_values(data.to_frame(what), what)[:, 0], (unique(data.index, what),))
    elif (table := Table.of(data)) is not None:
        data = table.labelled(what, batch=True)
        rows, columns = data.axes
        one_column = data.values.shape[1] == 1 and (columns != names or names is None)
        if one_column and table.index is None:
            data = Labelled(data.values[:, 0], (rows,))
        elif one_column and names is not None:
            data = Labelled(data.values[:, 0], (unique(table.frame.index, what),))
    if not isinstance(data, Labelled):
        return data, names
    return _in_order(data.values, data.axes[-1], names, what, side)


def _in_order(
    values: np.ndarray, own: Labels | None, names: Labels | None, what: str, side: str
) -> tuple[np.ndarray, Labels | None]:
    """`values`, whose last axis is named by `own`, in the order of `names`."""
    if own is None or own == names:
        return values, names
    if names is not None:
        return values[..., match(own, names, what, side)], names
    positions = tuple(range(len(own)))
    if set(own) == set(positions):
        return values[..., match(own, positions, what, side)], None
    return values, own

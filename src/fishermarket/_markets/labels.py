"""Names of buyers and goods: taken off pandas objects and mappings, and matched by name."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from fishermarket._markets.unrounded import has_large, narrowed

Labels = tuple[Hashable, ...]

_UNLABELLED = frozenset({np.ndarray, list, tuple, int, float, type(None)})


def strip_labels(
    valuations: Any, budgets: Any, supplies: Any, buyers: Any, goods: Any
) -> tuple[Any, Any, Any, Labels | None, Labels | None]:
    """The same five, with labelled data as NumPy arrays in one order and names as tuples."""
    if buyers is not None:
        buyers = _unique(buyers, "buyers")
    if goods is not None:
        goods = _unique(goods, "goods")
    if type(valuations) not in _UNLABELLED:
        if _is_pandas(valuations, "DataFrame"):
            _refuse_as_data(valuations.columns, budgets, "budget", "a column", "a good")
            _refuse_as_data(valuations.index, supplies, "supply", "a row", "a buyer")
            buyers = _axis_names(valuations.index, buyers, "buyers")
            goods = _axis_names(valuations.columns, goods, "goods")
            valuations = _frame_values(valuations, "valuations")
        elif _is_mapping(valuations):
            valuations, buyers, goods = _from_mapping(valuations, buyers, goods)
    if type(budgets) not in _UNLABELLED:
        budgets, buyers = _aligned(budgets, buyers, "budgets", "buyers")
    if type(supplies) not in _UNLABELLED:
        supplies, goods = _aligned(supplies, goods, "supplies", "goods")
    return valuations, budgets, supplies, buyers, goods


def align_limits(
    limits: dict[str, Any], buyers: Labels | None, goods: Labels | None
) -> tuple[dict[str, Any], Labels | None, Labels | None]:
    """The same three, with labelled limits as arrays. A mapping may leave names out."""
    arrays = dict(limits)
    for what, data in limits.items():
        if type(data) in _UNLABELLED:
            continue
        if what == "max_each":
            arrays[what], buyers, goods = _aligned_table(data, buyers, goods, what)
        elif what == "reserves":
            arrays[what], goods = _aligned(_completed(data, goods, 0.0), goods, what, "goods")
        else:
            arrays[what], buyers = _aligned(
                _completed(data, buyers, np.inf), buyers, what, "buyers"
            )
    return arrays, buyers, goods


def _completed(data: Any, names: Labels | None, default: Any) -> Any:
    return dict.fromkeys(names or (), default) | dict(data) if _is_mapping(data) else data


def _aligned_table(
    data: Any, buyers: Labels | None, goods: Labels | None, what: str
) -> tuple[Any, Labels | None, Labels | None]:
    """A limit for each pair, given by pair, by good or by buyer."""
    if _is_pandas(data, "DataFrame"):
        values, goods = _in_order(
            _frame_values(data, what), _unique(data.columns, what), goods, what, "goods"
        )
        values, buyers = _in_order(values.T, _unique(data.index, what), buyers, what, "buyers")
        return values.T, buyers, goods
    if _is_mapping(data) and any(map(_is_mapping, data.values())):
        if buyers is None:
            raise ValueError(
                f"{what} given by name needs named buyers: pass buyers= or a DataFrame"
            )
        rows = _completed(data, buyers, {})
        match(tuple(rows), buyers, what, "buyers")
        table = (
            _aligned(_completed(rows[name], goods, np.inf), goods, what, "goods")[0]
            for name in buyers
        )
        return np.array(np.broadcast_arrays(*table)), buyers, goods
    if not (_is_mapping(data) or _is_pandas(data, "Series")):
        return data, buyers, goods
    own = set(data.keys())
    by_buyer, by_good = (bool(own) and own <= set(names or ()) for names in (buyers, goods))
    if by_buyer and by_good:
        raise ValueError(f"{what}'s names fit both the buyers and the goods: give a whole table")
    if by_buyer:
        return (
            _aligned(_completed(data, buyers, np.inf), buyers, what, "buyers")[0][:, None],
            buyers,
            goods,
        )
    values, goods = _aligned(_completed(data, goods, np.inf), goods, what, "goods")
    return values, buyers, goods


def match(have: Sequence[Hashable], want: Sequence[Hashable], what: str, side: str) -> list[int]:
    """For each name in `want`, its position in `have`. Both must hold the same names."""
    position = {name: i for i, name in enumerate(have)}
    wanted = set(want)
    missing = [name for name in want if name not in position]
    extra = [name for name in have if name not in wanted]
    faults = []
    if missing:
        faults.append(f"no entry for {listing(missing)}")
    if extra:
        faults.append(f"not among the {side}: {listing(extra)}")
    if faults:
        raise ValueError(f"{what} are matched to the {side} by name: {'; '.join(faults)}")
    return [position[name] for name in want]


def listing(names: Sequence[Hashable], most: int = 5) -> str:
    """The first few names, quoted, and a count of the others."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def _is_pandas(value: Any, kind: str) -> bool:
    # Nobody can hold a pandas object unless pandas is already loaded.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def _is_mapping(value: Any) -> bool:
    # SciPy's dictionary-of-keys matrices are mappings too.
    return isinstance(value, Mapping) and not hasattr(value, "shape")


def _unique(names: Any, what: str) -> Labels:
    if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
        raise ValueError(f"{what} must be a sequence of names, not {type(names).__name__}")
    labels = tuple(names.tolist() if hasattr(names, "tolist") else names)
    try:
        distinct = len(set(labels))
    except TypeError as error:
        raise ValueError(f"{what} must be a flat sequence of names ({error})") from None
    if distinct < len(labels):
        repeated = [name for name, count in Counter(labels).items() if count > 1]
        raise ValueError(f"names occur more than once in {what}: {listing(repeated)}")
    return labels


def _axis_names(axis: Any, given: Labels | None, side: str) -> Labels:
    names = _unique(axis, f"the {side} of valuations")
    if given is None:
        return names
    if names != given and names != tuple(range(len(given))):
        raise ValueError(
            f"{side}= differs from the DataFrame's own labels ({listing(names)}): "
            "leave it out, or relabel the DataFrame"
        )
    return given


def _refuse_as_data(axis: Any, given: Any, word: str, line: str, role: str) -> None:
    """A file's budget column or supply row, loaded by pandas, must not turn into valuations."""
    if given is not None:
        return
    plural = {"budget": "budgets", "supply": "supplies"}[word]
    for name in axis.tolist():
        if isinstance(name, str) and name.strip().casefold() in (word, plural):
            raise ValueError(
                f"valuations has {line} named {name!r}: take it out and pass it as {plural}=, "
                f"or, if it really is {role}, pass {plural}= explicitly"
            )


def _frame_values(frame: Any, what: str) -> np.ndarray:
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "biuf":
            continue
        for row, cell in frame.iloc[:, position].dropna().items():
            _check_number(cell, f"{what}, row {row!r}, column {frame.columns[position]!r}")
    kinds = {dtype.kind for dtype in frame.dtypes}
    if kinds <= set("biuf"):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
        if kinds.isdisjoint("iu") or not has_large(values):
            return values
    return narrowed(frame.astype(object).where(frame.notna(), np.nan).to_numpy())


def _check_number(cell: Any, place: str) -> None:
    if not isinstance(cell, Number | np.bool_) or isinstance(cell, complex):
        raise ValueError(
            f"{place}: {cell!r} is not a real number "
            "(a DataFrame's column of names belongs in its index: see set_index)"
        )


def _from_mapping(
    table: Mapping[Hashable, Any], buyers: Labels | None, goods: Labels | None
) -> tuple[np.ndarray, Labels, Labels]:
    """Valuations from ``{buyer: {good: value}}``; a pair that is left out has no value."""
    if not all(_is_mapping(row) for row in table.values()):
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
            _check_number(cell, f"valuations, buyer {buyer!r}, good {good!r}")
            rows.append(i)
            columns.append(column[good])
            cells.append(cell)
    listed = narrowed(np.array(cells, dtype=object))
    values = np.zeros((len(buyers), len(goods)), dtype=listed.dtype)
    values[rows, columns] = listed
    return values, buyers, goods


def _aligned(data: Any, names: Labels | None, what: str, side: str) -> tuple[Any, Labels | None]:
    """Budgets or supplies in the order of `names`. A DataFrame is a batch, a row per market."""
    if _is_mapping(data):
        if names is None:
            raise ValueError(f"{what} given by name need named {side}: pass {side}= or a DataFrame")
        for name, cell in data.items():
            _check_number(cell, f"{what}, entry {name!r}")
        own, values = tuple(data), narrowed(np.array(list(data.values()), dtype=object))
    elif _is_pandas(data, "Series"):
        own, values = _unique(data.index, what), _frame_values(data.to_frame(what), what)[:, 0]
    elif _is_pandas(data, "DataFrame"):
        if data.shape[1] == 1 and names is not None and tuple(data.columns) != names:
            return _aligned(data.iloc[:, 0], names, what, side)
        own, values = _unique(data.columns, what), _frame_values(data, what)
    else:
        return data, names
    return _in_order(values, own, names, what, side)


def _in_order(
    values: np.ndarray, own: Labels, names: Labels | None, what: str, side: str
) -> tuple[np.ndarray, Labels | None]:
    """`values`, whose last axis is named by `own`, in the order of `names`."""
    if names is not None:
        return values[..., match(own, names, what, side)], names
    positions = tuple(range(len(own)))
    if set(own) == set(positions):
        return values[..., match(own, positions, what, side)], None
    return values, own

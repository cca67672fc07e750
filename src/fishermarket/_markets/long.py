"""Valuations from three columns: buyers' IDs, goods' IDs and values."""

import sys
from collections.abc import Hashable
from importlib.util import find_spec
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

# Valuations stay sparse above this many pairs, if at most this share of them is listed.
_SPARSE_PAIRS = 250_000
_SPARSE_SHARE = 0.25
# Integer IDs index a table directly while it is at most this many times as long as the column.
_TABLE_PER_ROW = 4
# What fills the rest of 8 bytes after a text of each length. UTF-8 never holds the byte 255.
_PADDING = np.array([2**64 - 256**length for length in range(9)], dtype=np.uint64)


class Coded(NamedTuple):
    """A column of IDs: the distinct ones in order of appearance, and each row's place in them."""

    labels: tuple[Hashable, ...]
    codes: np.ndarray

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


class RepeatedPairError(ValueError):
    """Two rows, counted from 0, give a value for the same buyer and good."""

    def __init__(self, message: str, earlier: int = 0, later: int = 0, repeats: Any = ()) -> None:
        super().__init__(message)
        self.earlier, self.later = earlier, later
        #: Every row that repeats an earlier one.
        self.repeats = repeats


def from_columns(
    buyers: Any, goods: Any, values: Any, dense: bool = False
) -> tuple[Any, tuple[Hashable, ...], tuple[Hashable, ...]]:
    """The valuations, the buyers' labels and the goods' labels. See `factorize` and `matrix`."""
    rows, columns = factorize(buyers, "buyer"), factorize(goods, "good")
    return matrix(rows, columns, values, dense), rows.labels, columns.labels


def factorize(ids: Any, what: str = "ID") -> Coded:
    """Code a sequence or a NumPy, pandas, Polars or Arrow column. A missing ID is an error."""
    labels, codes = _distinct(ids)
    missing = [code for code, label in enumerate(labels) if label is None or label != label]
    if missing or codes.min(initial=0) < 0:
        row = np.argmax(np.isin(codes, [-1, *missing]))
        raise ValueError(f"the {what} is missing in row {row}, counted from 0")
    return Coded(tuple(labels), codes)


def matrix(
    buyers: Coded, goods: Coded, values: Any, dense: bool = False, dtype: type = np.float64
) -> Any:
    """Buyers × goods, with 0 for a pair that is not listed; CSR if large and mostly empty.

    A pair that is listed twice raises `RepeatedPairError`. The values are not checked.
    """
    values = np.asarray(values, dtype=dtype)
    shape, pairs = (len(buyers.labels), len(goods.labels)), (buyers.codes, goods.codes)
    size = shape[0] * shape[1]
    if not dense and size > _SPARSE_PAIRS and len(values) <= _SPARSE_SHARE * size:
        from scipy.sparse import csr_array

        table = csr_array((values, pairs), shape=shape)
        distinct = table.nnz  # repeats have been summed
        table.eliminate_zeros()
    else:
        table, listed = np.zeros(shape, dtype), np.zeros(shape, dtype=bool)
        table[pairs], listed[pairs] = values, True
        distinct = np.count_nonzero(listed)
    if distinct < len(values):
        raise _first_repeat(buyers, goods)
    return table


def _first_repeat(buyers: Coded, goods: Coded) -> RepeatedPairError:
    pairs = buyers.codes.astype(np.int64) * len(goods.labels) + goods.codes
    _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[which] != np.arange(len(pairs)))
    later = int(repeats[0])
    earlier = int(first[which[later]])
    buyer, good = buyers.labels[buyers.codes[later]], goods.labels[goods.codes[later]]
    return RepeatedPairError(
        f"buyer {buyer!r} and good {good!r} are listed twice, in rows {earlier} and {later}, "
        "counted from 0: keep one row for each pair",
        earlier,
        later,
        repeats,
    )


def _distinct(ids: Any) -> tuple[list[Any], np.ndarray]:
    """By the hash table of the library that owns the column. A missing ID may be coded -1."""
    library = type(ids).__module__.partition(".")[0]
    if library == "pandas":
        codes, labels = sys.modules["pandas"].factorize(ids)
        return labels.tolist(), codes
    if library == "pyarrow" or (library == "polars" and find_spec("pyarrow")):
        return _distinct_arrow(ids.to_arrow() if library == "polars" else ids)
    if library == "polars":
        ids = ids.to_numpy() if ids.dtype.is_integer() and not ids.null_count() else ids.to_list()
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iuf" and len(ids):
        return _distinct_numbers(ids)
    cells = ids.tolist() if isinstance(ids, np.ndarray) else list(ids)
    code = {label: k for k, label in enumerate(dict.fromkeys(cells))}
    return list(code), np.fromiter(map(code.__getitem__, cells), np.intp, len(cells))


def _distinct_arrow(ids: Any) -> tuple[list[Any], np.ndarray]:
    import pyarrow as pa

    ids = pa.chunked_array([ids]) if isinstance(ids, pa.Array) else ids
    if pa.types.is_dictionary(ids.type):
        # Its own dictionary may be in any order, and hold IDs that no row has.
        whole = ids.unify_dictionaries().combine_chunks()
        used, codes = _distinct_arrow(whole.indices)
        return whole.dictionary.take(pa.array(used, pa.int64())).to_pylist(), codes
    prefix, packed = _packed(ids) if ids.type in (pa.string(), pa.large_string()) else (b"", [])
    coded = (pa.chunked_array(packed) if packed else ids).dictionary_encode("encode")
    coded = coded.combine_chunks()
    if not packed:
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()
    ends = coded.dictionary.to_numpy().astype("<u8").view("V8").tolist()
    return [(prefix + end.rstrip(b"\xff")).decode() for end in ends], coded.indices.to_numpy()


def _packed(texts: Any) -> tuple[bytes, list[np.ndarray]]:
    """A start that all texts share, and the rest of each as an integer, which hashes faster.

    There are no integers if some rest is longer than 8 bytes.
    """
    import pyarrow as pa
    from pyarrow import compute

    chunks = [chunk for chunk in texts.chunks if len(chunk)]
    if not chunks or texts.null_count:
        return b"", []
    kind = np.int32 if texts.type == pa.string() else np.int64
    offsets = [
        np.frombuffer(c.buffers()[1], kind, c.offset + len(c) + 1)[c.offset :] for c in chunks
    ]
    longest, prefix = max(int(np.diff(edges).max()) for edges in offsets), b""
    if longest > 8:
        ends = [text.encode() for text in compute.min_max(texts).as_py().values()]
        prefix = commonprefix(ends)  # noqa: RUF071 (these are not paths)
    if longest > len(prefix) + 8:
        return b"", []
    packed = []
    for chunk, edges in zip(chunks, offsets, strict=True):
        padded = bytes((chunk.buffers()[2] or b"")[edges[0] : edges[-1]]) + bytes(8)
        words = np.ndarray(len(padded) - len(prefix) - 7, "<u8", padded, len(prefix), strides=1)
        packed.append(words[edges[:-1] - edges[0]] | _PADDING.take(np.diff(edges) - len(prefix)))
    return prefix, packed


def _distinct_numbers(ids: np.ndarray) -> tuple[list[Any], np.ndarray]:
    count = len(ids)
    if ids.dtype.kind != "f" and ids.min() >= 0 and ids.max() <= _TABLE_PER_ROW * count:
        slots = ids
    else:
        slots = np.unique(ids, return_inverse=True)[1]
    first = np.full(int(slots.max()) + 1, count)
    np.minimum.at(first, slots, np.arange(count))
    rows = np.sort(first[first < count])
    first[slots[rows]] = np.arange(len(rows))
    return ids[rows].tolist(), first[slots]

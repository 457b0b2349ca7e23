"""Columns to lines of text. Each column is encoded whole and then cut up, which is far faster than row by row."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import orjson

from radar_pipeline.core.sampletypes import Array

Cells = bytes | list[bytes]  # the same text for every row, or one for each

_ROWS = 512  # whose text stays in the cache, and in memory that the allocator keeps


def serialisable(column: Array) -> Any:
    """What orjson takes for a column."""
    if isinstance(column, np.ma.MaskedArray):
        is_masked = np.ma.getmask(column)
        masked = np.count_nonzero(is_masked)
        if masked == column.size == len(column):  # as from a source with no clock
            return [None] * len(column)
        values = np.ascontiguousarray(column)
        return np.where(is_masked, None, values).tolist() if masked else values  # type: ignore[call-overload]
    return column.tolist() if column.dtype.kind in "OU" else np.ascontiguousarray(column)


def row_count(columns: Mapping[str, Array]) -> int:
    return len(next(iter(columns.values())))


def slices(columns: Mapping[str, Array]) -> Iterator[tuple[dict[str, Array], int]]:
    """A few rows at a time, with their number."""
    rows = row_count(columns)
    for first in range(0, rows, _ROWS):
        yield {name: column[first : first + _ROWS] for name, column in columns.items()}, min(_ROWS, rows - first)


def cells_of_lists(column: Array) -> list[bytes]:
    """The same as `cells`, for lists of any length."""
    return [orjson.dumps(values)[1:-1] for values in column]


def cells(column: Array, null: bytes = b"null") -> Cells:
    """Each row's value as JSON, less its outermost brackets. NaN and masked values become `null`."""
    if column.dtype == object:
        return cells_of_lists(column)
    if column.dtype.kind == "U":  # one of a few fixed words
        is_constant = len(column) and (column == column[0]).all()
        return orjson.dumps(str(column[0])) if is_constant else [orjson.dumps(word) for word in column.tolist()]
    text = orjson.dumps(serialisable(column), option=orjson.OPT_SERIALIZE_NUMPY)
    if null != b"null" and b"n" in text:
        text = text.replace(b"null", null)
    if column.ndim == 1:
        first = text[1 : text.find(b",")]
        is_constant = (
            len(text) == (len(first) + 1) * len(column) + 1 and text[1:-1] == ((first + b",") * len(column))[:-1]
        )
        return first if is_constant else text[1:-1].split(b",")
    if column.ndim == 2:  # the search for one byte is several times as fast as that for three
        return [cell[:-2] for cell in text.split(b"[")[2:]]
    closing, opening = b"]" * (column.ndim - 2), b"[" * (column.ndim - 2)
    return text[2:-2].replace(closing + b"],[" + opening, closing + b"\n" + opening).split(b"\n")


def joined(fields: Iterable[Cells], rows: int) -> bytes:
    """The first cell of each field, then the second of each, and so on."""
    merged: list[Cells] = [b""]
    for field in fields:
        if isinstance(field, bytes) and isinstance(merged[-1], bytes):
            merged[-1] += field
        else:
            merged.append(field)
    pieces = [field if isinstance(field, bytes) else b"" for field in merged] * rows
    for at, field in enumerate(merged):
        if isinstance(field, list):
            pieces[at :: len(merged)] = field
    return b"".join(pieces)

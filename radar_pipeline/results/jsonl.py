"""Strict JSON straight from columns. NaN and masked values become null."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import orjson

from radar_pipeline.sampletypes import Array

FORMAT_VERSION = 1


def serialisable(column: Array) -> Any:
    """What orjson takes for a column."""
    return (
        column.tolist()
        if isinstance(column, np.ma.MaskedArray) or column.dtype == object
        else np.ascontiguousarray(column)
    )


def lines(columns: Mapping[str, Array]) -> bytes:
    """One line for each row. Each column is encoded whole and then cut up, which is twice as fast as row by row."""
    template, cells = b'{"v":%d' % FORMAT_VERSION, []
    for name, column in columns.items():
        if not len(column):
            return b""
        opening, closing = b"[" * (column.ndim - 1), b"]" * (column.ndim - 1)
        if column.dtype == object:  # lists of any length
            cells.append(list(map(orjson.dumps, column)))
        else:
            text = orjson.dumps(serialisable(column), option=orjson.OPT_SERIALIZE_NUMPY)
            cells.append(text[column.ndim : -column.ndim].split(closing + b"," + opening))
        template += b',"%b":%b%%b%b' % (name.encode(), opening, closing)
    return b"".join(map((template + b"}\n").__mod__, zip(*cells, strict=True)))


class JsonlWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, columns: Mapping[str, Array]) -> None:
        self._file.write(lines(columns))

    def close(self) -> None:
        """Nothing is held back."""

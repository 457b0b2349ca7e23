"""Strict JSON straight from columns. NaN and masked values become null."""

from collections.abc import Iterator, Mapping
from typing import IO

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.results.cells import Cells, cells, joined, slices

FORMAT_VERSION = 1


def lines(columns: Mapping[str, Array]) -> Iterator[bytes]:
    """One line for each row, many at a time."""
    for some, rows in slices(columns):
        fields: list[Cells] = [b'{"v":%d' % FORMAT_VERSION]
        for name, column in some.items():
            is_list = column.ndim > 1 or column.dtype == object
            fields += b',"%b":' % name.encode() + b"[" * is_list, cells(column), b"]" * is_list
        yield joined([*fields, b"}\n"], rows)


class JsonlWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, columns: Mapping[str, Array]) -> None:
        self._file.writelines(lines(columns))

    def close(self) -> None:
        """Nothing is held back."""

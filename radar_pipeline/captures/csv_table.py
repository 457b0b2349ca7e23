"""Finds the table of numbers in a text file, however an instrument or a spreadsheet has saved it."""

import csv
import itertools
import json
import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from radar_pipeline.core.errors import InputError

log = logging.getLogger(__name__)

MAX_LINE = 2**16
LINES_EXAMINED = 2000

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:e[-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
_AMOUNT = re.compile(r"[-+]?[\d.,]*\d(?:e[-+]?\d+)? ?[^\W\d]{0,3}", re.IGNORECASE)  # perhaps with a unit
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-")
_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "\N{BYTE ORDER MARK}\N{ZERO WIDTH SPACE}\x1a\0")

Line = tuple[int, list[str]]


class CsvTable(NamedTuple):
    path: Path
    separator: str
    decimal: str
    columns: list[int]  # those that hold numbers
    headings: list[list[str]]  # the rows above them
    first_line: int

    def labels(self, column: int) -> list[str]:
        """Return what stands above a column in the last rows of headings, which may be its name and its unit."""
        return [row[column] for row in self.headings[-4:] if len(row) > max(column, len(self.columns) - 1)]


def _texts(path: Path) -> Iterator[tuple[int, str]]:
    """Lines that are not empty. Numbers are ASCII in every code page, so an unknown one only garbles the headings."""
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))
    with path.open(encoding=encoding, errors="surrogateescape" if encoding.startswith("utf-8") else "replace") as file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            if len(text) == MAX_LINE:
                raise InputError(f"{path}, line {number}: it has over {MAX_LINE:,} characters; is this a text file?")
            if text.strip():
                yield number, text


def _tidy(cell: str) -> str:
    if cell.isascii() and "\x1a" not in cell:
        return cell.strip(" \t\r\n\"'")
    cell = (
        unicodedata.normalize("NFKC", cell.replace("\udca0", " ").replace("\N{INFINITY}", "inf"))
        .translate(_TYPOGRAPHY)
        .strip(" \t\r\n\"'")
    )
    return re.sub(r"(?<=\d) (?=\d{3})", "", cell)


def _split(texts: Iterable[tuple[int, str]], separator: str) -> Iterator[Line]:
    for number, text in texts:
        if '"' in text:
            cells = next(csv.reader([text.strip(" \r\n")], delimiter=separator, skipinitialspace=True))
        else:
            cells = text.split(None if separator == " " else separator)
        cells = list(map(_tidy, cells))
        if any(cells):
            yield number, cells


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if _NUMBER.fullmatch(cell))


def find_table(path: Path, decimal: str) -> CsvTable:
    """Work out how a text file's table is laid out from its first lines. `decimal` is auto, point or comma."""
    texts = list(itertools.islice(_texts(path), LINES_EXAMINED))
    candidates = []
    for separator in _SEPARATORS:
        lines = list(_split(texts, separator))
        usual = Counter(filter(None, (_numeric(cells) for _, cells in lines))).most_common(1)
        if usual:  # the right separator leaves the fewest cells that are not numbers, or failing that cuts the most
            like = [cells for _, cells in lines if _numeric(cells) == usual[0][0]]
            is_clean = all(
                _NUMBER.fullmatch(cell) or not re.search(r"\d[\t;| ]+[-+\d]|[\t;|]", cell) for cell in like[-1]
            )
            candidates.append(
                ((is_clean, len(usual[0][0]) > 1, len(like) > len(lines) / 2), separator, lines, list(usual[0][0]))
            )
    if not candidates:
        raise InputError(f"{path} holds no rows of numbers in its first {LINES_EXAMINED:,} lines")
    _, separator, lines, columns = max(candidates, key=lambda candidate: candidate[0])
    columns = _with_sparse_columns(columns, [cells for _, cells in lines if set(columns) <= set(_numeric(cells))])

    def is_data(cells: list[str]) -> bool:
        wanted = [cells[column].lower() if column < len(cells) else "?" for column in columns]
        is_full = all(_NUMBER.fullmatch(cell) or _AMOUNT.fullmatch(cell) or cell in _MISSING for cell in wanted)
        return is_full and any(map(_NUMBER.fullmatch, wanted))

    start = next(n for n, (_, cells) in enumerate(lines) if is_data(cells))
    cells = [row[column] for _, row in lines[start:] if is_data(row) for column in columns]
    mark = {"point": ".", "comma": ","}.get(decimal) or _decimal_mark(path, cells)
    return CsvTable(path, separator, mark, columns, [cells for _, cells in lines[:start]], lines[start][0])


def _with_sparse_columns(columns: list[int], rows: list[list[str]]) -> list[int]:
    """A channel that is often blank, or badly written, is still one: leaving it out would renumber the others."""
    kept = set(columns)
    for column in set(range(max(map(len, rows)))) - kept:
        cells = [row[column] for row in rows if column < len(row)]
        amounts = sum(map(bool, map(_AMOUNT.fullmatch, cells)))
        is_gap = columns[0] < column < columns[-1] and not any(cells)
        if is_gap or amounts > (1 if column > columns[0] else min(len(rows) / 5, 30)):
            kept.add(column)
    return sorted(kept)


def _decimal_mark(path: Path, cells: list[str]) -> str:
    last_marks = [(max(".,", key=cell.rfind), cell) for cell in cells if "." in cell or "," in cell]
    certain = {mark for mark, cell in last_marks if not _GROUPED[mark].fullmatch(cell)}
    if len(certain) == 1:
        return certain.pop()
    if not any("," in cell for cell in cells):
        return "."
    example = next(cell for cell in cells if "," in cell)
    raise InputError(
        f"{path}: the comma in {example!r} could be a decimal mark or not; set capture.decimal to point or comma"
    )


def _value(cell: str, decimal: str) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = cell.partition(decimal)
    if "_" in cell or (grouping in whole and not _GROUPED[grouping].fullmatch(whole)):
        raise ValueError
    return float(whole.replace(grouping, "") + ("." if mark else "") + fraction)


def read_rows(table: CsvTable) -> Iterator[tuple[int, list[float]]]:
    """Each row's line number and numbers.

    An empty cell is NaN. Raises EOFError, at the end, if the last row is cut short.
    """
    path = table.path
    columns = table.columns
    odd: Line | None = None
    for number, cells in _split(_texts(path), table.separator):
        if number < table.first_line or cells in table.headings:
            continue
        is_text = not _NUMBER.fullmatch(cells[min(columns[0], len(cells) - 1)]) and cells[0].lower() not in _MISSING
        if odd and not is_text:
            raise InputError(
                f"{path}, line {odd[0]}: expected {len(columns)} numbers, and found "
                f"{table.separator.join(odd[1])!r:.80}"
            )
        if is_text or len(cells) <= columns[-1]:
            odd = odd or (number, cells)
            continue
        if any(_NUMBER.fullmatch(cell) for cell in cells[columns[-1] + 1 :]):
            raise InputError(f"{path}, line {number}: it has more numbers than the {len(columns)} of the other rows")
        try:
            yield number, [_value(cells[column], table.decimal) for column in columns]
        except ValueError:
            shown = table.separator.join(cells)
            raise InputError(
                f"{path}, line {number}: {shown!r:.80} holds something that is not a number with the decimal mark "
                f"{table.decimal!r}"
            ) from None
    if odd and _NUMBER.fullmatch(odd[1][0]):
        raise EOFError(f"{path} is truncated: line {odd[0]} is incomplete")
    if odd:
        log.warning("%s: ignored the text from line %d on, below the numbers.", path, odd[0])

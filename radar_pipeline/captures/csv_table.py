"""Finds the table of numbers in a text file, however an instrument or a spreadsheet has saved it."""

import csv
import itertools
import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from radar_pipeline.captures.csv_cells import (
    AMOUNT,
    GROUPED,
    MISSING,
    NUMBER,
    UNITS,
    digits_of,
    tidy,
    unit_of,
    value_of,
)
from radar_pipeline.captures.csv_headings import BLOCK_WIDTH, settings_blocks
from radar_pipeline.core.errors import InputError

log = logging.getLogger(__name__)

MAX_LINE = 2**16
LINES_EXAMINED = 2000

_SEPARATORS = ("\t", ";", "|", ",", " ")

Line = tuple[int, list[str]]


class CsvTable(NamedTuple):
    path: Path
    separator: str
    decimal: str
    columns: list[int]  # those that hold numbers
    headings: list[list[str]]  # the rows above them
    first_line: int
    bases: list[str | None]  # for each column, the base unit of its cells, or None if they are plain numbers
    units_beside: list[int]  # the columns whose units stand in the next one
    blocks: dict[int, str]  # the first column of each block of settings, and the unit of the times beside it

    def labels(self, column: int) -> list[str]:
        """Return what stands above a column in the last rows of headings, which may be its name and its unit."""
        if unit := self.blocks.get(column - BLOCK_WIDTH):
            return [f"Time ({unit})"]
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


def _split(texts: Iterable[tuple[int, str]], separator: str) -> Iterator[Line]:
    for number, text in texts:
        if '"' in text:
            cells = next(csv.reader([text.strip(" \r\n")], delimiter=separator, skipinitialspace=True))
        else:
            cells = text.split(None if separator == " " else separator)
        cells = list(map(tidy, cells))
        if any(cells):
            yield number, cells


def _without_settings(lines: Iterable[Line], blocks: dict[int, str]) -> Iterator[Line]:
    """Blank the blocks of settings, whose numbers are not samples. A block can be longer than a short record."""
    hidden = {first + offset for first in blocks for offset in range(BLOCK_WIDTH)}
    for number, cells in lines:
        kept = ["" if column in hidden else cell for column, cell in enumerate(cells)] if hidden else cells
        if any(kept):
            yield number, kept


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if unit_of(cell))


class _Reading(NamedTuple):
    """This is what one separator makes of the first lines."""

    merit: tuple[bool, bool, bool]
    separator: str
    blocks: dict[int, str]
    lines: list[Line]
    columns: list[int]  # those that usually hold numbers


def _readings(texts: list[tuple[int, str]]) -> Iterator[_Reading]:
    """The right separator leaves the fewest cells that are not numbers, or failing that cuts the most."""
    for separator in _SEPARATORS:
        lines = list(_split(texts, separator))
        blocks = settings_blocks([cells for _, cells in lines])
        lines = list(_without_settings(lines, blocks))
        patterns = [_numeric(cells) for _, cells in lines]
        for usual, count in Counter(filter(None, patterns)).most_common(1):
            last = [cells for (_, cells), pattern in zip(lines, patterns, strict=True) if pattern == usual][-1]
            is_clean = all(unit_of(cell) or not re.search(r"\d[\t;| ]+[-+\d]|[\t;|]", cell) for cell in last)
            yield _Reading((is_clean, len(usual) > 1, count > len(lines) / 2), separator, blocks, lines, list(usual))


def find_table(path: Path, decimal: str) -> CsvTable:
    """Work out how a text file's table is laid out from its first lines. `decimal` is auto, point or comma."""
    texts = list(itertools.islice(_texts(path), LINES_EXAMINED))
    reading = max(_readings(texts), key=lambda reading: reading.merit, default=None)
    if reading is None:
        raise InputError(f"{path} holds no rows of numbers in its first {LINES_EXAMINED:,} lines")
    _, separator, blocks, lines, columns = reading
    usual = [(number, cells) for number, cells in lines if set(_numeric(cells)).issuperset(columns)]
    columns = _with_sparse_columns(columns, [cells for _, cells in usual], blocks)
    units_beside = [column for column in columns if _has_units_beside(column, usual)]
    bases = _bases(columns, [_joined(cells, units_beside) for _, cells in usual])

    def is_data(cells: list[str]) -> bool:
        if len(cells) <= columns[-1]:
            return False
        wanted = [cells[column] for column in columns]
        is_full = all(NUMBER.fullmatch(cell) or AMOUNT.fullmatch(cell) or cell.lower() in MISSING for cell in wanted)
        return is_full and any(
            NUMBER.fullmatch(cell) or ((unit := unit_of(cell)) and unit.base == base)
            for cell, base in zip(wanted, bases, strict=True)
        )

    data = [(number, cells) for number, cells in lines if is_data(cells)]
    if not data:
        raise InputError(f"{path}, line {usual[0][0]}: {separator.join(usual[0][1])!r:.80} is not a row of numbers")
    first_line = data[0][0]
    numbers = [digits_of(cells[column]) for _, cells in data for column in columns]
    mark = {"point": ".", "comma": ","}.get(decimal) or _decimal_mark(path, numbers)
    headings = [cells for number, cells in lines if number < first_line]
    if headings and _is_spoiled_row(headings[-1], columns):
        text = "%s, line %d: %.80r is taken as a heading, since one of its cells is not a number."
        log.warning(text, path, lines[len(headings) - 1][0], separator.join(headings[-1]))
    return CsvTable(path, separator, mark, columns, headings, first_line, bases, units_beside, blocks)


def _is_spoiled_row(cells: list[str], columns: list[int]) -> bool:
    """Headings may number the channels, but they do not hold fractions in all the columns but one."""
    numbers = [digits_of(cells[column]) for column in columns if column < len(cells) and unit_of(cells[column])]
    return len(numbers) >= max(len(columns) - 1, 2) and not all(map(str.isdecimal, numbers))


def _with_sparse_columns(columns: list[int], rows: list[list[str]], blocks: dict[int, str]) -> list[int]:
    """A channel that is often blank, or badly written, is still one: leaving it out would renumber the others."""
    filled = {column for row in rows for column, cell in enumerate(row) if cell}
    filled.update(first + offset for first in blocks for offset in range(BLOCK_WIDTH))
    amounts = Counter(column for row in rows for column, cell in enumerate(row) if AMOUNT.fullmatch(cell))
    gaps = set(range(columns[0], columns[-1])) - filled
    sparse = {
        column for column, count in amounts.items() if count > (1 if column > columns[0] else min(len(rows) / 5, 30))
    }
    return sorted({*columns, *gaps, *sparse})


def _has_units_beside(column: int, lines: list[Line]) -> bool:
    """A space before each unit makes it a cell of its own, where spaces also part the columns."""
    beside = (UNITS.get(cells[column + 1]) for _, cells in lines if len(cells) > column + 1)
    return sum(bool(unit and unit.base) for unit in beside) > max(len(lines) / 2, 1)


def _joined(cells: list[str], units_beside: list[int]) -> list[str]:
    """Return the cells with each unit that stands alone also written after its number."""
    if not units_beside:
        return cells
    joined = list(cells)
    for column in units_beside:
        if column + 1 < len(cells) and AMOUNT.fullmatch(cells[column]):
            joined[column] += cells[column + 1]
    return joined


def _bases(columns: list[int], rows: list[list[str]]) -> list[str | None]:
    """Return each column's base unit. It takes two cells to show one, since one may be a heading or a slip."""
    seen: dict[int, Counter[str]] = {column: Counter() for column in columns}
    for row in rows:
        for column, cell in enumerate(row):
            if column in seen and (unit := unit_of(cell)) and unit != UNITS[""]:
                seen[column][unit.base] += 1
    return [next((base for base, count in bases.most_common(1) if count > 1), None) for bases in seen.values()]


def _decimal_mark(path: Path, cells: list[str]) -> str:
    last_marks = [(max(".,", key=cell.rfind), cell) for cell in cells if "." in cell or "," in cell]
    certain = {mark for mark, cell in last_marks if not GROUPED[mark].fullmatch(cell)}
    if len(certain) == 1:
        return certain.pop()
    if not any("," in cell for cell in cells):
        return "."
    example = next(cell for cell in cells if "," in cell)
    raise InputError(
        f"{path}: the comma in {example!r:.40} could be a decimal mark or not; set capture.decimal to point or comma"
    )


def read_rows(table: CsvTable) -> Iterator[tuple[int, list[float]]]:
    """Yield each row's line number and numbers, those with a unit in its base unit.

    An empty cell is NaN. Raises EOFError, at the end, if the last row is cut short.
    """
    path = table.path
    columns = table.columns
    headings = set(map(tuple, table.headings))
    odd: Line | None = None
    for number, cells in _without_settings(_split(_texts(path), table.separator), table.blocks):
        if number < table.first_line or tuple(cells) in headings:
            continue
        is_text = not unit_of(cells[min(columns[0], len(cells) - 1)]) and cells[0].lower() not in MISSING
        is_text = is_text and not (table.bases[0] is not None and AMOUNT.fullmatch(cells[0]))
        if odd and not is_text:
            raise InputError(
                f"{path}, line {odd[0]}: expected {len(columns)} numbers, and found "
                f"{table.separator.join(odd[1])!r:.80}"
            )
        if is_text or len(cells) <= columns[-1]:
            odd = odd or (number, cells)
            continue
        if any(map(unit_of, cells[columns[-1] + 1 :])):
            raise InputError(f"{path}, line {number}: it has more numbers than the {len(columns)} of the other rows")
        yield number, _values(table, number, _joined(cells, table.units_beside))
    if odd and unit_of(next(filter(None, odd[1]))):
        raise EOFError(f"{path} is truncated: line {odd[0]} is incomplete")
    if odd:
        log.warning("%s: ignored the text from line %d on, below the numbers.", path, odd[0])


def _values(table: CsvTable, number: int, cells: list[str]) -> list[float]:
    values = []
    for column, base in zip(table.columns, table.bases, strict=True):
        try:
            values.append(value_of(cells[column], table.decimal, base))
        except ValueError:
            kind = f"a number of {base}, as the rest of its column is," if base else "a number"
            raise InputError(
                f"{table.path}, line {number}: {cells[column]!r:.40} is not {kind} with the decimal mark "
                f"{table.decimal!r}"
            ) from None
    return values

"""What an oscilloscope writes around its table: the step between rows, and blocks of settings beside the channels."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence

from radar_pipeline.captures.csv_cells import NUMBER, SECONDS, unit_of, value_of

BLOCK_WIDTH = 3  # a setting's name, its value and its unit

_FIRST_SETTINGS = ("record length", "sample interval")
_STEP_NAMES = ("sample interval", "time interval")
_TINC = re.compile(r"\btinc\s*=\s*([^\t]+)", re.IGNORECASE)


def settings_blocks(rows: Sequence[list[str]]) -> dict[int, str]:
    """Return the first column of each block of settings, and the unit that it gives for the times to its right.

    Tektronix and LeCroy instruments give each channel five columns: three of settings, the times and the values.
    """
    blocks: dict[int, str] = {}
    for row in rows:
        for column, cell in enumerate(row[:-4]):
            if cell.lower() in _FIRST_SETTINGS:
                is_number = [bool(NUMBER.fullmatch(each)) for each in row[column + 2 : column + 5]]
                if is_number == [False, True, True]:
                    blocks[column] = "s"
    for row in rows if blocks else ():
        for column, (name, value) in enumerate(itertools.pairwise(row)):
            if column in blocks and name.lower() == "horizontal units" and value:
                blocks[column] = value
    return blocks


def stated_step_s(headings: Sequence[list[str]]) -> float | None:
    """Return the time from one row to the next, if the headings state it."""
    for text in _step_texts(headings):
        unit = unit_of(text)
        with contextlib.suppress(ValueError):
            if unit and unit.base in ("", "s"):
                step_s = value_of(text.replace(",", "."), ".", unit.base)
                if 0 < step_s < math.inf:
                    return step_s
    return None


def _step_texts(headings: Sequence[list[str]]) -> Iterator[str]:
    """Rigol puts the step under `Increment` or after `tInc =`, and others put it to the right of its name."""
    for names, values in itertools.pairwise(headings):
        yield from (value for name, value in zip(names, values, strict=False) if name.lower() == "increment")
    for row in headings:
        if match := _TINC.search("\t".join(row)):
            yield match[1]
        if len(row) > 1 and row[0].lower().rstrip(" :") in _STEP_NAMES:
            yield row[1] + (row[2] if len(row) > 2 and row[2] in SECONDS else "")

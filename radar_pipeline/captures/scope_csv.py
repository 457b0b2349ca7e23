"""Oscilloscope CSV: a column of times, which gives the rate, and one for each channel.

The text is parsed once, into a temporary file, because the rate needs every time before the first sample is used.
"""

import contextlib
import itertools
import logging
import re
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from radar_pipeline.captures.base import Blob, Capture, read_instants
from radar_pipeline.captures.csv_table import CsvTable, find_table, read_rows
from radar_pipeline.core import limits
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 2**14
_UNEVEN = 0.3  # of a step: further from an even grid than rounding would leave a time
_TIME_NAME = re.compile(r"^(t|x|x-axis)\b|time|zeit|temps|tiempo|second|время", re.IGNORECASE)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_SPELLINGS = {
    "s": "s sec secs second seconds \N{CYRILLIC SMALL LETTER ES} сек 秒",
    "ms": "ms msec millisecond milliseconds мс",
    "us": "us usec microsecond microseconds \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s мкс",
    "ps": "ps",
    "min": "min minute minutes",
    "ns": "ns nsec nanosecond nanoseconds нс",
}
# Each also as it reads when a file in a legacy code page is taken for UTF-8.
_UNITS = {
    spelling.encode(page, "replace").decode("utf-8", "surrogateescape"): unit
    for unit, spellings in _SPELLINGS.items()
    for spelling, page in itertools.product(spellings.split(), ("utf-8", "cp1251", "cp1252", "mac_roman"))
}

Rows = Callable[[], Iterator[Array]]  # (row, 1 + column): the line number, then the numbers


def open_csv(path: Path, settings: Settings) -> Capture:
    table = find_table(path, settings.capture.decimal)
    rows, length, damage = _parsed(table)
    time, channels = _roles(table, next(rows())[:, 1:], settings)
    if not channels:
        raise InputError(
            f"{path} has a column of times and no channel; if it has no times, set capture.time_column to none"
        )
    if time is None and settings.capture.time_gaps:
        raise InputError(f"capture.time_gaps is set, and {path} has no column of times as plain numbers")
    step = rate_hz = None
    if time is not None and length > 1:
        step = _time_step(path, rows, 1 + time, length, settings)
        has_unit = _unit(table, time) or _stated_increment(table) or settings.capture.time_unit != "auto"
        if step and (step != 1 or has_unit):  # or else it only counts the rows
            rate_hz = float(f"{1 / (step * _seconds(table, time, settings)):.12g}")
    elif increment := _stated_increment(table):
        rate_hz = 1 / increment
    if not settings.stream.sample_rate_hz and not (rate_hz and limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ):
        raise InputError(
            f"{path} has no column of times that gives a rate; set stream.sample_rate_hz, or capture.time_column"
        )

    def blocks() -> Iterator[Block]:
        origin = None
        for piece in rows():
            samples = piece[:, [1 + channel for channel in channels]]
            if time is None or step is None or not settings.capture.time_gaps:
                yield Block(samples, sample_rate_hz=rate_hz)
                continue
            origin = piece[0, 1 + time] if origin is None else origin
            index = np.rint((piece[:, 1 + time] - origin) / step).astype(np.int64)
            for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(index) != 1) + 1, len(index)]):
                yield Block(samples[start:stop], index[start], rate_hz)

    return Capture((path,), length, blocks, damage)


def _parsed(table: CsvTable) -> tuple[Rows, int, str | None]:
    store = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as `rows` does
    length = 0
    damage = None
    width = 1 + len(table.columns)

    def rows() -> Iterator[Array]:
        blob = Blob(str(table.path), 8 * width * length, lambda: contextlib.nullcontext(store))
        return read_instants(blob, 0, length, (width,), np.dtype(np.float64))

    weakref.finalize(rows, store.close)
    batch: list[list[float]] = []
    try:
        for number, values in read_rows(table):
            batch.append([number, *values])
            length += 1
            if len(batch) == _ROWS_AT_ONCE:
                store.write(np.array(batch).tobytes())
                batch.clear()
    except EOFError as error:
        damage = str(error)
    store.write(np.array(batch).tobytes())
    return rows, length, damage


def _roles(table: CsvTable, head: Array, settings: Settings) -> tuple[int | None, list[int]]:
    """Return which of the numeric columns holds the times, and which the channels. Row counters are neither."""
    steps = np.diff(head, axis=0)
    places = range(len(table.columns))
    chosen = settings.capture.time_column
    counters = [p for p in places if len(steps) > 1 and np.mean(steps[:, p] == 1) > 0.9 and (steps[:, p] >= 1).all()]
    if chosen == "auto":
        named = [
            p
            for p in places
            if any(map(_TIME_NAME.search, table.labels(table.columns[p]))) and (p not in counters or _unit(table, p))
        ]
        rising = (
            [
                p
                for p in places
                if p not in counters and np.mean(steps[:, p] < 0) < 0.01 and np.mean(steps[:, p] > 0) > 0.05
            ]
            if len(steps)
            else []
        )
        time = next(iter([p for p in named if p in rising or _unit(table, p)] or rising), None)
        if time is None and counters and (settings.capture.time_gaps or _stated_increment(table)):
            time = counters[0]
    elif chosen == "none" or chosen in table.columns:
        time = None if chosen == "none" else table.columns.index(chosen)
    else:
        raise InputError(f"capture.time_column is {chosen}; the numbers of {table.path} are in columns {table.columns}")
    # Some instruments repeat the times beside every channel, or on another clock.
    copies = [] if time is None else [time]
    if time is not None:
        for place in places:
            is_named = any(map(_TIME_NAME.search, table.labels(table.columns[place])))
            if np.array_equal(head[:, place], head[:, time]) or (is_named and (steps[:, place] >= 0).all()):
                copies.append(place)
    return time, [place for place in places if place not in counters + copies]


def _unit(table: CsvTable, place: int) -> str | None:
    words = [
        word for label in table.labels(table.columns[place]) for word in re.split(r"[\s_/,()\[\]]+", label.lower())
    ]
    return next((_UNITS[word] for word in words if word in _UNITS and "?" not in word), None)


def _seconds(table: CsvTable, place: int, settings: Settings) -> float:
    if increment := _stated_increment(table):
        return increment
    unit = _unit(table, place) if settings.capture.time_unit == "auto" else settings.capture.time_unit
    if unit is None and not settings.stream.sample_rate_hz:
        if any(re.search(r"[(\[].+[)\]]", label) for label in table.labels(table.columns[place])):
            raise InputError(f"{table.path}: the unit of its times is not one that is known; set capture.time_unit")
        log.warning(
            "%s does not give the unit of its times, so they are taken as seconds. See capture.time_unit.", table.path
        )
    return _SECONDS[unit or "s"]


def _stated_increment(table: CsvTable) -> float | None:
    """Rigol instruments number their rows, and give the step under the heading Increment."""
    for names, values in itertools.pairwise(table.headings):
        for name, value in zip(names, values, strict=False):
            with contextlib.suppress(ValueError):
                if name.lower() == "increment" and float(value.replace(",", ".")) > 0:
                    return float(value.replace(",", "."))
    return None


def _time_step(path: Path, rows: Rows, column: int, length: int, settings: Settings) -> float | None:
    """Return the step of the even grid that fits the times, in their own unit.

    None if the settings replace uneven ones.
    """
    head = next(rows())[:, column].copy()
    for piece in rows():
        for line in piece[~np.isfinite(piece[:, column]), 0]:
            raise InputError(f"{path}, line {line:.0f}: it has no time")
    usual = float(np.median(np.diff(head)))
    if settings.capture.time_gaps and usual > 0:
        steps = np.diff(head)
        step = float(steps[np.abs(steps - usual) < usual / 2].mean())
    else:  # least squares, which sees through times that are rounded
        moment = 0.0
        first = 0
        for piece in rows():
            moment += float((np.arange(first, first + len(piece)) - (length - 1) / 2) @ (piece[:, column] - head[0]))
            first += len(piece)
        step = 12 * moment / (length * (length**2 - 1))
    first = 0
    worst = 0.0
    previous = head[0] - usual
    culprit = (0.0, 0, 0.0)
    for piece in rows():
        times = piece[:, column]
        steps = np.diff(times, prepend=previous)
        with np.errstate(all="ignore"):
            if settings.capture.time_gaps:
                off = np.abs(steps / step - np.maximum(np.rint(steps / step), 1))
            else:
                off = np.abs((times - head[0]) / step - np.arange(first, first + len(times))) / 1.5
        worst = max(worst, float(np.nan_to_num(off, nan=np.inf).max()))
        at = int(np.argmax(oddness := np.nan_to_num(np.abs(steps - usual), nan=np.inf)))
        culprit = max(culprit, (oddness[at], int(piece[at, 0]), steps[at]))
        first = first + len(times)
        previous = times[-1]
    if step > 0 and worst < _UNEVEN:
        return step
    problem = f"{path} has uneven time steps: {culprit[2]:.6g} at line {culprit[1]}, where {usual:.6g} is usual"
    if not settings.stream.sample_rate_hz or settings.capture.time_gaps:
        if settings.capture.time_gaps:
            remedy = "stream.sample_rate_hz without capture.time_gaps"
        else:
            remedy = "capture.time_gaps to true if rows are missing, or stream.sample_rate_hz"
        raise InputError(f"{problem}. Set {remedy} to take the rows as evenly spaced")
    log.warning("%s. The rows are taken as evenly spaced, since stream.sample_rate_hz is set.", problem)
    return None

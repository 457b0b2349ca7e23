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
from radar_pipeline.captures.csv_cells import SECONDS
from radar_pipeline.captures.csv_headings import stated_step_s
from radar_pipeline.captures.csv_table import CsvTable, find_table, read_rows
from radar_pipeline.core import limits
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 2**14
_UNEVEN = 0.3  # of a step: further from an even grid than rounding would leave a time
_SAME_STEP = 0.05  # of a step: how closely rounded times agree with the step that a heading states
_SCALES = sorted(set(SECONDS.values()))
_TIME_NAME = re.compile(r"^(t|x|x-axis)\b|time|zeit|temps|tiempo|second|время", re.IGNORECASE)

Rows = Callable[[], Iterator[Array]]  # (row, 1 + column): the line number, then the numbers


def open_csv(path: Path, settings: Settings) -> Capture:
    table = find_table(path, settings.capture.decimal)
    rows, length, damage = _parsed(table)
    if not length:
        raise InputError(damage or f"{path} holds no whole row of numbers")
    head = next(rows())[:, 1:].copy()
    stated_s = stated_step_s(table.headings)
    with np.errstate(all="ignore"):  # a cell may hold inf
        time, channels = _roles(table, head, stated_s, settings)
    if not channels:
        raise InputError(
            f"{path} has a column of times and no channel; if it has no times, set capture.time_column to none"
        )
    if time is None and settings.capture.time_gaps:
        raise InputError(f"capture.time_gaps is set, and {path} has no column of times as plain numbers")
    step, step_s = None, stated_s
    if time is not None and length > 1 and not (stated_s and _is_too_coarse(head[:, time])):
        with np.errstate(all="ignore"):
            step = _time_step(path, rows, 1 + time, length, settings)
        step_s = step and _in_seconds(step, table, time, stated_s, settings)
    rate_hz = float(f"{1 / step_s:.12g}") if step_s else None
    if rate_hz and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        rate_hz = None
    if not (settings.stream.sample_rate_hz or rate_hz):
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
            places = np.rint((piece[:, 1 + time] - origin) / step)
            if places[-1] > limits.MAX_INDEX:
                raise InputError(f"{path}, line {piece[-1, 0]:.0f}: its time is too many steps from the first")
            index = places.astype(np.int64)
            for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(index) != 1) + 1, len(index)]):
                yield Block(samples[start:stop], index[start], rate_hz)

    start_s = float(head[0, time] * step_s / step) if time is not None and step and step_s else None
    return Capture((path,), length, blocks, damage, start_s=start_s)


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


def _roles(table: CsvTable, head: Array, stated_s: float | None, settings: Settings) -> tuple[int | None, list[int]]:
    """Return which of the numeric columns holds the times, and which the channels. Row counters are neither."""
    steps = np.diff(head, axis=0)
    places = range(len(table.columns))
    counters = [
        p
        for p in places
        if len(steps) > 1 and np.mean(steps[:, p] == 1) > 0.9 and (steps[:, p] >= 1).all() and not table.bases[p]
    ]
    named = [p for p in places if table.bases[p] == "s" or any(map(_TIME_NAME.search, table.labels(table.columns[p])))]
    chosen = settings.capture.time_column
    if chosen == "auto":
        time = _likely_times(table, steps, named, set(counters), stated_s)
        if time is None and counters and (settings.capture.time_gaps or stated_s):
            time = counters[0]
    elif chosen == "none" or chosen in table.columns:
        time = None if chosen == "none" else table.columns.index(chosen)
    else:
        raise InputError(f"capture.time_column is {chosen}; the numbers of {table.path} are in columns {table.columns}")
    if time is None:
        return None, sorted(set(places) - set(counters))
    # Some instruments repeat the times beside every channel, or on another clock, and part the pairs by a blank column.
    clocks = {time, *(p for p in named if (steps[:, p] >= 0).all())}
    clocks.update(p for p in places if np.array_equal(head[:, p], head[:, time]))
    spacers = {p - 1 for p in clocks if p and np.isnan(head[:, p - 1]).all()}
    spacers = {p for p in spacers if not any(table.labels(table.columns[p])[-1:])}
    channels = sorted(set(places) - set(counters) - clocks - spacers)
    for clock in sorted(clocks - {time}):
        if channels and time < channels[0] < clock < channels[-1]:
            _check_own_times(table, head, time, clock)
    return time, channels


def _likely_times(
    table: CsvTable, steps: Array, named: list[int], counters: set[int], stated_s: float | None
) -> int | None:
    """Return the first column that is named as times, or else the first that rises as times do."""
    rises = (steps < 0).sum(0) < 0.01 * len(steps)
    rises &= (steps > 0).sum(0) > 0.05 * len(steps)
    rises[list(counters)] = False
    for place in named:
        if rises[place] or _unit_s(table, place):
            return place
    if stated_s and len(steps):  # such a file needs no times, so a ramp is a channel unless it has that very step
        rises &= np.any([np.abs(steps.mean(0) * unit_s / stated_s - 1) < _SAME_STEP for unit_s in _SCALES], 0)
    return next(iter(np.flatnonzero(rises).tolist()), None)


def _check_own_times(table: CsvTable, head: Array, time: int, clock: int) -> None:
    """A channel with times of its own gives true phase differences only if it was sampled with the others."""
    if len(head) < 2:
        return
    first, own = (head[:, place] * (_unit_s(table, place) or 1.0) for place in (time, clock))
    step = (first[-1] - first[0]) / (len(head) - 1)
    lead = f"{table.path}: the times in column {table.columns[clock]}"
    if abs(own[-1] - own[0] - (first[-1] - first[0])) > max(step, 1e-3 * len(head) * step):
        raise InputError(f"{lead} have another step than those in column {table.columns[time]}; channels need one rate")
    if abs(offset := float(np.mean(own - first))) > _SAME_STEP * step:
        text = (
            "%s are %.6g s later than those in column %d. The rows are taken as simultaneous, which shifts the phases."
        )
        log.warning(text, lead, offset, table.columns[time])


def _is_too_coarse(times: Array) -> bool:
    """A long record's times can have too few digits to tell one row from the next."""
    return bool((times[1:] >= times[:-1]).all() and (times[1:] == times[:-1]).mean() > 0.1)


def _unit_s(table: CsvTable, place: int) -> float | None:
    """Return the unit of a column of times in seconds, if its cells or its headings give one."""
    if table.bases[place] == "s":
        return 1.0
    words = [
        word for label in table.labels(table.columns[place]) for word in re.split(r"[\s_/,()\[\]]+", label.lower())
    ]
    return next((SECONDS[word] for word in words if word in SECONDS), None)


def _in_seconds(step: float, table: CsvTable, place: int, stated_s: float | None, settings: Settings) -> float | None:
    """Return the step of a column of times in seconds, or None if the column only counts the rows."""
    chosen = settings.capture.time_unit
    if chosen != "auto" and table.bases[place] == "s":
        log.warning("capture.time_unit has no effect, since each time in %s has its own unit.", table.path)
        chosen = "auto"
    unit_s = _unit_s(table, place) if chosen == "auto" else SECONDS[chosen]
    if stated_s and step == 1:
        return stated_s
    if stated_s and not unit_s:  # the stated step shows the unit, or else the column numbers the instrument's samples
        fits = (step * scale for scale in _SCALES if abs(step * scale / stated_s - 1) < _SAME_STEP)
        return next(fits, step * stated_s if step > 1 else step)
    if unit_s or step == 1:
        return unit_s and step * unit_s
    if not settings.stream.sample_rate_hz:
        if any(re.search(r"[(\[][^(\[]+[)\]]", label) for label in table.labels(table.columns[place])):
            raise InputError(f"{table.path}: the unit of its times is not one that is known; set capture.time_unit")
        log.warning(
            "%s does not give the unit of its times, so they are taken as seconds. See capture.time_unit.", table.path
        )
    return step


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
        single = steps[np.abs(steps - usual) < usual / 2]
        step = float(single.mean()) if len(single) else usual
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

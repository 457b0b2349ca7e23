"""Takes the filled slots out of the kernels' table, batch by batch, and makes `Measurements` of them."""

import math
from typing import Any

import numpy as np

from radar_pipeline.core.measurements import ECHO_KINDS, Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.timeline import NO_TIME
from radar_pipeline.dsp.compacting import HAS_NO_TIME, IS_FAINT, MARKS, NUMBERS, PLACES, Columns, Legend, compact
from radar_pipeline.dsp.dead_channels import DeadChannels
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import BY_CHANNEL, ResultTable
from radar_pipeline.dsp.simd.compiler import compiled
from radar_pipeline.dsp.windows import Windows

_SPARE = 1.1  # room for rows, over what the windows so far lead us to expect
_KINDS = np.array(ECHO_KINDS)
_LETTERS = _KINDS[:, None].view(np.uint32)
_GROUPS = NUMBERS, BY_CHANNEL, PLACES, MARKS[:HAS_NO_TIME]
_FIELDS = [(name, group, at) for group, names in enumerate(_GROUPS) for at, name in enumerate(names)]
_OF_A_DIFFERENCE = [BY_CHANNEL.index(name) for name in ("phase_diff_rad", "phase_diff_std_rad")]
_OF_THE_REFERENCE = [NUMBERS.index(name) for name in ("reference_std_rad", "phase_rad", "phase_std_rad")]


class Collector:
    """For one run. Each call of the estimator is a `begin`, a `take` for each batch, and an `end`.

    Fresh memory costs as much as filling it, so rows are written only once.
    """

    def __init__(self, parameters: Parameters) -> None:
        shape = parameters.shape
        self._legend = Legend(parameters.first_bin, shape.bins, parameters.tones, shape.window, NO_TIME, _LETTERS)
        self._channels, self._reference = shape.channels, parameters.reference
        self._slots_in_window = shape.bins * parameters.tones
        self.dead_channels = DeadChannels(shape.channels)
        self._no_columns = _blank_columns(0, shape.channels)
        self.begin(0)

    def begin(self, windows: int) -> None:
        self._windows, self._columns = windows, self._no_columns
        self._rows = self._windows_done = 0

    def take(self, table: ResultTable, batch: Windows) -> None:
        """Empty the table, which holds the windows of this batch."""
        first, windows = self._rows, len(batch.offsets)
        stop = first + int(np.count_nonzero(table.flags[: windows * self._slots_in_window]))
        self._windows_done += windows
        if stop > self._room:
            self._grow(stop)
        arguments = table, self._legend, batch.start_sample, batch.time_ns, self._columns, first
        faint = compiled(compact, *arguments)(*arguments)
        if faint or (stop > first and self.dead_channels.has_suspects):
            self._null_dead_channels(_rows(self._columns, first, stop), table.strengths[:faint])
        self._rows = stop

    def end(self) -> Measurements | None:
        if not self._rows:
            return None
        groups = _rows(self._columns, 0, self._rows) if self._rows < self._room else self._columns
        self.begin(0)
        columns: dict[str, Any] = {name: groups[group][at] for name, group, at in _FIELDS}
        columns["time_ns"] = np.ma.MaskedArray(columns["time_ns"], groups.marks[HAS_NO_TIME])
        return Measurements(**columns, echo=groups.letters.view(_KINDS.dtype)[0, :, 0])

    @property
    def _room(self) -> int:
        return int(self._columns.places.shape[1])

    def _null_dead_channels(self, rows: Columns, strengths: Array) -> None:
        (faint,) = rows.marks[IS_FAINT].nonzero()
        is_dead = self.dead_channels.find(rows.places[PLACES.index("start_sample")], rows.marks[IS_FAINT], strengths)
        has_no_reference = is_dead[:, self._reference]
        row, channel = np.nonzero(is_dead | has_no_reference[:, None])
        rows.by_channel[_OF_A_DIFFERENCE, faint[row, None], channel[:, None]] = np.nan
        rows.numbers[_OF_THE_REFERENCE, faint[has_no_reference, None]] = np.nan

    def _grow(self, needed: int) -> None:
        """To what the remaining windows will need at the rate so far, and at least by half, to keep the cost linear."""
        left, before = self._windows - self._windows_done, self._columns
        expected = max(math.ceil(needed / self._windows_done * left * _SPARE), needed // 2)
        self._columns = _blank_columns(needed + min(expected, left * self._slots_in_window), self._channels)
        if self._rows:
            for new, old in zip(self._columns, before, strict=True):
                new[:, : self._rows] = old[:, : self._rows]


def _rows(columns: Columns, first: int, stop: int) -> Columns:
    return Columns(*[group[:, first:stop] for group in columns])


def _blank_columns(rows: int, channels: int) -> Columns:
    """All in one piece of memory, which the system can then give in large pages."""
    by_channel = 8 * len(NUMBERS) * rows
    places = by_channel + 8 * len(BY_CHANNEL) * channels * rows
    letters = places + 8 * len(PLACES) * rows
    marks = letters + _KINDS.itemsize * rows
    memory = np.empty(marks + len(MARKS) * rows, np.uint8)
    return Columns(
        np.ndarray((len(NUMBERS), rows), np.float64, memory),
        np.ndarray((len(BY_CHANNEL), rows, channels), np.float64, memory, by_channel),
        np.ndarray((len(PLACES), rows), np.int64, memory, places),
        np.ndarray((len(MARKS), rows), np.bool_, memory, marks),
        np.ndarray((1, rows, _LETTERS.shape[1]), np.uint32, memory, letters),
    )

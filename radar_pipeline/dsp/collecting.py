"""Takes the filled slots out of the kernels' table, batch by batch, and makes `Measurements` of them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.measurements import ECHO_KINDS, Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.timeline import NO_TIME
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.dead_channels import DeadChannels
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import BY_CHANNEL, COMMON
from radar_pipeline.dsp.windows import Windows

_SPARE = 1.1  # room for rows, over what the windows so far lead us to expect
_PLACES = "bin", "tone", "start_sample", "time_ns", "n_samples"
_MARKS = {"poor_fit": result_table.POOR_FIT, "clipped": result_table.CLIPPED, "calibrated": 0, "model_based": 0}
# What each value of a slot's flags stands for.
_FLAGS = np.arange(len(ECHO_KINDS) << result_table.KIND_SHIFT)
_MARKS_OF = _FLAGS & np.array(list(_MARKS.values()))[:, None] != 0
_KINDS = np.array([ECHO_KINDS])[:, _FLAGS >> result_table.KIND_SHIFT]
_IS_FAINT = _FLAGS & result_table.HAS_FAINT_CHANNEL != 0
_FIELDS = (*COMMON, "range_m", *BY_CHANNEL, *_PLACES, *_MARKS, "echo")
_OF_THE_REFERENCE = [COMMON.index(name) for name in ("reference_std_rad", "phase_rad", "phase_std_rad")]


class _Columns(NamedTuple):
    """`_FIELDS`, in groups shaped (field, row, ...). With few rows, the time goes by the number of numpy's calls."""

    common: Array
    by_channel: Array
    places: Array
    marks: Array
    kinds: Array

    def rows(self, first: int, stop: int) -> "_Columns":
        return _Columns(*[group[:, first:stop] for group in self])


class Collector:
    """For one call of the estimator. Fresh memory costs as much as filling it, so rows are written only once."""

    def __init__(self, parameters: Parameters, windows: Windows, dead: DeadChannels) -> None:
        self._parameters, self._windows, self._dead = parameters, windows, dead
        self._slots_in_window = parameters.shape.bins * parameters.tones
        self._rows = self._room = self._windows_done = 0
        self._columns: _Columns | None = None

    def take(self, out: result_table.ResultTable, windows: int) -> None:
        """Empty the table, which holds the next `windows`."""
        (slots,) = out.flags[: windows * self._slots_in_window].astype(np.bool_).nonzero()
        first_window, first, stop = self._windows_done, self._rows, self._rows + len(slots)
        self._windows_done += windows
        if stop == first:
            return
        if self._columns is None or stop > self._room:
            self._columns = self._grown(stop)
        rows = self._columns.rows(first, stop) if stop - first < self._room else self._columns
        flags, is_full = out.flags.take(slots), int(slots[-1]) < len(slots)
        rows.common[:-1] = out.common[:, : len(slots)] if is_full else out.common.take(slots, 1)
        rows.common[-1] = np.nan
        rows.by_channel[:] = out.channels[:, : len(slots)] if is_full else out.channels.take(slots, 1)
        rows.marks[:], rows.kinds[:] = _MARKS_OF.take(flags, 1), _KINDS.take(flags, 1)
        self._fill_places(rows.places, slots, first_window)
        self._null_dead_channels(rows, _IS_FAINT.take(flags), out, slots)
        out.flags[: windows * self._slots_in_window], self._rows = 0, stop

    def measurements(self) -> Measurements | None:
        if self._columns is None:
            return None
        groups = self._columns.rows(0, self._rows) if self._rows < self._room else self._columns
        columns: dict[str, Any] = dict(zip(_FIELDS, [column for group in groups for column in group], strict=True))
        columns["time_ns"] = np.ma.MaskedArray(columns["time_ns"], columns["time_ns"] == NO_TIME)
        return Measurements(**columns)

    def _fill_places(self, places: Array, slots: Array, first_window: int) -> None:
        parameters, windows = self._parameters, self._windows
        window = slots // self._slots_in_window
        places[:2] = _bins_and_tones(parameters.first_bin, parameters.shape.bins, parameters.tones).take(
            slots - window * self._slots_in_window, 1
        )
        places[2], places[3] = (
            windows.start_sample[first_window:].take(window),
            windows.time_ns[first_window:].take(window),
        )
        places[4] = parameters.shape.window

    def _null_dead_channels(self, rows: _Columns, is_faint: Array, out: result_table.ResultTable, slots: Array) -> None:
        (faint,) = is_faint.nonzero()
        if not (len(faint) or self._dead.has_suspects):
            return
        is_dead = self._dead.find(rows.places[_PLACES.index("start_sample")], is_faint, out.strengths[slots[faint]])
        has_no_reference = is_dead[:, self._parameters.reference]
        row, channel = np.nonzero(is_dead | has_no_reference[:, None])
        rows.by_channel[: BY_CHANNEL.index("amplitude"), faint[row], channel] = np.nan
        rows.common[_OF_THE_REFERENCE, faint[has_no_reference, None]] = np.nan

    def _grown(self, needed: int) -> _Columns:
        """To what the remaining windows will need at the rate so far, and at least by half, to keep the cost linear."""
        left = len(self._windows.offsets) - self._windows_done
        expected = max(math.ceil(needed / self._windows_done * left * _SPARE), needed // 2)
        self._room = needed + min(expected, left * self._slots_in_window)
        columns = _blank_columns(self._room, self._parameters.shape.channels)
        for new, old in zip(columns, self._columns or (), strict=False):
            new[:, : self._rows] = old[:, : self._rows]
        return columns


@lru_cache(maxsize=8)
def _bins_and_tones(first_bin: int, bins: int, tones: int) -> Array:
    """Return the bin and the tone of each slot of a window."""
    return np.mgrid[first_bin : first_bin + bins, :tones].reshape(2, -1)


def _blank_columns(rows: int, channels: int) -> _Columns:
    """All in one piece of memory, which the system can then give in large pages."""
    by_channel = 8 * (len(COMMON) + 1) * rows
    places = by_channel + 8 * len(BY_CHANNEL) * channels * rows
    kinds = places + 8 * len(_PLACES) * rows
    marks = kinds + _KINDS.itemsize * rows
    memory = np.empty(marks + len(_MARKS) * rows, np.uint8)
    return _Columns(
        np.ndarray((len(COMMON) + 1, rows), np.float64, memory),
        np.ndarray((len(BY_CHANNEL), rows, channels), np.float64, memory, by_channel),
        np.ndarray((len(_PLACES), rows), np.int64, memory, places),
        np.ndarray((len(_MARKS), rows), np.bool_, memory, marks),
        np.ndarray((1, rows), _KINDS.dtype, memory, kinds),
    )

"""Takes the filled slots out of the kernels' table, batch by batch, and makes `Measurements` of them."""

import math
from functools import cache
from typing import Any

import numpy as np

from radar_pipeline.core.measurements import ECHO_KINDS, Measurements
from radar_pipeline.core.sampletypes import Array, DType
from radar_pipeline.core.timeline import NO_TIME
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.dead_channels import DeadChannels
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.windows import Windows

_KINDS = np.array(ECHO_KINDS)
_SPARE = 1.1  # room for rows, over what the windows so far lead us to expect


class Collector:
    """For one call of the estimator. Fresh memory costs as much as filling it, so rows are written only once."""

    def __init__(self, parameters: Parameters, windows: Windows, hz_per_radian: float, dead: DeadChannels) -> None:
        self._dead = dead
        self._parameters, self._windows, self._hz_per_radian = parameters, windows, hz_per_radian
        self._slots_in_window = parameters.shape.bins * parameters.tones
        self._rows = self._room = self._windows_done = 0
        self._columns: dict[str, Array] = {}

    def take(self, out: result_table.ResultTable, windows: int) -> None:
        """Empty the table, which holds the next `windows`."""
        slots = np.flatnonzero(out.flags[: windows * self._slots_in_window] != 0)
        first_window, first, stop = self._windows_done, self._rows, self._rows + len(slots)
        self._windows_done += windows
        if len(slots):
            if stop > self._room:
                self._grow(stop)
            rows = {name: column[first:stop] for name, column in self._columns.items()}
            self._fill_places(rows, slots, first_window)
            self._fill_results(rows, out, slice(len(slots)) if slots[-1] < len(slots) else slots)
            self._null_dead_channels(rows, out, slots)
            out.flags[slots] = 0
            self._rows = stop

    def measurements(self) -> Measurements | None:
        if not self._rows:
            return None
        columns: dict[str, Any] = {name: column[: self._rows] for name, column in self._columns.items()}
        columns["time_ns"] = np.ma.MaskedArray(columns["time_ns"], columns["time_ns"] == NO_TIME)
        return Measurements(**columns)

    def _fill_places(self, rows: dict[str, Array], slots: Array, first_window: int) -> None:
        parameters, windows = self._parameters, self._windows
        window, place = slots // self._slots_in_window, slots // parameters.tones
        rows["bin"][:], rows["tone"][:] = (
            place - window * parameters.shape.bins + parameters.first_bin,
            slots - place * parameters.tones,
        )
        rows["start_sample"][:] = windows.start_sample[first_window:][window]
        rows["time_ns"][:], rows["n_samples"][:] = windows.time_ns[first_window:][window], parameters.shape.window

    def _fill_results(self, rows: dict[str, Array], out: result_table.ResultTable, slots: Array | slice) -> None:
        common, flags, hz = out.common[:, slots], out.flags[slots], self._hz_per_radian
        channels = [field[slots] if isinstance(slots, slice) else field.take(slots, 0) for field in out.channels]
        difference = np.arctan2(
            channels[result_table.IMAGINARY], channels[result_table.REAL], out=rows["phase_diff_rad"]
        )
        difference[difference == -np.pi] = np.pi
        for name, values in {
            "frequency_hz": common[result_table.FREQUENCY] * hz,
            "frequency_std_hz": common[result_table.FREQUENCY_STD] * hz,
            "alpha": common[result_table.ALPHA],
            "phase_diff_std_rad": channels[result_table.STD],
            "reference_std_rad": common[result_table.REFERENCE_STD],
            "amplitude": channels[result_table.AMPLITUDE],
            "snr_db": 10 * np.log10(common[result_table.SNR]),
            "poor_fit": flags & result_table.POOR_FIT,
            "clipped": flags & result_table.CLIPPED,
            "calibrated": False,
            "range_m": np.nan,
            "drift_hz_per_s": common[result_table.DRIFT] * (2 * np.pi * hz**2),
            "model_based": False,
            "spread_hz": common[result_table.WIDTH] * hz,
            "coherence": common[result_table.COHERENCE],
            "phase_std_rad": common[result_table.PHASE_STD],
        }.items():
            rows[name][:] = values
        np.arctan2(common[result_table.REFERENCE_IMAGINARY], common[result_table.REFERENCE_REAL], out=rows["phase_rad"])
        _KINDS.take(flags >> result_table.KIND_SHIFT, out=rows["echo"], mode="clip")

    def _null_dead_channels(self, rows: dict[str, Array], out: result_table.ResultTable, slots: Array) -> None:
        is_faint = (out.flags[slots] & result_table.HAS_FAINT_CHANNEL) != 0
        is_dead = self._dead.find(rows["start_sample"], is_faint, out.strengths[slots[is_faint]])
        if not is_dead.any():
            return
        faint, has_no_reference = np.flatnonzero(is_faint), is_dead[:, self._parameters.reference]
        row, channel = np.nonzero(is_dead | has_no_reference[:, None])
        for name in ("phase_diff_rad", "phase_diff_std_rad"):
            rows[name][faint[row], channel] = np.nan
        for name in ("reference_std_rad", "phase_rad", "phase_std_rad"):
            rows[name][faint[has_no_reference]] = np.nan

    def _grow(self, needed: int) -> None:
        """To what the remaining windows will need at the rate so far, and at least by half, to keep the cost linear."""
        left, before = len(self._windows.offsets) - self._windows_done, self._columns
        expected = max(math.ceil(needed / self._windows_done * left * _SPARE), needed // 2)
        self._room = needed + min(expected, left * self._slots_in_window)
        self._columns = _blank_columns(self._room, self._parameters.shape.channels)
        for name, column in before.items():
            self._columns[name][: self._rows] = column[: self._rows]


def _blank_columns(rows: int, channels: int) -> dict[str, Array]:
    """All in one piece of memory, which the system can then give in large pages."""
    kinds, at, columns = _kinds(channels), 0, {}
    sizes = [-(-rows * kind.itemsize // 8) for kind in kinds.values()]
    memory = np.empty(sum(sizes), np.int64)
    for (name, kind), size in zip(kinds.items(), sizes, strict=True):
        columns[name], at = np.ndarray(rows, kind, memory, 8 * at), at + size
    return columns


@cache
def _kinds(channels: int) -> dict[str, DType]:
    """The type of one row of each column."""
    columns = Measurements.empty(channels).columns()
    return {name: np.dtype((column.dtype, column.shape[1:])) for name, column in columns.items()}

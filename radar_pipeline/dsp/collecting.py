"""Takes the filled slots out of the kernels' table, batch by batch, and makes `Measurements` of them."""

import math
from typing import Any

import numpy as np

from radar_pipeline.dsp import table
from radar_pipeline.dsp.rules import Rules
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.model import Measurements
from radar_pipeline.sampletypes import Array
from radar_pipeline.timeline import NO_TIME

_DIFFERENCE, _STD, _AMPLITUDE = range(3)
_SPARE = 1.1  # room for rows, over what the windows so far lead us to expect


class Collector:
    """For one call of the estimator. Fresh memory costs as much as filling it, so rows are written only once."""

    def __init__(self, rules: Rules, windows: Windows, hz_per_radian: float) -> None:
        self._rules, self._windows, self._hz_per_radian = rules, windows, hz_per_radian
        self._slots_in_window = rules.shape.bins * rules.tones
        self._rows = self._windows_done = 0
        self._slots, self._flags, self._common, self._channels = self._room(0)

    def take(self, out: table.Table, windows: int) -> None:
        """Empty the table, which holds the next `windows`."""
        slots = np.flatnonzero(out.flags[: windows * self._slots_in_window] != 0)
        first_slot, rows = self._windows_done * self._slots_in_window, slice(self._rows, self._rows + len(slots))
        self._windows_done += windows
        if not len(slots):
            return
        if rows.stop > len(self._slots):
            self._grow(rows.stop)
        chosen: Any = slice(len(slots)) if slots[-1] < len(slots) else slots
        self._slots[rows], self._flags[rows] = slots + first_slot, out.flags[chosen]
        self._common[:, rows] = out.common[:, chosen]
        real, imaginary, std, amplitude = (
            field[chosen] if chosen is not slots else field.take(slots, 0) for field in out.channels
        )
        difference = np.arctan2(imaginary, real, out=self._channels[_DIFFERENCE, rows])
        difference[difference == -np.pi] = np.pi
        self._channels[_STD, rows], self._channels[_AMPLITUDE, rows] = std, amplitude
        out.flags[chosen], self._rows = 0, rows.stop

    def measurements(self) -> Measurements | None:
        rules, windows, rows = self._rules, self._windows, self._rows
        if not rows:
            return None
        slots, flags = self._slots[:rows], self._flags[:rows]
        window, place = slots // self._slots_in_window, slots // rules.tones
        common, channels = self._common[:, :rows], self._channels[:, :rows]
        common[table.FREQUENCY] *= self._hz_per_radian
        common[table.FREQUENCY_STD] *= self._hz_per_radian
        common[table.DRIFT] *= 2 * np.pi * self._hz_per_radian**2
        time_ns: Any = windows.time_ns[window]
        return Measurements(
            bin=place - window * rules.shape.bins + rules.first_bin,
            tone=slots - place * rules.tones,
            start_sample=windows.start_sample[window],
            n_samples=np.full(rows, rules.shape.window),
            time_ns=np.ma.MaskedArray(time_ns, time_ns == NO_TIME),
            frequency_hz=common[table.FREQUENCY],
            frequency_std_hz=common[table.FREQUENCY_STD],
            alpha=common[table.ALPHA],
            phase_diff_rad=channels[_DIFFERENCE],
            phase_diff_std_rad=channels[_STD],
            reference_std_rad=common[table.REFERENCE_STD],
            amplitude=channels[_AMPLITUDE],
            snr_db=10 * np.log10(common[table.SNR]),
            poor_fit=flags & table.POOR_FIT != 0,
            clipped=flags & table.CLIPPED != 0,
            calibrated=np.zeros(rows, np.bool_),
            range_m=np.full(rows, np.nan),
            drift_hz_per_s=common[table.DRIFT],
            model_based=np.zeros(rows, np.bool_),
        )

    def _room(self, rows: int) -> tuple[Array, Array, Array, Array]:
        by_channel = np.empty((3, rows, self._rules.shape.channels))
        return np.empty(rows, np.int64), np.empty(rows, np.uint8), np.empty((table.COMMON_FIELDS, rows)), by_channel

    def _grow(self, needed: int) -> None:
        """To what the remaining windows will need at the rate so far, and at least by half, to keep the cost linear."""
        left, kept = len(self._windows.offsets) - self._windows_done, self._rows
        expected = max(math.ceil(needed / self._windows_done * left * _SPARE), needed // 2)
        slots, flags, common, channels = self._room(needed + min(expected, left * self._slots_in_window))
        slots[:kept], flags[:kept] = self._slots[:kept], self._flags[:kept]
        common[:, :kept], channels[:, :kept] = self._common[:, :kept], self._channels[:, :kept]
        self._slots, self._flags, self._common, self._channels = slots, flags, common, channels

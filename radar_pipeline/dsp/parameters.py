"""The settings, resolved against one stream into the plain numbers that kernels take."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core import limits
from radar_pipeline.core.block import Layout
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.cfar import Cfar, new_cfar
from radar_pipeline.dsp.detection.thresholds import thresholds
from radar_pipeline.dsp.filters.cells import Cells, new_cells
from radar_pipeline.dsp.simd.tiles import Shape
from radar_pipeline.settings import Settings

_WIDEST_SWEEP = 256  # FFT bins in a window; the search takes one spectrum for each


class Parameters(NamedTuple):
    shape: Shape
    first_bin: int
    reference: int
    low: float  # the band searched, in radians a sample
    high: float
    middle: float  # of the band, or of its longer side if it spans 0: where paper mode starts
    excluded: Array  # (interval, 2): what is left out of it
    has_band: bool  # whether any frequency is left out
    is_spectral: bool
    takes_broadband: bool
    may_lock: bool
    removes_dc: bool
    tones: int
    most_drift: float  # radians a sample, for each sample
    clutter_memory: float  # the clutter's correlation from one sample to the next; 0 if it is not modelled
    surprise_needed: float  # -log of the false-alarm rate
    cells: Cells
    cfar: Cfar
    thresholds: Array


def parameters_for(settings: Settings, layout: Layout) -> Parameters:
    """Raises SettingsError where the settings do not suit the stream."""
    window, reference = settings.window, settings.estimator.reference_channel
    if reference >= layout.channels:
        raise SettingsError(
            f"estimator.reference_channel is {reference}; the samples have channels 0 to {layout.channels - 1}"
        )
    longest = min(limits.MAX_WINDOW_BY_CHANNELS, limits.MAX_WINDOW_SAMPLES // layout.bins) // layout.channels
    if window > longest:
        raise SettingsError(
            f"gate.window is {window}; with {layout.channels} channels and {layout.bins} bins "
            f"it must be at most {longest}"
        )
    low, high = _band(settings, layout, layout.sample_rate_hz or 1.0)
    rate_hz, estimator, gate = layout.sample_rate_hz or 1.0, settings.estimator, settings.gate
    sweep_bins = estimator.max_drift_hz_per_s * (window / rate_hz) ** 2
    if sweep_bins > min(window / 2, _WIDEST_SWEEP):
        most = min(window / 2, _WIDEST_SWEEP) * (rate_hz / window) ** 2
        raise SettingsError(
            f"estimator.max_drift_hz_per_s is {estimator.max_drift_hz_per_s:g}; "
            f"with this window and rate it must be at most {most:g}"
        )
    bins_searched = (high - low) * window / (2 * math.pi) * (1 + 2 * sweep_bins)
    shape, is_spectral = Shape(window, layout.channels, layout.parts, layout.bins), settings.detector == "spectral"
    excluded = np.array(estimator.exclude_hz, np.float64).reshape(-1, 2) * (2 * math.pi / rate_hz)
    removes_dc, has_clutter = gate.removes_own_dc or layout.parts == 1, gate.noise_floor == "kalman"
    memory = math.exp(-1 / max(gate.clutter_time_s * rate_hz, 2)) if has_clutter else 0.0
    cells = new_cells(shape, removes_dc, low, high, excluded, memory)
    if estimator.exclude_hz and not cells.allowed.any():
        raise SettingsError("estimator.exclude_hz leaves no frequency at which to look for echoes")
    # A lock follows one steady tone, and sees a second only by its variance.
    sees_weak_seconds = is_spectral and estimator.max_tones > 1
    return Parameters(
        shape=shape,
        first_bin=int(layout.first_bin),
        reference=reference,
        low=low,
        high=high,
        middle=max(-low, high) / 2 if low < 0 < high else (low + high) / 2,
        excluded=excluded,
        has_band=estimator.band_hz is not None or bool(estimator.exclude_hz),
        is_spectral=is_spectral,
        takes_broadband=estimator.broadband,
        may_lock=removes_dc and not (sweep_bins or has_clutter or sees_weak_seconds),
        removes_dc=removes_dc,
        tones=estimator.max_tones,
        most_drift=2 * math.pi * estimator.max_drift_hz_per_s / rate_hz**2,
        clutter_memory=memory,
        surprise_needed=-math.log(gate.false_alarm_rate),
        cells=cells,
        cfar=new_cfar(cells, layout.channels, 1 + bins_searched, gate.false_alarm_rate),
        thresholds=thresholds(window, layout.channels, layout.parts, bins_searched, gate.false_alarm_rate),
    )


def _band(settings: Settings, layout: Layout, rate_hz: float) -> tuple[float, float]:
    lowest_hz, highest_hz = (0.0 if layout.parts == 1 else -rate_hz / 2), rate_hz / 2
    low_hz, high_hz = settings.estimator.band_hz or (lowest_hz, highest_hz)
    if low_hz >= highest_hz or high_hz <= lowest_hz:
        raise SettingsError(
            f"estimator.frequency_range_hz is [{low_hz:g}, {high_hz:g}]; these samples hold "
            f"only {lowest_hz:g} to {highest_hz:g} Hz"
        )
    return math.pi * (max(low_hz, lowest_hz) / highest_hz), math.pi * (min(high_hz, highest_hz) / highest_hz)

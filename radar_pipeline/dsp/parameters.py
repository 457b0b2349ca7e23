"""The settings, resolved against one stream into the plain numbers that kernels take."""

import math
from typing import NamedTuple

from radar_pipeline.core import limits
from radar_pipeline.core.block import Layout
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.thresholds import thresholds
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
    has_band: bool
    is_spectral: bool
    seeks_weak: bool  # seeds come from a spectrum with no taper
    removes_dc: bool
    tones: int
    most_drift: float  # radians a sample, for each sample
    clutter_memory: float  # the clutter's correlation from one sample to the next; 0 if it is not modelled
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
    is_spectral, has_band = gate.detector == "spectral", estimator.band_hz is not None
    return Parameters(
        shape=Shape(window, layout.channels, layout.parts, layout.bins),
        first_bin=int(layout.first_bin),
        reference=reference,
        low=low,
        high=high,
        middle=max(-low, high) / 2 if low < 0 < high else (low + high) / 2,
        has_band=has_band,
        is_spectral=is_spectral,
        seeks_weak=is_spectral and not has_band,
        removes_dc=gate.remove_dc or layout.parts == 1,
        tones=estimator.max_tones,
        most_drift=2 * math.pi * estimator.max_drift_hz_per_s / rate_hz**2,
        clutter_memory=math.exp(-1 / max(gate.clutter_time_s * rate_hz, 2)) if gate.noise_floor == "kalman" else 0.0,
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

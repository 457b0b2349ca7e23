"""The settings, resolved against one stream into the plain numbers that kernels take."""

import math
from typing import NamedTuple

from radar_pipeline import limits
from radar_pipeline.dsp.thresholds import thresholds
from radar_pipeline.dsp.tiles import Shape
from radar_pipeline.errors import SettingsError
from radar_pipeline.model import Layout
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings import Settings


class Rules(NamedTuple):
    shape: Shape
    first_bin: int
    reference: int
    low: float  # the band searched, in radians a sample
    high: float
    thresholds: Array


def rules_for(settings: Settings, layout: Layout, mirrored: bool) -> Rules:
    """Raises SettingsError where the settings do not suit the stream. `mirrored`: its results will be negated."""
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
    low, high = (-high, -low) if mirrored and layout.parts == 2 else (low, high)
    bins_searched = (high - low) * window / (2 * math.pi)
    tables = thresholds(window, layout.channels, layout.parts, bins_searched, settings.gate.false_alarm_rate)
    shape = Shape(window, layout.channels, layout.parts, layout.bins)
    return Rules(shape, int(layout.first_bin), reference, low, high, tables)


def _band(settings: Settings, layout: Layout, rate_hz: float) -> tuple[float, float]:
    lowest_hz, highest_hz = (0.0 if layout.parts == 1 else -rate_hz / 2), rate_hz / 2
    low_hz, high_hz = settings.estimator.band_hz or (lowest_hz, highest_hz)
    if low_hz >= highest_hz or high_hz <= lowest_hz:
        raise SettingsError(
            f"estimator.frequency_range_hz is [{low_hz:g}, {high_hz:g}]; these samples hold "
            f"only {lowest_hz:g} to {highest_hz:g} Hz"
        )
    return math.pi * (max(low_hz, lowest_hz) / highest_hz), math.pi * (min(high_hz, highest_hz) / highest_hz)

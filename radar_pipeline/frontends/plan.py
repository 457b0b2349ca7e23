"""Works out what the front ends make of a stream, and whether the settings suit it, before anything is allocated."""

from typing import NamedTuple

import numpy as np

from radar_pipeline import limits
from radar_pipeline.errors import SettingsError
from radar_pipeline.geometry import LIGHT_M_S
from radar_pipeline.model import Layout
from radar_pipeline.sampletypes import Array, DType, part_type
from radar_pipeline.settings import Settings, as_settings


class Plan(NamedTuple):
    settings: Settings  # with the source's own frame length filled in
    source_rate_hz: float
    slow: Layout  # what the estimator gets; it always has a rate
    mirrored: bool  # `stream.conjugate` is met by negating the results, which is exact and leaves integers as they are
    slots: tuple[int, ...]  # for each channel, its transmitter's turn
    range_step_m: float | None

    @property
    def rate_hz(self) -> float:
        return self.source_rate_hz / self.settings.reduction

    def slot_turns(self, w: float) -> Array:
        """The factor that each channel's phasor gains from its transmitter's turn, for a tone of `w` in slow time."""
        slots, fmcw = np.array(self.slots), self.settings.fmcw
        return np.asarray(
            np.exp(1j * (w * slots / fmcw.transmitters + np.pi * np.isin(slots, fmcw.inverted_transmitters)))
        )


def plan_for(settings: Settings, source: Layout) -> Plan:
    """Raises SettingsError."""
    rate_hz = settings.stream.sample_rate_hz or source.sample_rate_hz
    if rate_hz is None:
        raise SettingsError("stream.sample_rate_hz is not set, and the samples do not come with a rate")
    if source.frame_samples and not settings.stream.frame_samples:
        tree = settings.processing()
        settings = as_settings(tree | {"stream": tree["stream"] | {"frame_samples": source.frame_samples}})
    chosen = settings.stream.channels or tuple(range(source.channels))
    if max(chosen) >= source.channels:
        raise SettingsError(f"stream.channels is {list(chosen)}; the samples have channels 0 to {source.channels - 1}")
    slow = source._replace(channels=len(chosen), sample_rate_hz=rate_hz / settings.reduction, frame_samples=None)
    slow = _after_folding(settings, _after_decimation(settings, slow, rate_hz))
    slots, step_m = (0,) * len(chosen), settings.range.step_m
    if (fmcw := settings.fmcw).enabled:
        if fmcw.slope_hz_per_s and fmcw.adc_rate_hz:
            step_m = step_m or LIGHT_M_S * fmcw.adc_rate_hz / (2 * fmcw.slope_hz_per_s * slow.bins)
        slots, slow = _slots(settings, chosen, source.channels), _after_range_transform(settings, slow)
    converted = settings.fmcw.enabled or settings.decimate.enabled
    mirrored = settings.stream.conjugate and not (converted and source.parts == 2)
    return Plan(settings, rate_hz, slow, mirrored, slots, step_m)


def float_type(dtype: DType, is_complex: bool) -> DType:
    """The narrowest that holds such samples exactly."""
    single = np.can_cast(part_type(dtype), np.float32)
    return np.dtype(
        (np.complex64 if single else np.complex128) if is_complex else (np.float32 if single else np.float64)
    )


def _after_decimation(settings: Settings, layout: Layout, rate_hz: float) -> Layout:
    shift_hz = settings.decimate.shift_hz
    if not settings.decimate.enabled:
        return layout
    clearance_hz = 0 if layout.parts == 2 else rate_hz / settings.decimate.factor / 2  # keeps the mirror image out
    if abs(shift_hz) > rate_hz / 2 - clearance_hz or 0 < abs(shift_hz) < clearance_hz:
        raise SettingsError(
            f"decimate.shift_hz is {shift_hz:g}; for these samples and this factor its size must be 0, or from "
            f"{clearance_hz:g} to {rate_hz / 2 - clearance_hz:g} Hz"
        )
    if layout.bins != 1:
        raise SettingsError(f"decimate needs a plain stream of (time, channel); these samples have {layout.bins} bins")
    return layout._replace(dtype=np.dtype(np.complex128 if layout.parts == 2 or shift_hz else np.float64))


def _after_folding(settings: Settings, layout: Layout) -> Layout:
    if not (length := settings.pulsed.samples_per_pulse):
        return layout
    first, last = settings.pulsed.bins or (0, length - 1)
    if layout.bins != 1:
        raise SettingsError(f"pulsed needs a plain stream of (time, channel); these samples have {layout.bins} bins")
    if last - first >= limits.MAX_BINS:
        raise SettingsError(f"a pulse gives {last - first + 1} bins; choose at most {limits.MAX_BINS} with pulsed.bins")
    return layout._replace(bins=last - first + 1, first_bin=first)


def _after_range_transform(settings: Settings, layout: Layout) -> Layout:
    if layout.bins < 4:
        raise SettingsError(
            f"fmcw.enabled needs samples shaped (chirp, channel, fast time), and the last axis has {layout.bins}; "
            "for a continuous stream set pulsed.samples_per_pulse"
        )
    if layout.bins <= 8 and layout.channels > 2 * layout.bins and not settings.capture.axes:
        raise SettingsError(
            f"{layout.channels} channels of chirps {layout.bins} samples long look like (chirp, fast time, receiver); "
            "set capture.axes to [time, bin, channel], or to [time, channel, bin] if they are as they should be"
        )
    count = layout.bins if layout.parts == 2 else (layout.bins + 1) // 2
    first, last = settings.fmcw.bins or (0, count - 1)
    if last >= count:
        raise SettingsError(f"fmcw.bins is [{first}, {last}]; these chirps give bins 0 to {count - 1}")
    cells = settings.fmcw.reflector_bins
    if (
        not all(first <= round(cell) <= last for cell in cells)
        or 2 * len(cells) * settings.fmcw.reflector_knots > layout.bins
    ):
        raise SettingsError(
            f"fmcw.reflector_bins must lie in bins {first} to {last}, and have at most {layout.bins // 2} knots in all"
        )
    channels = layout.channels * settings.fmcw.interleaved
    if channels > limits.MAX_CHANNELS:
        raise SettingsError(
            f"fmcw.transmitters gives {channels} channels, and at most {limits.MAX_CHANNELS} are allowed"
        )
    return layout._replace(
        channels=channels, bins=last - first + 1, first_bin=first, dtype=float_type(layout.dtype, True)
    )


def _slots(settings: Settings, chosen: tuple[int, ...], source_channels: int) -> tuple[int, ...]:
    transmitters = settings.fmcw.transmitters
    if settings.fmcw.mimo != "stacked":
        return tuple(slot for slot in range(transmitters) for _ in chosen)
    if source_channels % transmitters:
        raise SettingsError(
            f"fmcw.transmitters is {transmitters}, which does not divide the {source_channels} channels"
        )
    return tuple(channel // (source_channels // transmitters) for channel in chosen)

"""Works out what the front ends make of a stream, and whether the settings suit it, before anything is allocated."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.beamforming.geometry import LIGHT_M_S
from radar_pipeline.core import limits
from radar_pipeline.core.block import Layout
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import Array, DType, part_type
from radar_pipeline.settings import Settings, as_settings
from radar_pipeline.settings.schema import frame_problem, loop_samples, slow_rate_hz


class Plan(NamedTuple):
    settings: Settings  # with the source's own frame length filled in
    source_rate_hz: float
    slow: Layout  # what the estimator gets; it always has a rate
    mirrored: bool  # `stream.conjugate` is met by negating the results, which is exact and leaves integers as they are
    phase_sense: int  # of the rows, as in `StreamInfo`
    delays_s: Array  # for each channel, how long after the loop's first chirp its transmitter has its turn
    inverted: Array  # for each channel, whether the board turns its phase by 180 degrees
    range_step_m: float | None

    @property
    def rate_hz(self) -> float:
        return slow_rate_hz(self.settings, self.source_rate_hz)

    def slot_turns(self, w: float) -> Array:
        """The factor that each channel gains from its slot and its antennas, for a tone of `w` in slow time."""
        return np.asarray(np.exp(1j * (w * self.rate_hz * self.delays_s + np.pi * self.inverted)))


def plan_for(settings: Settings, source: Layout) -> Plan:
    """Raises SettingsError."""
    settings = _with_frame(settings, source)
    rate_hz = _source_rate_hz(settings, source)
    chosen = settings.stream.channels or tuple(range(source.channels))
    if max(chosen) >= source.channels:
        raise SettingsError(f"stream.channels is {list(chosen)}; the samples have channels 0 to {source.channels - 1}")
    slow = source._replace(channels=len(chosen), sample_rate_hz=slow_rate_hz(settings, rate_hz), frame_samples=None)
    slow = _after_folding(settings, _after_decimation(settings, slow, rate_hz))
    delays_s, inverted, step_m = np.zeros(len(chosen)), np.zeros(len(chosen), np.bool_), settings.range.step_m
    if (fmcw := settings.fmcw).enabled:
        if fmcw.slope_hz_per_s and fmcw.adc_rate_hz:
            step_m = step_m or LIGHT_M_S * fmcw.adc_rate_hz / (2 * abs(fmcw.slope_hz_per_s) * slow.bins)
        slots, receivers = _slots_and_receivers(settings, chosen, source.channels)
        delays_s = slots * loop_samples(settings) / (fmcw.transmitters * rate_hz)
        inverted = np.isin(slots, fmcw.inverted_transmitters) ^ np.isin(receivers, fmcw.inverted_receivers)
        slow = _after_range_transform(settings, slow)
    converted = settings.fmcw.enabled or settings.decimate.enabled
    mirrored = settings.stream.conjugate and not (converted and source.parts == 2)
    # Real chirps have no I and Q to swap, so negating their rows reverses the sense and corrects nothing.
    phase_sense = -fmcw.phase_sense if fmcw.enabled and mirrored else fmcw.phase_sense
    return Plan(settings, rate_hz, slow, mirrored, phase_sense, delays_s, inverted, step_m)


def _with_frame(settings: Settings, source: Layout) -> Settings:
    """The settings, with the source's own frame length where they give none."""
    frame = settings.stream.frame_samples or source.frame_samples
    if frame is None and settings.fmcw.averages_frames:
        raise SettingsError("fmcw.slow_time is frames, and the source has none; set stream.frame_samples")
    if frame and (problem := frame_problem(settings, frame, "the length of the source's frames")):
        raise SettingsError(problem)
    if frame == settings.stream.frame_samples:
        return settings
    tree = settings.processing()
    return as_settings(tree | {"stream": tree["stream"] | {"frame_samples": frame}})


def _source_rate_hz(settings: Settings, source: Layout) -> float:
    rate_hz = settings.stream.sample_rate_hz or source.sample_rate_hz
    frame, period_s = settings.stream.frame_samples, settings.track.frame_period_s
    if settings.fmcw.averages_frames and frame and period_s:
        if rate_hz is None and settings.fmcw.transmitters == 1:  # only the transmitters' turns need the chirp rate
            return frame / period_s
        if rate_hz and period_s < 0.999 * frame / rate_hz:
            raise SettingsError(f"track.frame_period_s is {period_s:g}, and one frame lasts {frame / rate_hz:g} s")
    if rate_hz is None:
        raise SettingsError("stream.sample_rate_hz is not set, and the samples do not come with a rate")
    return rate_hz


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


def _slots_and_receivers(settings: Settings, chosen: tuple[int, ...], source_channels: int) -> tuple[Array, Array]:
    """For each channel that the estimator gets, its transmitter's turn and its receiver's number in the source."""
    fmcw, receivers = settings.fmcw, source_channels
    if fmcw.mimo == "stacked":
        if source_channels % fmcw.transmitters:
            raise SettingsError(
                f"fmcw.transmitters is {fmcw.transmitters}, which does not divide the {source_channels} channels"
            )
        receivers //= fmcw.transmitters
    if max(fmcw.inverted_receivers, default=0) >= receivers:
        raise SettingsError(f"fmcw.inverted_receivers must hold receivers from 0 to {receivers - 1}")
    if fmcw.mimo == "stacked":
        return np.divmod(chosen, receivers)
    return np.repeat(np.arange(fmcw.transmitters), len(chosen)), np.tile(chosen, fmcw.transmitters)

"""The virtual array of an FMCW board: transmitters that take turns, and antennas that are fed inverted."""

from dataclasses import replace

import numpy as np

from radar_pipeline.core import limits
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.frontends.stage import FrontEnd, Signal
from radar_pipeline.settings import Settings


class VirtualArray(FrontEnd):
    """Takes out of each row how far the echo turned before each transmitter's slot, and any half turn."""

    def __init__(self, delays_s: Array, inverted: Array, reference: int) -> None:
        self._delays_s, self._inverted, self._reference = delays_s, inverted, reference

    @classmethod
    def build(cls, settings: Settings, signal: Signal) -> tuple[FrontEnd, Signal] | None:
        fmcw = settings.fmcw
        if not fmcw.enabled or not (fmcw.transmitters > 1 or fmcw.inverted_transmitters or fmcw.inverted_receivers):
            return None
        if (channels := signal.layout.channels) > limits.MAX_CHANNELS:
            raise SettingsError(
                f"fmcw.transmitters gives {channels} channels, and at most {limits.MAX_CHANNELS} are allowed"
            )
        slots, receivers = _slots_and_receivers(settings, signal)
        delays_s = slots / (fmcw.transmitters * signal.rate_hz)
        inverted = np.isin(slots, fmcw.inverted_transmitters) ^ np.isin(receivers, fmcw.inverted_receivers)
        stage = cls(delays_s, inverted, settings.estimator.reference_channel)
        return stage, replace(signal, delays_s=delays_s, inverted=inverted)

    def finish(self, found: Measurements) -> Measurements:
        if found.model_based.all():  # the fitted plane wave has allowed for both
            return found
        rad_per_hz = 2 * np.pi * (self._delays_s - self._delays_s[self._reference])
        turned = found.frequency_hz[:, None] * rad_per_hz + np.pi * (self._inverted != self._inverted[self._reference])
        added_std = np.nan_to_num(found.frequency_std_hz)[:, None] * rad_per_hz
        own = 2 * np.pi * self._delays_s[self._reference] * found.frequency_hz + np.pi * self._inverted[self._reference]
        return replace(
            found,
            phase_rad=wrap(found.phase_rad - own),
            phase_diff_rad=wrap(found.phase_diff_rad - turned),
            phase_diff_std_rad=np.sqrt(found.phase_diff_std_rad**2 + added_std**2),
        )


def _slots_and_receivers(settings: Settings, signal: Signal) -> tuple[Array, Array]:
    """For each channel, its transmitter's turn and its receiver's number in the source."""
    fmcw, receivers, channels = settings.fmcw, signal.source.channels, np.array(signal.source_channels)
    if fmcw.mimo == "stacked":
        if receivers % fmcw.transmitters:
            raise SettingsError(
                f"fmcw.transmitters is {fmcw.transmitters}, which does not divide the {receivers} channels"
            )
        receivers //= fmcw.transmitters
    if max(fmcw.inverted_receivers, default=0) >= receivers:
        raise SettingsError(f"fmcw.inverted_receivers must hold receivers from 0 to {receivers - 1}")
    if fmcw.mimo == "stacked":
        return np.divmod(channels, receivers)
    return np.arange(len(channels)) // (len(channels) // fmcw.transmitters), channels

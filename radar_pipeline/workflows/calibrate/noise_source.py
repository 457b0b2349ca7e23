"""Measures a noise source frequency by frequency, from the cross-spectra of the channels.

Rows cannot do that. A delay turns the phase across the band, so one row for the whole band loses it, or is not found.
"""

import numpy as np

from radar_pipeline.calibration.correction import frequencies_hz
from radar_pipeline.calibration.offsets import Sightings
from radar_pipeline.core.block import Block
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.spectrum import HANN_CORRELATION
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.pipeline.observers import Snapshot

_FALSE_RATE = 1e-3  # that a channel's own noise looks coherent with the reference's, in one cell
_FEWEST_CELLS = 8.0  # that hold the source's power. A tone has two, and its leakage has the tone's phase


class CrossSpectra:
    """This observer sums each channel's power, and its product with the reference, in each cell and bin."""

    def __init__(self) -> None:
        self.windows = 0
        self.plan: Plan | None = None
        self._power: Array = np.zeros(())
        self._cross: Array = np.zeros(())

    def wants(self) -> int | None:
        return None

    def note(self, block: Block) -> None:
        """The source's own samples are not needed."""

    def see(self, snapshot: Snapshot) -> None:
        self.plan, length = snapshot.plan, snapshot.plan.settings.window
        reference = snapshot.plan.settings.estimator.reference_channel
        taper = np.sin(np.pi * np.arange(length) / length)[:, None, None] ** 2
        for number in range(len(snapshot.windows.offsets)):
            values = snapshot.windows.values(number, length)
            if np.isfinite(values).all():
                cells = np.fft.fft(taper * (values - (taper * values).sum(0) / taper.sum()), axis=0)
                self._power = self._power + np.abs(cells) ** 2
                self._cross = self._cross + cells * cells[:, [reference]].conj()
                self.windows += 1

    def sightings(self, bin_: int | None) -> tuple[Sightings, int] | None:
        """Return one for each frequency at which all channels share a wide source, and its strongest bin."""
        if (plan := self.plan) is None or self.windows < 2 or plan.slow.channels < 2:
            return None
        settings, slow = plan.settings, plan.slow
        doppler_hz = np.fft.fftfreq(settings.window, 1 / plan.rate_hz)
        usable = (np.abs(doppler_hz) if slow.parts == 2 else doppler_hz) > 1.5 * plan.rate_hz / settings.window
        if band_hz := settings.estimator.band_hz:
            usable &= (band_hz[0] <= doppler_hz) & (doppler_hz <= band_hz[1])
        for low_hz, high_hz in settings.estimator.exclude_hz:
            usable &= (doppler_hz < low_hz) | (high_hz < doppler_hz)
        power, cross, doppler_hz = self._power[usable], self._cross[usable], doppler_hz[usable]
        at = int(np.abs(cross).min(1).sum(0).argmax()) if bin_ is None else bin_ - slow.first_bin
        if not usable.any() or not 0 <= at < slow.bins:
            return None
        looks = float(self.windows)
        if settings.fmcw.enabled:  # the frequency that the receivers see is the beat's
            bins = slow.first_bin + np.arange(slow.bins)
            power, cross, looks = power.sum(0).T, cross.sum(0).T, looks * usable.sum() / HANN_CORRELATION
            hertz = frequencies_hz(plan, bins, np.zeros(slow.bins))
        else:
            power, cross, hertz = power[..., at], cross[..., at], frequencies_hz(plan, doppler_hz, doppler_hz)
        cross = cross * plan.slot_turns(0).conj() * plan.slot_turns(0)[settings.estimator.reference_channel]
        if slow.parts == 1 and settings.stream.conjugate:
            cross = cross.conj()
        seen = _coherent(hertz, power, cross, looks, settings.estimator.reference_channel)
        return None if seen is None else (seen, at + slow.first_bin)


def _coherent(hertz: Array, power: Array, cross: Array, looks: float, reference: int) -> Sightings | None:
    coherence = np.minimum(np.abs(cross) ** 2 / np.maximum(power * power[:, [reference]], 1e-300), 1)
    kept = (coherence > 1 - _FALSE_RATE ** (1 / (looks - 1))).all(1) & np.isfinite(hertz)
    shared_power = np.abs(cross[kept]).min(1, initial=np.inf)
    if not kept.any() or shared_power.sum() ** 2 < _FEWEST_CELLS * (shared_power**2).sum():
        return None
    kept[kept] = shared_power > 1e-3 * shared_power.max()  # fainter cells hold what leaks from the others
    variances = HANN_CORRELATION * (1 / coherence[kept] - 1) / (2 * (looks - 1))
    variances[:, reference] = 0
    shared = np.delete(variances, reference, 1).min(1) / 2
    return Sightings(hertz[kept], np.angle(cross[kept]), variances, shared, np.sqrt(power[kept]))

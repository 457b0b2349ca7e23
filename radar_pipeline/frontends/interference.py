"""Detects and measures targets beside an interferer that fills many range bins.

Each bin is whitened by the covariance of its neighbours, and the ordinary estimator then finds tones in it at the
ordinary false-alarm rate. Whitening mixes the channels, so the phase differences published are those of the plane wave
that best explains the whitened tone.
"""

from dataclasses import replace

import numpy as np

from radar_pipeline.beamforming.geometry import positions_wavelengths
from radar_pipeline.beamforming.whitened import Directions, whitener_of
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.frontends.plan import Plan

_OCCUPIED = 1.25  # whitened power over that of the typical bin, past which a bin is no use for training
_POOR_MISFIT = 4.0
_BAND_SPREADS = 2.5  # on each side of its centre, which hold 99% of the power of a Gaussian band


def directions_for(plan: Plan) -> Directions:
    """Raises SettingsError if interference rejection cannot work on this stream."""
    slow, options = plan.slow, plan.settings.interference
    if slow.parts == 1:
        raise SettingsError("interference.enabled needs complex samples, and these are real")
    try:
        if slow.channels < 3:
            raise InputError(f"interference rejection needs 3 channels or more, and there are {slow.channels}")
        # With the sense reversed, a wave has the phases that it would have on the array reflected through the origin.
        positions = positions_wavelengths(plan.settings, slow.channels, "interference.enabled")
        directions = Directions(plan.signal.phase_sense * positions)
    except InputError as error:
        raise SettingsError(str(error)) from None
    if slow.bins < 2 * options.guard_bins + 2:
        raise SettingsError(
            f"interference.enabled learns from neighbouring bins, so with interference.guard_bins {options.guard_bins} "
            f"it needs {2 * options.guard_bins + 2} or more, and there are {slow.bins}"
        )
    return directions


class Rejector:
    """Takes one window at a time: `whiten`, then the estimator, then `measure`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._directions = plan, directions_for(plan)
        self._whitened: Array = np.empty(0)
        self._whiteners = self._training = self._whitened

    def whiten(self, window: Windows) -> Windows:
        settings = self._plan.settings
        by_bin_and_channel = window.values(0, settings.window).transpose(2, 1, 0)
        x = by_bin_and_channel.astype(np.complex128, order="C")
        is_finite = np.asarray(np.isfinite(x).all((1, 2)))
        x[~is_finite] = 0
        moving = x - x[:, :, :1]  # exactly zero in a constant channel
        moving -= moving.mean(2, keepdims=True)
        own = moving @ moving.conj().swapaxes(1, 2) / (settings.window - 1)
        whiteners, _ = self._from_neighbours(own, is_finite)
        power = np.einsum("bkk->b", whiteners @ own @ whiteners.conj().swapaxes(1, 2)).real
        typical = np.median(power[is_finite]) if is_finite.any() else 0
        self._whiteners, self._training = self._from_neighbours(
            own, is_finite & (power <= _OCCUPIED * typical), is_finite
        )
        self._whitened = self._whiteners @ (moving if settings.gate.remove_dc else x)
        self._whitened[~is_finite, 0, 0] = np.nan  # so that the estimator counts it
        return window._replace(samples=self._whitened.transpose(2, 1, 0), offsets=np.zeros(1, np.int64))

    def _from_neighbours(self, own: Array, is_free: Array, fallback: Array | None = None) -> tuple[Array, Array]:
        """Each bin's whitener, and how many bins it rests on. A bin with no free neighbour uses those of `fallback`."""
        options = self._plan.settings.interference
        total, count = np.zeros_like(own), np.zeros(len(own))
        for usable in (is_free,) if fallback is None else (is_free, fallback):
            wanting, terms = count == 0, own * usable[:, None, None]
            for apart in range(options.guard_bins + 1, min(options.guard_bins + options.training_bins + 1, len(own))):
                for here, there in ((slice(apart, None), slice(-apart)), (slice(-apart), slice(apart, None))):
                    total[here] += terms[there] * wanting[here, None, None]
                    count[here] += usable[there] * wanting[here]
        return whitener_of(total / np.maximum(count, 1)[:, None, None]), count

    def measure(self, found: Measurements, response: Array) -> Measurements:
        """Replace the whitened channels' phases by a plane wave's. `response` is the channels' gains, by row."""
        plan, length = self._plan, self._plan.settings.window
        reference, t = plan.settings.estimator.reference_channel, np.arange(length) - (length - 1) / 2
        phases, deviations, amplitudes = np.empty((3, *found.amplitude.shape))
        poor, snr = found.poor_fit.copy(), np.empty(len(found))
        for row, bin_ in enumerate(found.bin - plan.slow.first_bin):
            w, whitener = 2 * np.pi * found.frequency_hz[row] / plan.rate_hz, self._whiteners[bin_]
            if found.echo[row] == "tone":
                drift = 2 * np.pi * np.nan_to_num(found.drift_hz_per_s[row]) / plan.rate_hz**2
                carrier = np.exp(1j * (w * t + drift * t * t / 2))
            else:
                carrier = _waveform(self._whitened[bin_], w, 2 * np.pi * found.spread_hz[row] / plan.rate_hz)
            carrier -= carrier.mean() * plan.settings.gate.remove_dc
            energy = np.vdot(carrier, carrier).real
            phasors = self._whitened[bin_] @ carrier.conj() / energy
            wave = self._directions.fit(phasors, whitener * response[row] * plan.slot_turns(w), energy)
            # An estimated covariance costs a little, as Reed et al. show.
            snapshots = self._training[bin_] * (length - 1)
            covariance = wave.phase_covariance * (snapshots / max(snapshots - len(phasors), 1)) ** 2
            phases[row] = wrap(wave.phase_rad - wave.phase_rad[reference])
            deviations[row] = np.sqrt(
                np.maximum(np.diag(covariance) - 2 * covariance[reference] + covariance[reference, reference], 0)
            )
            amplitudes[row], snr[row] = wave.amplitude, np.vdot(phasors, phasors).real / len(phasors)
            poor[row] |= wave.misfit > _POOR_MISFIT
        return replace(
            found,
            phase_diff_rad=phases,
            phase_diff_std_rad=np.minimum(deviations, np.pi / np.sqrt(3)),
            reference_std_rad=np.zeros(len(found)),
            amplitude=amplitudes,
            snr_db=10 * np.log10(snr),
            poor_fit=poor,
            model_based=np.ones(len(found), np.bool_),
            phase_rad=np.full(len(found), np.nan),
            phase_std_rad=np.full(len(found), np.nan),
        )


def _waveform(whitened: Array, w: float, spread: float) -> Array:
    """Return the waveform of a spread echo, with unit power: the first singular vector of its band."""
    length = whitened.shape[1]
    apart = wrap(2 * np.pi * np.fft.fftfreq(length) - w)
    band = np.fft.fft(whitened) * (np.abs(apart) <= _BAND_SPREADS * spread + 2 * np.pi / length)
    return np.asarray(np.fft.ifft(np.linalg.svd(band, full_matrices=False)[2][0]) * length)

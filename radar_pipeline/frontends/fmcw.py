"""The range transform of FMCW chirps, and the correction for transmitters that take turns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array, as_float
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.frontends.unmix import Unmixer

_WINDOWS: dict[str, Callable[[int], Array]] = {"hann": np.hanning, "blackman": np.blackman, "none": np.ones}


def range_bins(chirps: Array, plan: Plan, unmixer: Unmixer | None) -> Array:
    """(chirp, channel, fast time) to the chosen bins, scaled so that a beat at a bin's centre keeps its amplitude.

    A named reflector has its nearest bin to itself, and is taken out of the others.
    """
    values = as_float(chirps)
    is_real = values.dtype.kind == "f"
    window = _WINDOWS[plan.settings.fmcw.window](values.shape[2])
    with np.errstate(invalid="ignore", over="ignore"):  # a value that is not finite is counted further on
        named, values = unmixer.separate(values) if unmixer else (values[:, :, :0], values)
        tapered = values * (window * (1 + is_real) / window.sum()).astype(values.real.dtype)
    spectrum = (scipy.fft.rfft if is_real else scipy.fft.fft)(tapered, overwrite_x=True)
    spectrum[:, :, [round(cell) for cell in plan.settings.fmcw.reflector_bins]] = named
    return np.asarray(spectrum[:, :, plan.slow.first_bin : plan.slow.first_bin + plan.slow.bins])


def without_slot_delays(found: Measurements, plan: Plan) -> Measurements:
    """Take out how far the echo turned before each transmitter's slot, and the half turn of inverted antennas."""
    reference = plan.settings.estimator.reference_channel
    rad_per_hz = 2 * np.pi * (plan.delays_s - plan.delays_s[reference])
    turned = found.frequency_hz[:, None] * rad_per_hz + np.pi * (plan.inverted != plan.inverted[reference])
    added_std = np.nan_to_num(found.frequency_std_hz)[:, None] * rad_per_hz
    return replace(
        found,
        phase_diff_rad=wrap(found.phase_diff_rad - turned),
        phase_diff_std_rad=np.sqrt(found.phase_diff_std_rad**2 + added_std**2),
    )

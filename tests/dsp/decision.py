"""The specification of the detector: from one window of one bin to its echoes. docs/method.md gives the reasons.

`dsp.reference` has the statistics. The kernels must decide alike wherever the window is not close to a threshold.
"""

import numpy as np
from dsp.reference import Band, FittedTone, Spectrum, is_above, stands_out, surprise

from radar_pipeline.dsp.detection.constants import DEPTH, EXCESS_RATE, GUARD_CELLS
from radar_pipeline.dsp.detection.thresholds import BAND_SHARE, LINE_SHARE, TONE_SHARE


def echoes(window, rate, wanted=1, neighbours=(), usual=()):
    """Return the frequencies, in cells, that each echo covers.

    The window is shaped (time, channel). `neighbours` are the variances of the training bins in the same window, and
    `usual` those of this bin's earlier windows that held no echo.
    """
    spectrum, needed, found = Spectrum(window), -np.log(BAND_SHARE * rate), []
    in_range, in_time = stands_out(spectrum, neighbours, usual, BAND_SHARE * rate)
    some_direction = min(-np.log(EXCESS_RATE) * (spectrum.channels - 1), -np.log(rate) / 2)

    def is_echo(band):
        if band.is_line:  # unless it is the top of a hump, which is low and has power in every direction
            is_low = spectrum.power[band.peak] < DEPTH * band.background
            return not (is_low and is_above(*band.across, *band.median)) or band.direction() >= some_direction
        if band.height_over_rest() < needed:
            return False
        if (in_range or in_time) and band.direction() >= some_direction:
            return True
        if spectrum.channels > 1:
            return band.direction() > needed
        return band.distance_from_ends() > GUARD_CELLS and band.height_over_flanks() > needed

    # Peaks are tried from the highest down. Those that pass the CFAR along Doppler are lines, and are always tried.
    lines, untried, spares, is_slow = spectrum.lines(LINE_SHARE * rate), spectrum.usable.copy(), 2, False
    for peak in spectrum.peaks(lines):
        is_line = lines[peak] and spectrum.passes_along(peak, LINE_SHARE * rate)
        if len(found) == wanted or not (is_line or (untried[peak] and spares > 0)):
            continue
        band = Band(spectrum, peak, is_line)
        if not is_line and surprise(spectrum.power[band.cells].mean(), band.values * spectrum.channels) < needed:
            spares = 0  # it is only the floor
            continue
        untried &= ~band.cells
        if band.is_skirt and not is_line:
            continue
        if band.is_slow() or is_echo(band):
            lines &= ~band.own_cells
            found += [] if band.is_slow() else [spectrum.frequency[band.cells]]
        is_slow, spares = is_slow or band.is_slow(), spares - (band.is_slow() or not is_echo(band))
    if found:
        return found

    # A fitted tone is stronger than its peak. Its likelihood ratio is exact in white noise, and a CFAR in any other.
    tone = FittedTone(spectrum)
    if tone.passes_in_white_noise(TONE_SHARE * rate) and (
        tone.leaves_white_noise() or tone.passes_cfar(TONE_SHARE * rate)
    ):
        if not tone.is_too_slow():
            return [np.array([tone.frequency])]
        is_slow = True

    # An echo that fills the spectrum shows only against other bins, or where there are none against other windows.
    fills = in_range if len(neighbours) else in_time and spectrum.channels > 1 and not is_slow
    return [spectrum.frequency] if fills and spectrum.direction(spectrum.usable) >= some_direction else []

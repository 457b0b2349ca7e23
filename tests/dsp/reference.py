"""The judge of docs/method.md in plain NumPy, for one window of one bin, shaped (time, channel).

It uses exact distributions and eigenvectors where the kernels use a saddlepoint formula and two power steps. The
sections follow that page: the spectrum and its floor, the band, the evidence, the verdict, and the measurement.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from radar_pipeline.dsp.detection import constants

HANN_CORRELATION = 35 / 18
HANN_PEAK = 1.4


def surprise(ratio, values, noise_values=np.inf):
    """-log of the chance that a mean of so many powers of noise is `ratio` times a mean of so many others."""
    if not (ratio > 1 and values > 0 and noise_values > 0):
        return 0.0
    return min(-stats.f.logsf(ratio, 2 * values, 2 * min(noise_values, 1e9)), 700.0)


def is_above(level, values, other, other_values):
    return surprise(level / other, values, other_values) > -np.log(constants.EXCESS_RATE)


def independent(weights):
    """The number of independent values that so many cells of a Hann spectrum are worth."""
    return np.sum(weights) ** 2 / np.sum(np.square(weights)) / HANN_CORRELATION + 0.5


class Spectrum:
    """Of complex samples. Each channel is in units of its own floor, and the cell at 0 Hz is not used."""

    def __init__(self, samples):
        length, self.channels = samples.shape
        hann = np.sin(np.pi * np.arange(length) / length)[:, None] ** 2
        samples = samples - (hann * samples).sum(0) / hann.sum()
        self.frequency = np.fft.fftfreq(length, 1 / length)
        self.usable = self.frequency != 0
        self.plain = np.fft.fft(samples, axis=0, norm="ortho")
        self.tapered = np.fft.fft(samples * hann / np.sqrt(np.mean(hann**2)), axis=0, norm="ortho")
        floor = samples.var(0)
        for _ in range(2):
            floor = np.mean(np.abs(self.tapered[self._quiet_cells(floor)]) ** 2, 0)
        self.plain, self.tapered = self.plain / np.sqrt(floor), self.tapered / np.sqrt(floor)
        self.power = np.mean(np.abs(self.tapered) ** 2, 1)
        self.smooth = self._smoothed(self.power)

    def _smoothed(self, power):
        def over_three(values):
            return sum(np.roll(values, shift) for shift in (-1, 0, 1))

        return over_three(power * self.usable) / over_three(1.0 * self.usable)

    def _quiet_cells(self, floor):
        smooth = self._smoothed(np.mean(np.abs(self.tapered) ** 2 / floor, 1))
        level = smooth.reshape(8, -1).mean(1).min()
        for _ in range(2):
            quiet = self.usable & (smooth <= level * (1 + constants.QUIET_DEVIATIONS / np.sqrt(self.channels)))
            level = smooth[quiet].mean()
        return quiet

    def distance(self, frequency):
        """Of each cell, signed, and the short way round."""
        length = len(self.frequency)
        return (self.frequency - frequency + length / 2) % length - length / 2

    def tilt(self, frequency):
        """What makes the spectrum of a random walk flat."""
        return np.sin(np.pi * np.maximum(np.abs(frequency), 1) / len(self.frequency)) ** 2


def reach(spectrum, peak, side):
    """A band runs on while the cells above its edge pay for those below, and ends in a deep valley."""
    edge, length = 1 + constants.EDGE_DEVIATIONS / np.sqrt(spectrum.channels), len(spectrum.smooth)
    valley, valley_at, score, best, reached = spectrum.smooth[peak], 0, 0.0, 0.0, 1
    for apart in range(1, (length - 1) // 2 + 1):
        cell = (peak + side * apart) % length
        level = spectrum.smooth[cell]
        if not spectrum.usable[cell]:
            continue
        if score < best - max(constants.GAP, best / 2):
            break
        if level > constants.DIP * valley:
            return max(min(reached, valley_at), 1)
        if level < valley:
            valley, valley_at = level, apart
        score += min(level / edge - 1, 1)
        if score > best:
            best, reached = score, apart
    return reached


def without_other_echoes(power, cells):
    typical = np.mean(np.sqrt(power[cells])) ** 2
    for _ in range(3):
        kept = cells & (power <= constants.OUTLIER * typical)
        typical = power[kept].mean() if kept.any() else 0.0
    return kept


def first_eigenvector(cells):
    return np.linalg.eigh(cells.T @ cells.conj())[1][:, -1]


@dataclass
class Levels:
    """Mean powers along the band's direction and in each dimension across it, and the values behind them."""

    along: float
    across: float
    values: float

    def over(self, dimensions):
        """The mean over the direction itself and `dimensions` - 1 others."""
        return (self.along + (dimensions - 1) * self.across) / dimensions


class Band:
    """The strongest band of a spectrum, and its evidence."""

    def __init__(self, spectrum):
        self.spectrum, self.peak = spectrum, np.argmax(spectrum.power * spectrum.usable)
        lower, upper = reach(spectrum, self.peak, -1), reach(spectrum, self.peak, 1)
        self.centre, self.half = spectrum.frequency[self.peak] + (upper - lower) / 2, (upper + lower) / 2
        apart = spectrum.distance(self.centre)
        self.cells, outside = (
            spectrum.usable & side for side in (np.abs(apart) <= self.half, np.abs(apart) > self.half)
        )
        direction = first_eigenvector(spectrum.tapered[self.cells])
        self.along = np.abs(spectrum.tapered @ direction.conj()) ** 2
        self.across = (spectrum.channels * spectrum.power - self.along) / (spectrum.channels - 1)

        flanks = without_other_echoes(spectrum.power, outside & (np.abs(apart) <= self.half + constants.FLANK_CELLS))
        self.inside, self.flanks = self._levels(self.cells), self._levels(flanks)
        self.rest = self._levels(without_other_echoes(spectrum.power, outside))
        self.across_values = max(self.inside.values - 1, 0.5)  # the direction has taken one
        self.inside.across *= self.inside.values / self.across_values
        sides = [self._levels(flanks & side, spectrum.tilt(spectrum.frequency)) for side in (apart < 0, apart >= 0)]
        self.tilted = Levels(max(side.along for side in sides), max(side.across for side in sides), self.flanks.values)

    def _levels(self, cells, factor=1.0):
        if not cells.any():
            return Levels(0.0, 0.0, 0.0)
        return Levels((self.along * factor)[cells].mean(), (self.across * factor)[cells].mean(), independent(cells))

    def is_mixed(self, level):
        """Whether it has more power across its direction than noise of this level has."""
        others = self.spectrum.channels - 1
        return is_above(self.inside.across, self.across_values * others, level, self.flanks.values * others)

    @property
    def own_power(self):
        return np.maximum(self.along - self.flanks.across, 0) * self.cells


def surprise_along(energy, values, channels, noise, noise_values, peak):
    """Of so much energy along the best of all directions."""
    dimensions = values + channels - 1
    directions = special.gammaln(dimensions) - special.gammaln(channels) - special.gammaln(values)
    expected = (dimensions + (peak - 1) * max(channels - 2, 0)) * noise
    return surprise(energy / expected, dimensions, noise_values) - directions


def share_of_one_direction(band):
    """The surprise of the band's power along its direction, against its own power across it."""
    channels, smooth = band.spectrum.channels, band.spectrum.smooth * band.cells
    values = independent(smooth)
    peakedness = max(smooth[band.peak] * smooth.sum() / np.sum(smooth**2), 1)
    across = band.across[band.cells].mean() * values / max(values - 1, 1e-3)
    peak = (HANN_PEAK * peakedness) ** 2
    return max(
        surprise_along(band.inside.along * values, values, channels, across, (values - 1) * (channels - 1), peak), 0
    )


def likeness_of_channels(band, tapered):
    """The surprise of how well each channel follows from the two before it, in its strong, independent cells."""
    spectrum = band.spectrum
    spectra = spectrum.tapered if tapered else spectrum.plain
    power = np.mean(np.abs(spectra) ** 2, 1)
    cells = band.cells & (power > 2 * (1 + constants.EDGE_DEVIATIONS / np.sqrt(spectrum.channels)))
    cells &= spectrum.frequency % (2 if tapered else 1) == 0
    scaled, total, values = spectra[cells] / np.sqrt(power[cells, None]), 0.0, 0
    for k in range(1, spectrum.channels):
        before = scaled[:, max(k - (2 if len(scaled) > 4 else 1), 0) : k]
        if before.shape[1] < len(scaled):
            left = np.linalg.lstsq(before, scaled[:, k])[1][0] / np.sum(np.abs(scaled[:, k]) ** 2)
            total -= (len(scaled) - (before.shape[1] + 1) / 2) * np.log(max(left, 1e-6))
            values += before.shape[1]
    return surprise(total / 1.06 / max(values, 1), values)


def is_echo(band, false_alarm_rate):
    """The verdict, in a bin that has no history."""
    spectrum, inside, rest = band.spectrum, band.inside, band.rest
    channels, needed, trials = spectrum.channels, -np.log(false_alarm_rate / 2), 4 * len(spectrum.power)
    if surprise(spectrum.power[band.cells].mean(), inside.values * channels) < needed:
        return False

    # It must stand above the rest of the spectrum. Noise that the channels share fills only one dimension.
    dimensions = 1 if is_above(rest.along, rest.values, rest.across, rest.values * (channels - 1)) else channels
    energy = inside.along * inside.values - 2 * (channels - dimensions) * rest.across

    def height_over(level, values):
        return surprise_along(energy, inside.values, dimensions, level, values * dimensions, HANN_PEAK) - np.log(trials)

    if height_over(rest.over(dimensions), rest.values) < needed:
        return False

    # It must be no hump of noise, and noise that is independent between the channels has no direction.
    direction = max(share_of_one_direction(band), likeness_of_channels(band, tapered=True))
    if spectrum.power.max() <= constants.LEAKING_CELL:
        direction = max(direction, likeness_of_channels(band, tapered=False))
    if direction > needed:
        return True

    # Or else it must be higher than a hump could be, by its flanks.
    flanks = band.flanks.over(dimensions)
    rms_frequency = np.sqrt(np.average(spectrum.frequency**2, weights=band.own_power + 1e-30))
    hump = max(flanks, band.tilted.over(dimensions) / spectrum.tilt(rms_frequency))
    is_mixed = band.is_mixed(hump)
    if is_mixed:
        hump = max(hump, constants.PEAKEDNESS * flanks)
    if inside.along < constants.ONE_DIRECTION * channels * inside.over(channels) and (
        is_mixed or band.is_mixed(flanks)
    ):
        return False
    height = max(height_over(hump, band.flanks.values), 0)
    return max(height, height + direction - np.log1p(height + direction)) > needed


def measured_whole(band):
    """The band's phase differences against channel 0, and its centroid and RMS width in cells."""
    direction = first_eigenvector(band.spectrum.plain[band.cells])
    apart = band.spectrum.distance(band.centre)
    shift = np.average(apart, weights=band.own_power)
    spread = np.sqrt(max(np.average((apart - shift) ** 2, weights=band.own_power) - 1 / 3, 0))
    return np.angle(direction / direction[0]), band.centre + shift, spread

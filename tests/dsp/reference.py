"""The statistics of `dsp.decision` in plain NumPy, for one window of one bin, shaped (time, channel).

They use exact distributions, eigenvectors and least squares, where the kernels use a saddlepoint formula, two power
steps and running sums. The DC level is removed, and every frequency is searched.
"""

import numpy as np
from scipy import optimize, special, stats

from radar_pipeline.dsp.detection import constants
from radar_pipeline.dsp.detection.cfar import MEDIAN_WORTH, REACH
from radar_pipeline.dsp.detection.constants import DEPTH, GUARD_CELLS, QUIET_DEVIATIONS
from radar_pipeline.dsp.detection.thresholds import TONE_SHARE, thresholds

HANN_CORRELATION = 35 / 18


def surprise(ratio, values, noise_values=np.inf):
    """-log of the chance that a mean of so many powers of noise is `ratio` times a mean of so many others."""
    if not (ratio > 1 and values > 0 and noise_values > 0):
        return 0.0
    return -np.log(max(special.fdtrc(2 * values, 2 * min(noise_values, 1e7), ratio), 1e-300))


def upper(values, noise_values, rate):
    """The ratio of those two means that noise exceeds at this rate."""
    return 1 / special.fdtri(2 * noise_values, 2 * values, rate)


def is_above(level, values, other, other_values):
    return values > 0 and surprise(level / other, values, other_values) > -np.log(constants.EXCESS_RATE)


def independent(count):
    """The number of independent values that so many cells of a Hann spectrum are worth."""
    return count / HANN_CORRELATION + 0.5 if count else 0.0


def middle(values):
    return np.sort(values)[len(values) // 2]


def split(spectra, direction):
    """Each cell's power along a direction, and in each dimension across it."""
    along, channels = np.abs(spectra @ direction.conj()) ** 2 / np.vdot(direction, direction).real, len(direction)
    return along, along if channels == 1 else (np.sum(np.abs(spectra) ** 2, 1) - along) / (channels - 1)


def first_eigenvector(cells):
    return np.linalg.eigh(cells.T @ cells.conj())[1][:, -1]


class Spectrum:
    """Each channel is in units of its own floor. Real samples have only the cells up to half the rate."""

    def __init__(self, samples):
        (self.length, self.channels), self.is_real = samples.shape, not np.iscomplexobj(samples)
        self.frequency = np.fft.fftfreq(self.length, 1 / self.length)
        self.frequency = np.arange(self.length // 2 + 1.0) if self.is_real else self.frequency
        self.usable = (self.frequency != 0) & (self.frequency != self.length / 2)
        self.variance = samples.var(0, ddof=1).sum()
        floor, tapered = samples.var(0), self.transforms(samples)[1]
        for _ in range(2):
            floor = np.mean(np.abs(tapered[self._quiet_cells(np.mean(np.abs(tapered) ** 2 / floor, 1))]) ** 2, 0)
        self.floor, self.samples = floor.sum(), samples / np.sqrt(floor)
        self.plain, self.tapered = self.transforms(self.samples)
        self.power = np.mean(np.abs(self.tapered) ** 2, 1)
        self.smooth = self._smoothed(self.power)

    def transforms(self, samples):
        """With no taper and with Hann's, after the Hann-weighted mean has been taken out."""
        hann = np.sin(np.pi * np.arange(self.length) / self.length)[:, None] ** 2
        samples = samples - (hann * samples).sum(0) / hann.sum()
        tapers = 1, hann / np.sqrt(np.mean(hann**2))
        return [np.fft.fft(samples * taper, axis=0, norm="ortho")[: len(self.frequency)] for taper in tapers]

    def cell(self, frequency):
        at = np.asarray(frequency) % self.length
        return np.minimum(at, self.length - at) if self.is_real else at

    def distance(self, frequency):
        """Of each cell, signed, and the short way round."""
        apart = self.frequency - frequency
        return apart if self.is_real else (apart + self.length / 2) % self.length - self.length / 2

    def _smoothed(self, power):
        three = self.cell(np.arange(len(power))[:, None] + [-1, 0, 1])
        return (power * self.usable)[three].sum(1) / self.usable[three].sum(1)

    def _quiet_cells(self, power):
        smooth, size = self._smoothed(power), max(len(power) // 8, 2)
        level = smooth[: len(power) // size * size].reshape(-1, size).mean(1).min()
        for _ in range(2):
            quiet = self.usable & (smooth <= level * (1 + QUIET_DEVIATIONS / np.sqrt(self.channels)))
            level = smooth[quiet].mean()
        return quiet

    def peaks(self, lines=None):
        """The cells that are no lower than the two beside them, from the highest down.

        Beside a line, what drift could have added to another peak does not count.
        """
        cells = np.arange(len(self.power))
        peaks = cells[self.usable & (self.power >= self.power[self.cell([cells - 1, cells + 1])].max(0))]
        has_lines = lines is not None and lines.any()
        return sorted(
            peaks, key=lambda at: -self.power[at] / (self.allowance(at, np.mean) if has_lines and not lines[at] else 1)
        )

    def training(self, at, guard=GUARD_CELLS, reach=REACH):
        apart = np.arange(guard + 1, min(reach, (self.length - 1) // 2) + 1)
        cells = self.cell(at + np.r_[-apart, apart])
        return cells[self.usable[cells] & (np.abs(cells - at) > guard)]

    def allowance(self, at, average):
        """How far a random walk stands above this average of its training cells."""
        walk = np.sin(np.pi * np.maximum(np.abs(self.frequency), 1) / self.length) ** -2
        return max(walk[at] / average(walk[self.training(at)]), 1)

    def passes(self, power, at, dimensions, rate, least=0.0):
        """The ordered-statistic CFAR, on powers that are means over so many dimensions."""
        training, trials = self.training(at), 1 + self.length / (1 + self.is_real)
        if not len(training):
            return False
        factor = upper(dimensions, dimensions * MEDIAN_WORTH * len(set(training)), rate / trials)
        mean = max(middle(power[training]), least) * dimensions / special.gammaincinv(dimensions, 0.5)
        return power[at] > factor * mean * self.allowance(at, middle)

    def lines(self, rate):
        peaks = [
            at
            for at in self.peaks()
            if self.power[at] > 1 and self.passes(self.power, at, self.channels, rate, least=0.5)
        ]
        return np.isin(np.arange(len(self.power)), peaks)

    def passes_along(self, at, rate):
        """A background that shares a peak's direction has only one dimension."""
        (along, across), training = split(self.tapered, self.tapered[at]), self.training(at)
        values = len(training) / HANN_CORRELATION
        is_shared = self.channels > 1 and is_above(
            along[training].mean(), values, across[training].mean(), values * (self.channels - 1)
        )
        return not is_shared or self.passes(along, at, 1, rate)

    def direction(self, cells):
        """The surprise of how well each channel follows from the two before it."""
        leaks = self.power.max() >= DEPTH
        spectra = (self.tapered if leaks else self.plain)[cells]
        power = np.mean(np.abs(spectra) ** 2, 1)
        scaled, weights = spectra / np.sqrt(power[:, None] + QUIET_DEVIATIONS), power / (power + QUIET_DEVIATIONS)
        count = weights.sum() ** 2 / np.sum(weights**2)
        values, total, predictors = independent(count) if leaks else count, 0.0, 0
        for k in range(1, self.channels):
            own, before = scaled[:, k], scaled[:, max(k - (2 if values > 4 else 1), 0) : k]
            left = np.sum(np.abs(own - before @ np.linalg.lstsq(before, own)[0]) ** 2) / np.sum(np.abs(own) ** 2)
            total, predictors = total - np.log(max(left, 1e-5)), predictors + before.shape[1]
        if not predictors:
            return 0.0
        return surprise(total * (values - (1 + predictors / (self.channels - 1)) / 2) / predictors, predictors)


def stands_out(spectrum, neighbours, usual, rate):
    """Whether a window's variance stands out in range, and whether in time."""
    channels, values = spectrum.channels, spectrum.length * spectrum.channels * (2 - spectrum.is_real)
    hidden = upper(channels, channels * constants.FLOOR_MEMORY, rate) * QUIET_DEVIATIONS * np.sqrt(2 / values)

    def exceeds(reference, count):
        floor = min(spectrum.floor, reference)
        return (
            spectrum.variance - floor > upper(channels, channels * count, rate) * (reference - floor) + hidden * floor
        )

    count = int(MEDIAN_WORTH * len(neighbours))
    return count > 0 and exceeds(middle(neighbours), count), len(usual) > 0 and exceeds(np.mean(usual), len(usual))


class Band:
    """A run of cells about a peak. A level comes with the number of independent values behind it."""

    def __init__(self, spectrum, peak, is_line):
        self.spectrum, self.peak, self.is_line, channels = spectrum, peak, is_line, spectrum.channels
        self.background = 1.0
        if is_line:
            self.background = middle(spectrum.power[spectrum.training(peak)]) * channels / stats.gamma.median(channels)
        self.median = (
            self.background,
            MEDIAN_WORTH * channels * 2 * (min(REACH, (spectrum.length - 1) // 2) - GUARD_CELLS),
        )
        (lower, is_stopped), (upper, is_stopped_too) = self._reach(-1), self._reach(1)
        self.centre, self.half = spectrum.frequency[peak] + (upper - lower) / 2, (upper + lower) / 2
        self.beyond = np.abs(spectrum.distance(self.centre)) - self.half
        self.cells, self.is_skirt = spectrum.usable & (self.beyond <= 0), is_stopped or is_stopped_too
        self.values = independent(self.cells.sum())

        self.along, across = split(spectrum.tapered, first_eigenvector(spectrum.tapered[self.cells]))
        self.own_cells = self.cells & (self.along >= (channels - 1) * across)
        across_values, flanks = max(self.values - 1, 0.5), self._noise_within(constants.TRAINING_CELLS)
        self.across = across[self.cells].mean() * self.values / across_values, (self.values - 1) * (channels - 1)
        self.flank_values, beside = independent(flanks.sum()), across[flanks].mean() if flanks.any() else 0.0
        is_mixed = is_above(
            self.across[0], across_values * (channels - 1), beside or 1, self.flank_values * (channels - 1)
        )
        weights = [self.flank_values, across_values * (channels > 1 and not is_mixed)]
        noise = np.average([beside, self.across[0]], weights=weights) if any(weights) else 1.0
        self.is_outer = np.abs(spectrum.frequency) > GUARD_CELLS
        self.own_power = np.where(self.is_outer, self.along - noise, np.maximum(self.along - noise, 0)) * self.cells

    def _reach(self, side):
        """It runs on while the cells above its edge pay for those below, and ends in a deep valley."""
        spectrum, peak = self.spectrum, self.peak
        edge = (1 + QUIET_DEVIATIONS / 2 / np.sqrt(spectrum.channels)) * max(self.background, 1)
        height = valley = spectrum.power[peak]
        valley_at, score, best, reached = 1, 0.0, 0.0, 1
        furthest = (
            (peak if side < 0 else spectrum.length // 2 - peak) if spectrum.is_real else (spectrum.length - 1) // 2
        )
        for apart in range(1, furthest + 1):
            cell = spectrum.cell(peak + side * apart)
            level = spectrum.smooth[cell]
            if level > height or (self.is_line and apart > (REACH if cell else GUARD_CELLS)):
                return min(reached, valley_at) if self.is_line else reached, True
            if not spectrum.usable[cell]:
                continue
            if valley < min(level, height / DEPTH) or score < best - constants.GAP:
                break
            valley, valley_at = (level, apart) if level < valley else (valley, valley_at)
            score += min(level / edge - 1, 1)
            best, reached = (score, apart) if score > best else (best, reached)
        return reached, False

    def _noise_within(self, reach):
        """The cells so near its ends that hold no other echo."""
        power, cells = self.spectrum.power, self.spectrum.usable & (self.beyond > 0) & (self.beyond <= reach)
        kept, typical = cells, np.mean(np.sqrt(power[cells])) ** 2 if cells.any() else 0.0
        for _ in range(3):
            kept = cells & (power <= constants.OUTLIER * typical)
            typical = power[kept].mean() if kept.any() else 0.0
        return kept

    def _height_over(self, power, cells, values):
        ratio = self.along[self.cells].mean() / power[cells].mean() if cells.any() else 0.0
        return surprise(ratio, self.values, values) - np.log(len(power))

    def height_over_rest(self):
        rest = self._noise_within(np.inf)
        return self._height_over(self.along, rest, independent(rest.sum()))

    def height_over_flanks(self):
        flanks = self.spectrum.usable & (self.beyond > 0) & (self.beyond <= constants.TRAINING_CELLS)
        return self._height_over(self.spectrum.power, flanks, self.flank_values)

    def distance_from_ends(self):
        """From 0 Hz, or from half the rate if that is nearer."""
        return min(abs(self.centre), abs(self.spectrum.length / 2 - abs(self.centre))) - self.half

    def direction(self):
        return self.spectrum.direction(self.cells)

    def centroid_and_spread(self):
        apart = self.spectrum.distance(self.centre)
        shift = np.average(apart, weights=self.own_power + 1e-30)
        variance = np.average((apart - shift) ** 2, weights=self.own_power + 1e-30)
        return self.centre + shift, np.sqrt(max(variance - 1 / 3, 0))

    def phase_differences(self):
        direction = first_eigenvector(self.spectrum.plain[self.cells])
        return np.angle(direction / direction[0])

    def is_slow(self):
        is_even = self.spectrum.is_real or abs(self.spectrum.distance(self.centroid_and_spread()[0])[0]) < 1
        return is_even and self.own_power[self.is_outer].sum() < constants.SLOW_SHARE * self.own_power.sum()


class FittedTone:
    """The least-squares fit of a DC level and one tone, near the highest peak."""

    def __init__(self, spectrum):
        self.spectrum, seed = spectrum, spectrum.frequency[spectrum.peaks()[0]]
        self.frequency = optimize.minimize_scalar(
            lambda cycles: np.sum(np.abs(self._fit(cycles)[1]) ** 2), bounds=(seed - 0.8, seed + 0.8)
        ).x
        self.phasors, residual = self._fit(self.frequency)
        self.left = np.sum(np.abs(residual) ** 2, 0)
        self.explained = spectrum.samples.var(0) * spectrum.length - self.left
        self.plain, self.tapered = spectrum.transforms(residual)

    def _fit(self, cycles):
        spectrum = self.spectrum
        wave = np.exp(2j * np.pi * cycles * np.arange(spectrum.length) / spectrum.length)
        basis = np.c_[wave.real, -wave.imag, wave.real * 0 + 1] if spectrum.is_real else np.c_[wave, wave * 0 + 1]
        weights = np.linalg.lstsq(basis, spectrum.samples)[0]
        return weights[0] + 1j * weights[1] if spectrum.is_real else weights[0], spectrum.samples - basis @ weights

    def _thresholds(self, rate):
        spectrum, parts = self.spectrum, 2 - self.spectrum.is_real
        return thresholds(spectrum.length, spectrum.channels, parts, spectrum.length * parts / 2, rate / TONE_SHARE)[0]

    def is_too_slow(self):
        return abs(self.frequency) < 0.5

    def passes_in_white_noise(self, rate):
        return np.prod(1 + self.explained / self.left) > self._thresholds(rate)["tone_power"][self.spectrum.channels]

    def leaves_white_noise(self):
        """It has no line, its first lags are flat, and neighbouring channels are independent."""
        spectrum, channels, needed = self.spectrum, self.spectrum.channels, -np.log(constants.COLOUR_RATE)
        kept = spectrum.usable & (np.abs(spectrum.distance(self.frequency)) > 1)
        cells, count = self.plain[kept], kept.sum()
        power = np.mean(np.abs(cells) ** 2, 1)
        line = surprise(np.mean(np.abs(self.tapered) ** 2, 1).max() / power.mean(), channels, channels * count)
        turns = np.exp(2j * np.pi * np.outer([1, 2, 3], spectrum.frequency[kept]) / spectrum.length)
        lags = (turns.real if spectrum.is_real else turns) @ (power / power.mean() - 1)
        values = 1.5 if spectrum.is_real else 3
        colour = surprise(channels * np.sum(np.abs(lags) ** 2) / count / values, values)
        unit = cells / np.linalg.norm(cells, axis=0)
        shared = count * np.sum(np.abs(np.sum(unit[:, 1:] * unit[:, :-1].conj(), 0)) ** 2) / max(channels - 1, 1)
        return max(line - np.log(count), colour, surprise(shared, channels - 1)) < needed

    def passes_cfar(self, rate):
        """Against the mean of its training cells, or of the nearest cells if that is higher."""
        spectrum, channels = self.spectrum, self.spectrum.channels
        at, (along, across) = spectrum.cell(round(self.frequency)), split(self.plain, self.phasors)
        wide, near = spectrum.training(at), spectrum.training(at, 1, 2 * GUARD_CELLS)
        is_shared = channels > 1 and is_above(
            along[wide].mean(), len(wide), across[wide].mean(), len(wide) * (channels - 1)
        )
        dimensions = 1 if is_shared else channels
        power = along + (dimensions - 1) * across
        noise = max(power[wide].mean() * spectrum.allowance(at, np.mean), power[near].mean())
        energy = (
            self.explained.sum()
            / (1 + spectrum.is_real)
            / (DEPTH if abs(self.frequency) < constants.STEP_CYCLES else 1)
        )
        needed = surprise(self._thresholds(rate)["tone"][channels] / channels, channels)
        return surprise(energy / noise, dimensions, len(wide) * dimensions) > needed

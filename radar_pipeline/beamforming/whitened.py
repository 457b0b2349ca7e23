"""The bearing of a tone beside interference, by maximum likelihood after whitening.

One beam has no phase differences left, and projecting the interferer out of the channels distorts them. So the
interference's covariance R weights the fit instead: the direction maximises |a^H R^-1 b|^2 / (a^H R^-1 a).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from radar_pipeline.beamforming.geometry import direction_slopes, steering_vector
from radar_pipeline.beamforming.search import DirectionSearch
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array

FEWEST_CHANNELS = 3
_MOST_DIRECTIONS = 200_000
_STEPS = 6
_LONGEST_STEP_RAD = 0.03


class Bearing(NamedTuple):
    """A bearing is the direction of one tone, with the plane wave that was fitted to it.

    The phases are those of the fitted wave, so their errors move together.

    Attributes:
        azimuth_rad: The angle from boresight (+x) towards +y.
        azimuth_std_rad: The standard deviation of the azimuth.
        elevation_rad: The angle towards +z. It is 0 unless the array has height.
        amplitude: The wave's amplitude at each element, in the units of the samples.
        phase_rad: The wave's phase at each element relative to the origin, shaped (channel,).
        phase_covariance: The covariance of those phases in rad^2, shaped (channel, channel).
        misfit: The residual power over what noise would leave. It is near 1 if one plane wave explains the tone.
    """

    azimuth_rad: float
    azimuth_std_rad: float
    elevation_rad: float
    amplitude: float
    phase_rad: Array
    phase_covariance: Array
    misfit: float


class _WaveFit(NamedTuple):
    """This is a plane wave from one direction, fitted to whitened phasors."""

    step: Array  # (angle)
    amplitude: complex
    wave: Array  # (channel): its steering vector
    slopes: Array  # (channel, angle): of its phases
    left: Array  # (channel): what it does not explain
    inverse: Array  # (angle, angle): of the information


class Directions:
    """The directions that an array can tell apart, on a grid a fifth of its beam wide."""

    def __init__(self, positions_wavelengths: npt.ArrayLike) -> None:
        self.positions = np.asarray(positions_wavelengths, np.float64)
        if self.positions.ndim != 2 or self.positions.shape[1] != 3:
            raise InputError("the positions must be shaped (channel, 3)")
        if len(self.positions) < FEWEST_CHANNELS:
            raise InputError(
                f"interference rejection needs {FEWEST_CHANNELS} channels or more, and there are {len(self.positions)}"
            )
        extent = np.ptp(self.positions, axis=0)
        if extent[:2].max() < 1e-3:
            raise InputError("interference rejection needs an array with some width; these positions differ only in z")
        step = min(0.2 / np.linalg.norm(extent), _LONGEST_STEP_RAD)
        half_turn = np.pi if extent[0] > 1e-3 else np.pi / 2  # with no depth, front and back look alike
        has_height = extent[2] > 1e-3
        self.angles = 2 if has_height else 1
        if (2 * half_turn / step) * (np.pi / step) ** (self.angles - 1) > _MOST_DIRECTIONS:
            raise InputError(
                f"the array is {np.linalg.norm(extent):.0f} wavelengths across, too wide to search; "
                f"are its positions in metres?"
            )
        azimuth = np.arange(-half_turn + step / 2, half_turn, step)
        elevation = np.arange(-np.pi / 2 + step / 2, np.pi / 2, step)
        axes = [azimuth, elevation] if has_height else [azimuth]
        self._search = DirectionSearch(self.positions, axes, _LONGEST_STEP_RAD, _STEPS)

    def fit(self, phasors: Array, whitener: Array, length: int) -> Bearing:
        """Return the bearing that best explains `phasors`, shaped (channel,), which are means over `length` samples.

        `whitener` takes a plane wave's phasors to channels of unit noise, in which `phasors` have been averaged.
        """
        height = np.empty(len(self._search.grid))
        for piece, steering in self._search.pieces():
            candidates = steering @ whitener.T
            height[piece] = np.abs(candidates @ phasors.conj()) ** 2 / (np.abs(candidates) ** 2).sum(1)
        angles, fit = self._search.refine(self._search.grid[height.argmax()], partial(self._fit_at, phasors, whitener))
        covariance = fit.inverse / (2 * length)
        return Bearing(
            azimuth_rad=angles[0],
            azimuth_std_rad=float(np.sqrt(covariance[0, 0])),
            elevation_rad=angles[1] if self.angles == 2 else 0.0,
            amplitude=abs(fit.amplitude),
            phase_rad=np.angle(fit.wave),
            phase_covariance=fit.slopes @ covariance @ fit.slopes.T,
            misfit=length * np.vdot(fit.left, fit.left).real / (len(phasors) - 1 - self.angles / 2),
        )

    def _fit_at(self, phasors: Array, whitener: Array, angles: Array) -> _WaveFit:
        azimuth, elevation = np.r_[angles, 0.0][:2]
        turns = direction_slopes(azimuth, elevation)
        slopes = 2 * np.pi * self.positions @ np.transpose(turns[: self.angles])
        wave = steering_vector(self.positions, azimuth, elevation)
        seen = whitener @ wave
        tangent = whitener @ (1j * slopes * wave[:, None])
        power = np.vdot(seen, seen).real
        amplitude = np.vdot(seen, phasors) / power
        tangent = amplitude * (tangent - np.outer(seen, seen.conj() @ tangent) / power)
        left = phasors - amplitude * seen
        information = (tangent.conj().T @ tangent).real
        inverse = np.linalg.inv(information + 1e-12 * (np.trace(information) + power) * np.eye(self.angles))
        return _WaveFit(inverse @ (tangent.conj().T @ left).real, amplitude, wave, slopes, left, inverse)


def whitener_of(covariance: Array) -> Array:
    """Return W with W R W^H = identity, for covariances R (..., channel, channel).

    A constant channel gets no weight.
    """
    power = np.einsum("...kk->...k", covariance).real
    scale = np.divide(1, np.sqrt(power), out=np.zeros_like(power), where=power > 0)
    values, vectors = np.linalg.eigh(
        covariance * scale[..., :, None] * scale[..., None, :] + (power == 0)[..., None] * np.eye(power.shape[-1])
    )
    root = (vectors / np.sqrt(np.maximum(values, 1e-13))[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    return np.asarray(root * scale[..., None, :] * (power > 0)[..., :, None])


def whitened_bearing(
    samples: npt.ArrayLike, training: npt.ArrayLike, positions_wavelengths: npt.ArrayLike
) -> tuple[float, Bearing]:
    """Return the frequency, in radians a sample, and the bearing of the strongest tone beside interference.

    There must be at least two more channels than interferers.

    Args:
        samples: Complex samples, shaped (time, channel).
        training: Complex samples with the same interference and no target, as from neighbouring range bins. They are
            shaped (time, channel), with at least twice as many instants as channels.
        positions_wavelengths: The elements' positions, shaped (channel, 3).

    Raises:
        InputError: The samples are real or wrongly shaped, or the array has fewer than 3 elements, has no width, or is
            too wide to search.
    """
    x = np.asarray(samples)
    free = np.asarray(training)
    directions = Directions(positions_wavelengths)
    if x.dtype.kind != "c" or free.dtype.kind != "c":
        raise InputError("interference rejection needs complex samples, and these are real")
    channels = len(directions.positions)
    if x.shape[1:] != (channels,) or free.shape[1:] != (channels,) or len(free) < 2 * channels:
        raise InputError(f"the samples must be (time, {channels}), with at least {2 * channels} for training")
    whitener = whitener_of(free.T @ free.conj() / len(free))
    spectrum = np.fft.fft(x @ whitener.T, 16 * len(x), axis=0) / len(x)
    peak = int((np.abs(spectrum) ** 2).sum(1).argmax())
    return float(2 * np.pi * np.fft.fftfreq(len(spectrum))[peak]), directions.fit(spectrum[peak], whitener, len(x))

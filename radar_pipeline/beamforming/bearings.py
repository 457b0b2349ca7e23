"""Bearings by maximum likelihood, for any geometry.

The differences all hold the reference's error, so their covariance is a diagonal plus a constant. That is the same as
independent errors in every channel, the reference included, with one unknown phase common to all. So the cost is

    chi^2(u) = min over c of the sum over k of wrap(phase_k - 2 pi p_k . u - c)^2 / variance_k

A grid finds every lobe that could be the best, which resolves the wraps of wide baselines. Gauss-Newton refines each.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from radar_pipeline.beamforming.geometry import direction, direction_slopes
from radar_pipeline.beamforming.search import DirectionSearch
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import SolverSettings

MOST_ALTERNATIVES = 15
_MOST_DIRECTIONS = 400_000
_CELLS_AT_ONCE = 2**21  # row x direction, for up to 8 channels
_FEWEST_ROWS = 8  # at once, so that they share the work of steering a grid that is too large to keep
_MOST_LOBE_VALUES = 2**15  # lobe x channel, for one row. Only noise, or hopeless ambiguity, leaves more to refine
# Of a wavelength, or of a smaller array's size: an extent below this is an error of building, and no baseline.
_FLAT = 0.05
_GRID_LOSS = 0.06  # of a lobe's height, at most, from lying between grid points
ALIKE = 2 * np.log(1000)  # in chi^2: a direction less than a thousand times less likely than the best
_MISFIT_RATE = 1e-5
_RANDOM_PHASE_RAD = 1.81  # the most that a row states
_STEPS = 4


class Bearings(NamedTuple):
    """These are the bearings of some measurements, row for row. A row with too few live channels has NaN."""

    angles: Array  # (row, angle): azimuth, and elevation if it is estimated
    covariance: Array  # (row, angle, angle)
    bias: Array  # the part of the covariance that comes from the array's error, and so does not average away
    beam_rad: Array  # the change of azimuth that turns the phases by 1 rad RMS
    misfit: Array
    alternatives: Array  # (row, alternative, angle), padded with NaN
    cost: Array  # chi^2
    freedom: Array
    noise: Array  # the variance of a typical channel's phase that the cost assumes
    is_at_edge: Array  # of the field of view

    def chosen(self, rows: Array) -> "Bearings":
        return Bearings(*(values[rows] for values in self))

    def put(self, rows: Array, other: "Bearings") -> None:
        for values, new in zip(self, other, strict=True):
            values[rows] = new


def noise_variances(found: Measurements) -> Array:
    """Return the variance that noise gives each channel's own phase, (row, channel). A dead channel's is infinite."""
    std = found.phase_diff_std_rad
    shared = found.reference_std_rad[:, None] ** 2
    own = np.where(std == 0, shared, np.maximum(std**2 - shared, 1e-4 * std**2))
    if (is_capped := std >= _RANDOM_PHASE_RAD).any():  # the deviation then no longer shows this channel's share
        power = (found.amplitude / np.maximum(found.amplitude.max(1, keepdims=True), 1e-300)) ** 2 + 1e-12
        by_power = shared * (power * (std == 0)).sum(1, keepdims=True) / power
        own = np.where(is_capped, np.clip(by_power, own, std**2), own)
    if found.poor_fit.any():  # a body's errors grow away from the reference, and go together
        typical = np.sort(own, 1)[np.arange(len(own)), np.isfinite(own).sum(1) // 2, None]
        own = np.where(found.poor_fit[:, None], np.maximum(own, typical / 2), own)
    if found.model_based.any():
        own = np.where(found.model_based[:, None], np.nan_to_num(std**2).max(1, keepdims=True, initial=0), own)
    return np.asarray(np.where(np.isnan(own + found.phase_diff_rad), np.inf, own))


class _PhaseFit(NamedTuple):
    """This is a plane wave fitted to the phase differences, for each lobe."""

    step: Array  # (lobe, angle)
    cost: Array  # chi^2
    information: Array  # (lobe, angle, angle)
    slopes: Array  # (lobe, channel, angle): of the phases


class BearingFinder:
    def __init__(self, positions_wavelengths: Array, options: SolverSettings) -> None:
        self._positions = positions = positions_wavelengths - positions_wavelengths.mean(0)
        self._real_signs = {"unknown": (1, -1), "positive": (1,), "negative": (-1,)}[options.real_doppler]
        flat = _FLAT * min(np.ptp(positions, axis=0).max(), 1)
        depth, width, height = np.ptp(positions, axis=0) > flat
        is_line = np.linalg.matrix_rank(positions, flat) < 2
        if not (depth or width):
            raise SettingsError(
                "array.positions_m gives no azimuth: it needs two or more elements that differ in x or y"
            )
        if options.elevation is True and is_line:
            raise SettingsError(
                "solver.elevation is true, and array.positions_m lie on a line, which gives no elevation"
            )
        has_elevation = (height and not is_line) if options.elevation == "auto" else options.elevation
        self.angles = 2 if has_elevation else 1
        azimuth_deg = options.azimuth_range_deg or ((-180 * width, 180) if depth else (-90, 90))
        # A horizontal array cannot tell up from down.
        elevation_deg = options.elevation_range_deg or ((-90, 90) if height else (0, 90))
        self._limits = np.radians([azimuth_deg, elevation_deg] if has_elevation else [azimuth_deg])
        across = 2 * np.linalg.norm(positions, axis=1).max()
        self._step = min(0.15 / across, 0.1)
        counts = np.ceil(np.diff(self._limits)[:, 0] / self._step).astype(int)
        if np.prod(counts.astype(float)) > _MOST_DIRECTIONS:
            raise SettingsError(
                f"the array is {across:.0f} wavelengths across, too wide to search; narrow solver.azimuth_range_deg "
                "and solver.elevation_range_deg, or check that array.positions_m is in metres"
            )
        axes = [
            low + (np.arange(n) + 0.5) * (high - low) / n for (low, high), n in zip(self._limits, counts, strict=True)
        ]
        bounds = self._limits.copy()
        if azimuth_deg[1] - azimuth_deg[0] == 360:
            bounds[0] = -np.inf, np.inf
        self.search = DirectionSearch(positions, axes, self._step, _STEPS, bounds)
        self._most_cost = np.r_[np.inf, special.chdtri(np.arange(1, len(positions) + 2), _MISFIT_RATE)]

    def find(self, found: Measurements, is_complex: bool, error: Array) -> Bearings:
        """Return the bearing of each row. `error` is the variance that the array adds to each channel's phase, by row.

        A real receiver negates the phase differences of an echo whose Doppler is negative.
        """
        signs = (1,) if is_complex else self._real_signs
        cells = _CELLS_AT_ONCE * 8 // max(len(self._positions), 8)
        step = max(cells // len(self.search.grid), _FEWEST_ROWS)
        if len(found) <= step:
            return self._find(found, signs, error)
        chunks = (slice(first, first + step) for first in range(0, len(found), step))
        parts = [self._find(found[chunk], signs, error[chunk]) for chunk in chunks]
        return Bearings(*map(np.concatenate, zip(*parts, strict=True)))

    def bias_of_shared_antennas(self, slots: Array) -> float:
        """Return the variance of a bearing where each antenna has an error, over that where each channel has its own.

        Both leave the same residuals. `slots` gives each channel's transmitter.
        """
        if not slots.any():
            return 1.0
        same_transmitter = slots[:, None] == slots
        receivers = np.tril(same_transmitter).sum(1)
        errors = 1.0 * same_transmitter + (receivers[:, None] == receivers)
        axes, sizes, _ = np.linalg.svd(self._positions, full_matrices=False)
        axes = axes[:, sizes > _FLAT * sizes[0]]
        fitted = np.einsum("ka,kl,la->a", axes, errors, axes)
        left = np.trace(errors) - errors.sum() / len(slots) - fitted.sum()
        spare = len(slots) - 1 - len(fitted)
        return float(max(fitted.max() * spare / left, 1)) if left > 1e-6 else 1.0

    def _find(self, found: Measurements, signs: tuple[int, ...], error: Array) -> Bearings:
        count = len(found)
        weights = 1 / np.maximum(noise_variances(found) + error[:, None], 1e-18)
        phases = np.nan_to_num(found.phase_diff_rad)
        live = np.count_nonzero(weights, axis=1)
        fits = []
        for sign in signs:
            row, start = self._lobes(sign * phases, weights, live > self.angles)
            angles, fit = self.search.refine(start, partial(self._fit_at, sign * phases[row], weights[row]))
            fits.append((row, angles, fit.cost, fit.information, fit.slopes))
        row, angles, cost, information, slopes = map(np.concatenate, zip(*fits, strict=True))
        order = np.lexsort((cost, row))
        row, angles, cost, information, slopes = (values[order] for values in (row, angles, cost, information, slopes))
        best = np.flatnonzero(np.diff(row, prepend=-1))
        solved = row[best]
        edges = (angles[best][..., None] == self._limits).any(2).sum(1)
        freedom = (live - 1 - self.angles)[solved] + edges  # an angle held at the edge fits nothing

        out = Bearings(
            angles=np.full((count, self.angles), np.nan),
            covariance=np.full((count, self.angles, self.angles), np.nan),
            bias=np.zeros((count, self.angles, self.angles)),
            beam_rad=np.full(count, np.nan),
            misfit=np.zeros(count, np.bool_),
            alternatives=np.full((count, MOST_ALTERNATIVES, self.angles), np.nan),
            cost=np.full(count, np.nan),
            freedom=np.zeros(count, np.int64),
            noise=live / np.maximum(weights.sum(1), 1e-300),
            is_at_edge=np.zeros(count, np.bool_),
        )
        out.angles[solved] = wrap(angles[best])
        out.beam_rad[solved] = 1 / np.maximum(slopes[best, :, 0].std(1), 1 / np.pi)
        out.cost[solved], out.freedom[solved], out.is_at_edge[solved] = cost[best], freedom, edges > 0
        out.misfit[solved] = cost[best] > self._most_cost[freedom]
        # Where the geometry does not fit, the misfit is a better guide to the error than the noise.
        scale = np.ones(count)
        scale[solved] = np.where(out.misfit[solved], cost[best] / np.maximum(freedom, 1), 1)
        out.covariance[solved] = self._inverse(information[best] / scale[solved, None, None])
        if error.any():
            gains = (weights[solved, :, None] * slopes[best]) @ self._inverse(information[best])
            out.bias[solved] = error[solved, None, None] * gains.swapaxes(1, 2) @ gains
        for at in best[found.model_based[solved]]:
            out.covariance[row[at]] = _of_a_plane_wave(found.phase_diff_std_rad[row[at]], slopes[at])
            out.covariance[row[at]] += out.bias[row[at]]

        lowest = np.repeat(cost[best], np.diff(best, append=len(row)))
        is_rival = cost - lowest < ALIKE * scale[row]
        is_rival[best] = False
        for at in np.flatnonzero(is_rival):
            listed = out.alternatives[row[at]]
            taken = np.count_nonzero(~np.isnan(listed[:, 0]))
            known = direction(*np.vstack([out.angles[row[at]], listed[:taken]]).T)
            if taken < len(listed) and np.linalg.norm(known - direction(*angles[at]), axis=1).min() > 2 * self._step:
                listed[taken] = wrap(angles[at])
        return out

    def _lobes(self, phases: Array, weights: Array, is_solvable: Array) -> tuple[Array, Array]:
        """Return the rows and grid directions of the local maxima that could be, or rival, the best."""
        total = np.maximum(weights.sum(1, keepdims=True), 1e-300)
        height = np.abs(self.search.beams(weights / total * np.exp(1j * phases)))
        top = height.max(1, keepdims=True)
        lowest = top - _GRID_LOSS - ALIKE / 2 / total - 3 * (1 - top)
        most = _MOST_LOBE_VALUES // len(self._positions)
        return self.search.lobes(height, np.where(is_solvable[:, None], lowest, np.inf), most)

    def _fit_at(self, phases: Array, weights: Array, angles: Array) -> _PhaseFit:
        share = weights / weights.sum(1, keepdims=True)
        positions = 2 * np.pi * self._positions.T
        azimuth = angles[:, 0]
        elevation = angles[:, 1] if self.angles == 2 else np.zeros(len(angles))
        left = phases - direction(azimuth, elevation) @ positions
        left = wrap(left - np.angle((share * np.exp(1j * left)).sum(1, keepdims=True)))
        left -= (share * left).sum(1, keepdims=True)
        turns = direction_slopes(azimuth, elevation)
        slopes = np.stack([turn @ positions for turn in turns[: self.angles]], -1)
        slopes -= (share[..., None] * slopes).sum(1, keepdims=True)
        weighted = (weights[..., None] * slopes).swapaxes(1, 2)
        information = weighted @ slopes
        step = (self._inverse(information) @ (weighted @ left[..., None]))[..., 0]
        return _PhaseFit(step, (weights * left**2).sum(1), information, slopes)

    def _inverse(self, information: Array) -> Array:
        """Invert the information matrix.

        The field of view is a prior, so that an angle that the live channels cannot give has a finite error.
        """
        ridge = np.diag(12 / np.diff(self._limits)[:, 0] ** 2) + 1e-12 * information * np.eye(self.angles)
        return np.asarray(1 / (information + ridge) if self.angles == 1 else np.linalg.inv(information + ridge))


def _of_a_plane_wave(std: Array, slopes: Array) -> Array:
    """A model-based row's deviations all come from one direction's covariance, which this recovers."""
    relative = slopes - slopes[np.argmin(std)]
    terms = (relative[:, :, None] * relative[:, None, :]).reshape(len(std), -1)
    covariance = np.linalg.lstsq(terms, std**2)[0].reshape(slopes.shape[1], -1)
    return np.asarray(covariance + 1e-18 * np.eye(len(covariance)))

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

from radar_pipeline.beamforming.geometry import direction, direction_and_slopes
from radar_pipeline.beamforming.search import DirectionSearch, grid_of
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.pairs import pairs_within
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import SolverSettings

MOST_ALTERNATIVES = 15
_MOST_RIVALS = 64  # of one row, among which those are looked for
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
_FACING_STEP = 0.3  # rad, at most, in one refinement from a grid that is coarse in angle
_RIM = 0.995  # the sine of the furthest azimuth to start from, since the phases stop changing at 90 degrees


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


def _axes(limits: Array, steps: Array | float, across: float) -> list[Array]:
    """Return the middles of even cells between each pair of limits. Raises SettingsError if there are too many."""
    counts = np.ceil(np.diff(limits)[:, 0] / steps)
    if np.prod(counts) > _MOST_DIRECTIONS:
        raise SettingsError(
            f"the array is {across:.0f} wavelengths across, too wide to search; narrow solver.azimuth_range_deg "
            "and solver.elevation_range_deg, or check that array.positions_m is in metres"
        )
    return [low + (np.arange(n) + 0.5) * (high - low) / n for (low, high), n in zip(limits, counts, strict=True)]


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
        bounds = self._limits.copy()
        if azimuth_deg[1] - azimuth_deg[0] == 360:
            bounds[0] = -np.inf, np.inf
        if has_elevation and not depth and max(map(abs, azimuth_deg)) <= 90:
            self.search = DirectionSearch(positions, self._facing_grid(across), _FACING_STEP, _STEPS, bounds)
        else:
            self.search = DirectionSearch(
                positions, grid_of(_axes(self._limits, self._step, across)), self._step, _STEPS, bounds
            )
        self._ridge = np.diag(12 / np.diff(self._limits)[:, 0] ** 2)
        self._most_cost = np.r_[np.inf, special.chdtri(np.arange(1, len(positions) + 2), _MISFIT_RATE)]

    def _facing_grid(self, across: float) -> Array:
        """Return a grid that is even in the direction's y and z, for an array whose phases follow only from those.

        A board that is wide and low then needs few elevations, and each lobe is one round peak.
        """
        (low, high), elevations = self._limits
        widest = 1.0 if np.prod(elevations) < 0 else np.cos(elevations).max()
        sideways = np.outer(np.sin([low, high]), [widest, np.cos(elevations).min()])
        limits = np.array([[sideways.min(), sideways.max()], np.sin(elevations)])
        steps = np.minimum(0.15 / np.maximum(2 * np.abs(self._positions[:, 1:]).max(0), 1e-9), 0.25)
        y, z = np.moveaxis(grid_of(_axes(limits, steps, across)), -1, 0)
        return np.stack([np.arcsin((y / np.sqrt(1 - z**2)).clip(-_RIM, _RIM)).clip(low, high), np.arcsin(z)], -1)

    def find(self, found: Measurements, is_complex: bool, error: Array) -> Bearings:
        """Return the bearing of each row. `error` is the variance that the array adds to each channel's phase, by row.

        A real receiver negates the phase differences of an echo whose Doppler is negative.
        """
        signs = (1,) if is_complex else self._real_signs
        step = self._rows_at_once
        if len(found) <= step:
            return self._find(found, signs, error)
        chunks = (slice(first, first + step) for first in range(0, len(found), step))
        parts = [self._find(found[chunk], signs, error[chunk]) for chunk in chunks]
        return Bearings(*map(np.concatenate, zip(*parts, strict=True)))

    def heights(self, found: Measurements, turns: Array, error: Array) -> Array:
        """Return how well the grid's best direction fits each row, from 0 to 1, with each of `turns` off its phases.

        `turns` is shaped (turn, channel), and the result (turn, row).
        """
        weights = 1 / np.maximum(noise_variances(found) + error[:, None], 1e-18)
        phasors = weights / weights.sum(1, keepdims=True) * np.exp(1j * np.nan_to_num(found.phase_diff_rad))
        phasors, step = (phasors * np.exp(-1j * turns)[:, None]).reshape(-1, turns.shape[1]), self._rows_at_once
        tops = [
            np.abs(self.search.beams(phasors[first : first + step])).max(1) for first in range(0, len(phasors), step)
        ]
        return np.concatenate(tops).reshape(len(turns), -1)

    @property
    def _rows_at_once(self) -> int:
        return max(_CELLS_AT_ONCE * 8 // max(len(self._positions), 8) // len(self.search.grid), _FEWEST_ROWS)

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
        self._list_rivals(row[is_rival], angles[is_rival], out.alternatives)
        return out

    def _list_rivals(self, row: Array, angles: Array, alternatives: Array) -> None:
        """Fill in each row's lobes after its first, but for those that were refined to a better one's direction."""
        rank, units = np.arange(len(row)) - row.searchsorted(row), direction(*angles.T)
        is_new = rank < _MOST_RIVALS
        later, earlier = pairs_within(row[is_new], 0, row[is_new])
        later, earlier = np.flatnonzero(is_new)[[later, earlier]]
        is_repeat = (earlier < later) & (np.linalg.norm(units[later] - units[earlier], axis=1) <= 2 * self._step)
        is_new[later[is_repeat]] = False
        row, angles = row[is_new], angles[is_new]
        place = np.arange(len(row)) - row.searchsorted(row) - 1
        is_listed = (place >= 0) & (place < MOST_ALTERNATIVES)
        alternatives[row[is_listed], place[is_listed]] = wrap(angles[is_listed])

    def _lobes(self, phases: Array, weights: Array, is_solvable: Array) -> tuple[Array, Array]:
        """Return the rows and grid directions of the local maxima that could be, or rival, the best."""
        total = np.maximum(weights.sum(1, keepdims=True), 1e-300)
        height = np.abs(self.search.beams(weights / total * np.exp(1j * phases)))
        top = height.max(1, keepdims=True)
        lowest = top - _GRID_LOSS - ALIKE / 2 / total - 3 * (1 - top)
        most = _MOST_LOBE_VALUES // len(self._positions)
        return self.search.lobes(height, np.where(is_solvable[:, None], lowest, np.inf), most)

    def _fit_at(self, phases: Array, weights: Array, angles: Array) -> _PhaseFit:
        share = (weights / weights.sum(1, keepdims=True))[:, None]
        frame = direction_and_slopes(angles) @ (2 * np.pi * self._positions.T)  # (lobe, 1 + angle, channel)
        left = phases[:, None] - frame[:, :1]
        single = left.astype(np.float32)  # which is enough to choose the wraps, and several times as fast
        frame[:, :1] = left = left - np.arctan2(np.sin(single) @ share.mT, np.cos(single) @ share.mT)
        frame[:, :1] -= 2 * np.pi * np.rint(left / (2 * np.pi))
        frame -= frame @ share.mT
        products = frame * weights[:, None] @ frame.mT
        step = (self._inverse(products[:, 1:, 1:]) @ products[:, 1:, :1])[..., 0]
        return _PhaseFit(step, products[:, 0, 0], products[:, 1:, 1:], frame[:, 1:].mT)

    def _inverse(self, information: Array) -> Array:
        """Invert the information matrix.

        The field of view is a prior, so that an angle that the live channels cannot give has a finite error.
        """
        whole = information * (1 + 1e-12 * np.eye(self.angles)) + self._ridge
        if self.angles == 1:
            return np.asarray(1 / whole)
        determinant = whole[:, 0, 0] * whole[:, 1, 1] - whole[:, 0, 1] * whole[:, 1, 0]
        return np.asarray(whole[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[:, None, None])


def _of_a_plane_wave(std: Array, slopes: Array) -> Array:
    """A model-based row's deviations all come from one direction's covariance, which this recovers."""
    relative = slopes - slopes[np.argmin(std)]
    terms = (relative[:, :, None] * relative[:, None, :]).reshape(len(std), -1)
    covariance = np.linalg.lstsq(terms, std**2)[0].reshape(slopes.shape[1], -1)
    return np.asarray(covariance + 1e-18 * np.eye(len(covariance)))

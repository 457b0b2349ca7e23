"""Fits each channel's phase and delay to phase differences that were seen at one or more frequencies."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.sampletypes import Array

_GRID = 8  # delays that are tried for each turn of phase across the band
_MOST_GROUPS = 512
_ALIKE = 2 * np.log(1000)  # in chi^2


class Sightings(NamedTuple):
    """These are independent measurements of the source. All but the frequency and `shared` are (sighting, channel)."""

    frequency_hz: Array
    phases: Array  # against the reference
    variances: Array
    shared: Array  # the reference's part of each variance
    amplitudes: Array


class Offsets(NamedTuple):
    """Each array has one value for each channel. Variances are the channel's own, independent of the others'."""

    frequency_hz: float  # at which the phases hold
    phase_rad: Array
    phase_variance: Array
    delay_s: Array | None
    delay_variance: Array | None
    wander_rad: Array  # the RMS scatter that noise does not explain


def fit_offsets(seen: Sightings, reference: int, longest_delay_s: float | None) -> Offsets:
    """With `longest_delay_s`, also fit a delay up to that size: the least one, where several fit alike."""
    count = len(seen.frequency_hz)
    others = np.arange(seen.phases.shape[1]) != reference
    typical = np.maximum(seen.variances.sum(1) / max(others.sum(), 1), 1e-18)
    # The best sightings count alike, since they are limited by the source's wander and not by noise.
    weights = 1 / np.maximum(typical, np.median(typical))
    weights /= weights.sum()
    centre_hz = float(weights @ seen.frequency_hz)
    turns = 2 * np.pi * (seen.frequency_hz - centre_hz)
    delay_s = np.zeros(len(others))
    if longest_delay_s:
        delay_s = _coarse_delays(turns, weights, seen.phases, longest_delay_s, weights**2 @ typical)
    flat = seen.phases + np.outer(turns, delay_s)
    rough = np.angle(weights @ np.exp(1j * flat))
    errors = wrap(flat - rough)
    phase_rad = wrap(rough + weights @ errors)
    errors -= weights @ errors
    leverage = weights * turns / (weights @ turns**2) if longest_delay_s else np.zeros(count)
    delay_s -= leverage @ errors
    errors -= np.outer(turns, leverage @ errors)

    # Scatter well beyond the stated error is a slow wander, which averaging does not remove.
    spare = count - 1 - bool(longest_delay_s)
    wander = np.zeros(len(others))
    if spare > 0:
        scatter = weights @ errors**2 * count / spare
        wander = np.maximum(scatter - weights @ seen.variances * (1 + 3 * np.sqrt(2 / spare)), 0)

    def variances(gains: Array, of_wander: float) -> Array:
        shared = gains**2 @ seen.shared
        own = np.maximum(gains**2 @ seen.variances - shared, 0) + of_wander * wander
        return np.asarray(np.where(others, own, shared))

    if not longest_delay_s:
        return Offsets(centre_hz, phase_rad, variances(weights, 1), None, None, np.sqrt(wander))
    delay_s[reference] = 0
    delay_variance = variances(leverage, 1 / (weights @ turns**2))
    return Offsets(centre_hz, phase_rad, variances(weights, 1), delay_s, delay_variance, np.sqrt(wander))


def _coarse_delays(turns: Array, weights: Array, phases: Array, longest_s: float, variance: float) -> Array:
    """Return each channel's delay to within a fraction of a turn across the band. `variance` is a mean phase's."""
    span = np.ptp(turns)
    groups = np.rint((turns - turns.min()) / span * min(_GRID * span * longest_s, 16 * _MOST_GROUPS)).astype(np.int64)
    _, groups = np.unique(groups, return_inverse=True)
    centres = np.bincount(groups, weights * turns) / np.bincount(groups, weights)
    sums = np.zeros((len(centres), phases.shape[1]), np.complex128)
    np.add.at(sums, groups, weights[:, None] * np.exp(1j * phases))
    step_s = 2 * np.pi / span / (4 * _GRID)
    steps = min(int(longest_s / step_s) + 1, _MOST_GROUPS * _GRID)
    delays_s = step_s * np.array(sorted(range(-steps, steps + 1), key=abs))
    chunks = np.array_split(delays_s, len(delays_s) // 256 + 1)
    heights = np.abs(np.vstack([np.exp(1j * np.outer(chunk, centres)) @ sums for chunk in chunks]))
    top = heights.max(0)
    grid_loss = (np.pi / (4 * _GRID)) ** 2 / 2
    return np.asarray(delays_s[(heights >= top - grid_loss - _ALIKE * variance / 2 - (1 - top) / 4).argmax(0)])

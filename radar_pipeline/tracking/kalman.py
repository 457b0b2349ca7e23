"""The extended Kalman filter of one target of nearly constant velocity, which adapts to its noise and its manoeuvres.

Source: E. P. Velikanova and E. P. Voroshilin, "Adaptive estimation of maneuvering object position in changeable radio
channel transmission gain" (in Russian). Every kind is the same filter, and only R and lambda differ:

    x = F x;   A = F P F';   v = z - h(x);   P = lambda A + Q;   K = P H' (H P H' + R)^-1;   x += K v

docs/tracking.md gives each kind's rule, and what the paper leaves open. These kernels serve both the tracker and the
public `TrackingFilter`, so the caller brings h(x) and H.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import matrices
from radar_pipeline.tracking.matrices import add_to, combined, copy_to, product, trace, transformed, transposed, zeros

KINDS = ("imm", "hybrid", "fixed", "iae", "afkf")
IMM, HYBRID, FIXED, IAE, AFKF = range(len(KINDS))

_HISTORY = 50
_RECENT = 4
_SWITCH = 0.001  # the IMM's chance, at each update, of changing model
_SMOOTHING = 0.025
_MOST_FADING = 1.5
_MOST_UNEVEN = 3.0  # ratio of two successive time steps, past which a second difference says little of the noise

# A kind with one motion model uses only the first.
FILTER = np.dtype(
    [
        ("weights", "f8", 2),
        ("states", "f8", (2, 6)),
        ("covariances", "f8", (2, 6, 6)),
        ("scale", "f8"),  # of the stated R
        ("fading", "f8"),
        ("roughness", "f8", _HISTORY),  # of the latest second differences, over what the stated R gives
        ("interval", "f8"),  # before the last update
    ]
)

# The rows of a target's *past*, which has a column for each measured value. From _INNOVATIONS on they are IAE's alone.
LAST, _CHANGE, _DRIFT, _INNOVATIONS = range(4)


class Tuning(NamedTuple):
    kind: int
    models: int
    process_noise: tuple[float, float]  # q, for each model
    axes: int  # that get it
    least_scale: float
    outlier_distance: float  # squared, or infinite
    drift_limit: float  # that the hybrid's mean innovation passes once in twenty times by chance


def tuning_of(
    kind: str, size: int, process_noise: tuple[float, float], planar: bool, least_scale: float, outlier_rate: float
) -> Tuning:
    """For measurements of `size` values. `TrackingFilter` describes the other arguments."""
    outlier_distance, drift_limit = special.chdtri(size, [outlier_rate, 0.05]).tolist()
    steady, manoeuvring = map(float, process_noise)
    about_noise = float(least_scale), outlier_distance, drift_limit
    return Tuning(KINDS.index(kind), 2 if kind == "imm" else 1, (steady, manoeuvring), 2 if planar else 3, *about_noise)


def blank(tuning: Tuning, size: int) -> tuple[Array, Array]:
    """Return an array of one FILTER that lacks only its states and their covariances, and its past."""
    memory, past = np.zeros(1, FILTER), np.full((_INNOVATIONS + _HISTORY * (tuning.kind == IAE), size), np.nan)
    memory["weights"][:, : tuning.models] = 1 / tuning.models
    memory["scale"] = memory["fading"] = memory["roughness"] = 1
    memory["interval"], past[_DRIFT] = np.nan, 0
    return memory, past


@allocating_kernel
def mixed(weights: Array, states: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of a mixture of the models."""
    mean, covariance = np.zeros(6), zeros(6, 6)
    for model in range(len(weights)):
        for i in range(6):
            mean[i] += weights[model] * states[model, i]
    for model in range(len(weights)):
        for i in range(6):
            for j in range(6):
                apart = (states[model, i] - mean[i]) * (states[model, j] - mean[j])
                covariance[i, j] += weights[model] * (covariances[model, i, j] + apart)
    return mean, covariance


@allocating_kernel
def predict(memory: Record, tuning: Tuning, dt_s: float) -> tuple[Array, Array, Array, Array]:
    """Return each model's weight, state, A and Q."""
    models, motion = tuning.models, zeros(6, 6)
    weights, states = np.zeros(models), zeros(models, 6)
    carried, added = np.zeros((models, 6, 6)), np.zeros((models, 6, 6))
    for i in range(3):
        motion[i, i], motion[i + 3, i + 3], motion[i, i + 3] = 1.0, 1.0, dt_s
    for model in range(models):
        shares = np.zeros(models)
        for other in range(models):
            shares[other] = memory.weights[other] * (1 - _SWITCH * (models - 1) if other == model else _SWITCH)
            weights[model] += shares[other]
        for other in range(models):
            shares[other] /= weights[model]
        state, covariance = mixed(shares, memory.states[:], memory.covariances[:])
        add_to(carried[model], transformed(motion, covariance), 1.0)
        for i in range(6):
            states[model, i] = matrices.dot(motion[i], state)
        q = tuning.process_noise[model]
        for i in range(tuning.axes):
            added[model, i, i], added[model, i + 3, i + 3] = q * dt_s**3 / 3, q * dt_s
            added[model, i, i + 3] = added[model, i + 3, i] = q * dt_s**2 / 2
    return weights, states, carried, added


@allocating_kernel
def correct(
    memory: Record,
    past: Array,
    tuning: Tuning,
    prediction: tuple[Array, Array, Array, Array],
    dt_s: float,
    measured: tuple[Array, Array, Array],
    innovations: Array,
    slopes: Array,
) -> None:
    """Correct a prediction with one measurement.

    Args:
        measured: z, with NaN for a missing value; z less the LAST of the past; and the stated R.
        innovations, slopes: v and H, for each model. They are overwritten.
    """
    (weights, states, carried, added), (z, change, noise) = prediction, measured
    for i in range(len(z)):
        if math.isnan(z[i]):
            for model in range(tuning.models):
                innovations[model, i] = 0.0
                slopes[model, i].fill(0.0)
    from_carried, from_added = transformed(slopes[0], carried[0]), transformed(slopes[0], added[0])
    r = stated = _among_known(noise, z)
    if tuning.kind == IAE:
        r = _noise_of_innovations(memory, past, stated, innovations[0], combined(from_carried, from_added, 1.0))
    elif tuning.kind in (HYBRID, IMM):
        _learn_scale(memory, past, tuning, dt_s, z, change, stated)
        r = combined(zeros(len(z), len(z)), stated, memory.scale)
    nearest = math.inf
    for model in range(tuning.models if tuning.outlier_distance < math.inf else 0):
        s = combined(transformed(slopes[model], combined(added[model], carried[model], 1.0)), r, 1.0)
        nearest = min(nearest, matrices.squared_distance(innovations[model], s))
    if nearest > tuning.outlier_distance:
        r = combined(zeros(len(z), len(z)), r, (nearest / tuning.outlier_distance) ** 2)
    _learn_fading(memory, past, tuning, innovations[0], combined(r, from_added, 1.0), from_carried)

    scores, best, total = np.zeros(tuning.models), -math.inf, 0.0
    for model in range(tuning.models):
        h, v, p = slopes[model], innovations[model], combined(added[model], carried[model], memory.fading)
        inverse, log_determinant = matrices.inverted(combined(transformed(h, p), r, 1.0))
        gain, keep = product(product(p, transposed(h)), inverse), zeros(6, 6)
        add_to(keep, product(gain, h), -1.0)
        for i in range(6):
            memory.states[model, i] = states[model, i] + matrices.dot(gain[i], v)
            keep[i, i] += 1
        copy_to(memory.covariances[model], combined(transformed(keep, p), transformed(gain, r), 1.0))  # Joseph's
        scores[model] = math.log(weights[model]) - log_determinant / 2
        for i in range(len(v)):
            scores[model] -= v[i] * matrices.dot(inverse[i], v) / 2
        best = max(best, scores[model])
    for model in range(tuning.models):
        total += math.exp(scores[model] - best)
    for model in range(tuning.models):
        memory.weights[model] = math.exp(scores[model] - best) / total


@allocating_kernel
def _among_known(noise: Array, values: Array) -> Array:
    """Return R, with a row and a column of the identity for each value that is NaN."""
    out = zeros(len(values), len(values))
    for i in range(len(values)):
        for j in range(len(values)):
            out[i, j] = 1.0 * (i == j) if math.isnan(values[i] + values[j]) else noise[i, j]
    return out


@allocating_kernel
def _noise_of_innovations(memory: Record, past: Array, stated: Array, v: Array, predicted: Array) -> Array:
    """Return IAE's R: the covariance of the latest innovations, less what the state's error accounts for."""
    size, least = len(v), math.inf
    recent, own = past[_INNOVATIONS:], matrices.eigen(stated)[0]
    for i in range(size):
        least = min(least, 0.01 * own[i, i])
        for age in range(_HISTORY):
            recent[age, i] = recent[age + 1, i] if age + 1 < _HISTORY else v[i]
    r = stated
    if not math.isnan(recent[0, 0]):
        r = combined(zeros(size, size), product(transposed(recent), recent), 1 / _HISTORY)
        add_to(r, predicted, -1.0)
    r = matrices.raised_to(r, least)
    memory.scale = trace(product(matrices.inverted(stated)[0], r), 0, size) / size
    return r


@allocating_kernel
def _learn_scale(
    memory: Record, past: Array, tuning: Tuning, dt_s: float, z: Array, change: Array, stated: Array
) -> None:
    """Second differences show the noise, and barely a manoeuvre."""
    ratio, second, known = dt_s / memory.interval, np.zeros(len(z)), 0
    for i in range(len(z)):
        second[i] = change[i] - ratio * past[_CHANGE, i]
        past[LAST, i], past[_CHANGE, i], known = z[i], change[i], known + (not math.isnan(second[i]))
    roughness, usual, recent = memory.roughness, 0.0, 0.0
    if known and 1 / _MOST_UNEVEN < ratio < _MOST_UNEVEN:
        noise = _among_known(stated, second)
        for i in range(len(z)):
            second[i] = 0.0 if math.isnan(second[i]) else second[i]
        rough = matrices.squared_distance(second, noise) / ((1 + (1 + ratio) ** 2 + ratio**2) * known)
        for age in range(_HISTORY):
            roughness[age] = roughness[age + 1] if age + 1 < _HISTORY else rough
    for age in range(_HISTORY):
        usual, recent = usual + roughness[age], recent + (roughness[age] if age >= _HISTORY - _RECENT else 0.0)
    memory.scale, memory.interval = max(max(usual / _HISTORY, recent / _RECENT), tuning.least_scale), dt_s


@allocating_kernel
def _learn_fading(memory: Record, past: Array, tuning: Tuning, v: Array, fresh: Array, carried: Array) -> None:
    """The innovation's covariance is `fresh` from R and Q, plus `carried` from the last P."""
    if tuning.kind == AFKF:
        excess = matrices.dot(v, v) * memory.fading / (1 + memory.fading) - trace(fresh, 0, len(v))
        memory.fading = max(1.0, excess / max(trace(carried, 0, len(v)), 1e-300))
    elif tuning.kind == HYBRID:  # the mean innovation shows a manoeuvre, and noise does not bias it
        white, drift = matrices.whitened(v, combined(fresh, carried, 1.0)), past[_DRIFT]
        for i in range(len(v)):
            drift[i] = (1 - _SMOOTHING) * drift[i] + _SMOOTHING * white[i]
        surprise = matrices.dot(drift, drift) * (2 - _SMOOTHING) / _SMOOTHING / tuning.drift_limit
        memory.fading = min(_MOST_FADING, 1 + 0.05 * max(surprise - 1, 0.0))

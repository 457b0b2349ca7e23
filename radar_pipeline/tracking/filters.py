"""Extended Kalman filters for a target of nearly constant velocity, which adapt to its noise and its manoeuvres.

Source: E. P. Velikanova and E. P. Voroshilin, "Adaptive estimation of maneuvering object position in changeable radio
channel transmission gain" (in Russian). Every kind is the same filter, and only R and lambda differ:

    x = F x;   A = F P F';   v = z - h(x);   P = lambda A + Q;   K = P H' (H P H' + R)^-1;   x += K v

docs/tracking.md gives each kind's rule, and what the paper leaves open.
"""

from typing import NamedTuple, get_args

import numpy as np
import numpy.typing as npt
from scipy import special

from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import FilterKind
from radar_pipeline.tracking.models import MeasurementModel

_EYE, _DRIFT = np.eye(6), np.eye(6, k=3)
_POWERS = np.array([3, 2, 1])  # of the time step, in Q
_HISTORY = 50
_RECENT = 4
_SWITCH = 0.001  # the IMM's chance, at each update, of changing model
_SWITCHES = np.array([[1 - _SWITCH, _SWITCH], [_SWITCH, 1 - _SWITCH]])
_SMOOTHING = 0.025
_MOST_FADING = 1.5
_MOST_UNEVEN = 3.0  # ratio of two successive time steps, past which a second difference says little of the noise


def _t(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[..., :, None] * vectors[..., None, :])


def squared_distance(vectors: Array, covariance: Array) -> Array:
    return np.asarray(np.vecdot(vectors, np.linalg.solve(covariance, vectors[..., None])[..., 0]))


def _mixed(weights: Array, states: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of a mixture over the axis of models."""
    mean = (weights[..., None, :] @ states)[..., 0, :]
    spreads = covariances + _outer(states - mean[..., None, :])
    return mean, (weights[..., None, :] @ spreads.reshape(*spreads.shape[:-2], 36)).reshape(*mean.shape, 6)


class Prediction(NamedTuple):
    """A prediction holds what each motion model expects of each target. Every field is shaped (target, model, ...)."""

    weights: Array
    states: Array
    carried: Array  # A
    added: Array  # Q

    def combined(self) -> tuple[Array, Array]:
        """Return the states, shaped (target, 6), and their covariances, (target, 6, 6), mixed over the models."""
        return _mixed(self.weights, self.states, self.carried + self.added)


class TrackingFilter:
    """This extended Kalman filter follows any number of targets side by side, and `len()` counts them.

    A state is x, y and z in metres, then the velocity in metres a second.

    Args:
        model: What is measured.
        state, covariance: (target, 6) and (target, 6, 6), or (6) and (6, 6) for one. Results have the target axis.
        kind: "imm", "hybrid", "fixed", or for comparison "iae" and "afkf".
        process_noise: q in m^2/s^3. The IMM's second model has `manoeuvre_noise`.
        planar: Adds no process noise in z, so that a state known in z stays there.
        least_noise_scale: The lowest multiple of the stated R that the IMM and the hybrid will believe.
        outlier_rate: A measurement less likely than this under every model gets less weight, the further off it is.

    Raises:
        InputError: The kind is unknown, or the state or covariance is not of 6 values.
    """

    def __init__(
        self,
        model: MeasurementModel,
        state: npt.ArrayLike,
        covariance: npt.ArrayLike,
        kind: FilterKind = "imm",
        *,
        process_noise: float = 0.1,
        manoeuvre_noise: float = 30.0,
        planar: bool = False,
        least_noise_scale: float = 0.01,
        outlier_rate: float = 0.0,
    ) -> None:
        if kind not in get_args(FilterKind) or np.shape(state)[-1:] != (6,) or np.shape(covariance)[-2:] != (6, 6):
            raise InputError(
                f"the kind must be one of {', '.join(get_args(FilterKind))}, and the state must have 6 values"
            )
        self._model = model
        self._kind = kind
        self._least_scale = least_noise_scale
        self._q = np.array([process_noise, manoeuvre_noise] if kind == "imm" else [process_noise])
        axes = np.diag([1.0, 1.0, 0.0 if planar else 1.0])
        blocks = [[1 / 3, 0], [0, 0]], [[0, 1 / 2], [1 / 2, 0]], [[0, 0], [0, 1]]
        self._shapes = np.array([np.multiply.outer(self._q, np.kron(block, axes)).ravel() for block in blocks])
        self._size = model.predict(np.ones(6))[0].size
        self._memory = self._new_memory(state, covariance)
        self._outlier_distance = special.chdtri(self._size, outlier_rate) if outlier_rate else None

    def _new_memory(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> dict[str, Array]:
        x = np.reshape(state, (-1, 6)).astype(np.float64)
        count = len(x)
        models = len(self._q)
        return {
            "weights": np.full((count, models), 1 / models),
            "states": np.repeat(x[:, None], models, 1),
            "covariances": np.repeat(np.broadcast_to(covariance, (count, 6, 6))[:, None], models, 1).astype(np.float64),
            "scale": np.ones(count),
            "fading": np.ones(count),
            "roughness": np.ones((count, _HISTORY)),
            "innovations": np.full((count, _HISTORY if self._kind == "iae" else 0, self._size), np.nan),
            "drift": np.zeros((count, self._size)),
            "measured": np.full((count, 2, self._size), np.nan),
            "interval": np.full(count, np.nan),
        }

    def __len__(self) -> int:
        return len(self.fading)

    @property
    def state(self) -> Array:
        """This is each target's state at its last update, shaped (target, 6), in metres and metres a second."""
        return self._combined()[0]

    @property
    def covariance(self) -> Array:
        """This is the covariance of `state`, shaped (target, 6, 6)."""
        return self._combined()[1]

    @property
    def noise_scale(self) -> Array:
        """This is the measurement noise R in use over the one stated, shaped (target,)."""
        return self._memory["scale"]

    @property
    def fading(self) -> Array:
        """This is the factor lambda by which the last update inflated the covariance, shaped (target,). 1 is none."""
        return self._memory["fading"]

    @property
    def manoeuvre_probability(self) -> Array:
        """This is the weight of the IMM's second model, from 0 to 1, shaped (target,). Other kinds give NaN."""
        return self._memory["weights"][:, 1] if self._kind == "imm" else np.full(len(self), np.nan)

    def add(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> None:
        """Add targets after the present ones, from states (target, 6) and covariances (target, 6, 6), or (6,) and (6,
        6).
        """
        self._memory = {
            name: np.concatenate([self._memory[name], new]) for name, new in self._new_memory(state, covariance).items()
        }

    def keep(self, targets: Array) -> None:
        """Drop all targets but those chosen by a mask or an array of indices. The rest are numbered afresh from 0."""
        self._memory = {name: values[targets] for name, values in self._memory.items()}

    def predict(self, dt_s: npt.ArrayLike, targets: Array | slice = slice(None)) -> Prediction:
        """Return the prediction for `dt_s` seconds after each target's last update, without changing the filter.

        Args:
            dt_s: One time step for all, or one for each chosen target.
            targets: A slice, a mask or an array of indices. The default is all of them.

        Returns:
            The prediction of each motion model. Its `combined()` gives the states, shaped (target, 6), and their
                covariances, shaped (target, 6, 6).
        """
        weights, x, p = (self._memory[name][targets] for name in ("weights", "states", "covariances"))
        if self._kind == "imm":
            joint = _SWITCHES * weights[:, None, :]
            weights = joint.sum(2)
            x, p = _mixed(joint / weights[..., None], x[:, None], p[:, None])
        dt = (np.zeros(len(x)) + np.asarray(dt_s, float))[:, None]
        f = _EYE + dt[..., None, None] * _DRIFT
        added = (dt**_POWERS @ self._shapes).reshape(len(x), len(self._q), 6, 6)
        return Prediction(weights, _apply(f, x), f @ p @ _t(f), added)

    def update(
        self, dt_s: npt.ArrayLike, measured: npt.ArrayLike, noise: npt.ArrayLike, targets: Array | slice = slice(None)
    ) -> None:
        """Move the chosen targets on by `dt_s` seconds, and correct each with one measurement.

        Args:
            dt_s: The time since the last update: one for all, or one for each chosen target.
            measured: The model's m values in its units, shaped (target, m). NaN marks a missing value.
            noise: Their stated covariance R, shaped (m, m) or (target, m, m).
            targets: A slice, a mask or an array of indices. The default is all of them.

        Raises:
            InputError: A time step is negative or NaN, a value is infinite, or `measured` or `noise` has the wrong
                size.
        """
        if not np.all(np.asarray(dt_s) >= 0):
            raise InputError("a time step must be 0 or more")
        weights, x, carried, added = self.predict(dt_s, targets)
        if np.size(measured) != len(x) * self._size or np.isinf(measured).any():
            raise InputError(f"the measurement must be {len(x)} x {self._size} values, each finite or NaN")
        if np.shape(noise)[-2:] != (self._size, self._size):
            raise InputError(f"the noise must be a covariance of {self._size} x {self._size}")
        z = np.reshape(measured, (len(x), self._size)).astype(np.float64)
        identity = np.eye(self._size)
        is_known = np.isfinite(z)
        stated = np.where(_outer(is_known), noise, identity)
        expected, h = self._model.predict(x)
        h = h * is_known[:, None, :, None]
        v = np.where(is_known[:, None], self._model.difference(z[:, None], expected), 0)
        memory = {name: values[targets] for name, values in self._memory.items()}
        from_carried, from_added = h @ carried @ _t(h), h @ added @ _t(h)
        r = self._noise(memory, z, np.broadcast_to(dt_s, len(x)), stated, v[:, 0], (from_carried + from_added)[:, 0])
        if self._outlier_distance:
            distance = squared_distance(v, from_carried + from_added + r[:, None]).min(1)
            r = r * np.maximum(distance / self._outlier_distance, 1)[:, None, None] ** 2
        memory["fading"] = self._fading(memory, v[:, 0], r + from_added[:, 0], from_carried[:, 0])
        p = memory["fading"][:, None, None, None] * carried + added
        s = h @ p @ _t(h) + r[:, None]
        inverse = np.linalg.inv(s)
        gain = p @ _t(h) @ inverse
        keep = _EYE - gain @ h  # Joseph's form keeps P positive
        memory["states"] = x + _apply(gain, v)
        memory["covariances"] = keep @ p @ _t(keep) + gain @ r[:, None] @ _t(gain)
        score = np.log(weights) - (np.vecdot(v, _apply(inverse, v)) + np.linalg.slogdet(s)[1]) / 2
        weights = np.exp(score - score.max(1, keepdims=True))
        memory["weights"] = weights / weights.sum(1, keepdims=True)
        for name, values in memory.items():
            self._memory[name][targets] = values

    def _combined(self) -> tuple[Array, Array]:
        return _mixed(self._memory["weights"], self._memory["states"], self._memory["covariances"])

    def _noise(self, memory: dict[str, Array], z: Array, dt: Array, stated: Array, v: Array, predicted: Array) -> Array:
        """Return the measurement covariance R that this kind of filter believes, and update `memory` to match."""
        if self._kind == "iae":
            memory["innovations"] = recent = np.concatenate([memory["innovations"][:, 1:], v[:, None]], 1)
            is_full = ~np.isnan(recent[:, :1, :1])
            values, vectors = np.linalg.eigh(np.where(is_full, _t(recent) @ recent / _HISTORY - predicted, stated))
            values = np.maximum(values, 0.01 * np.linalg.eigvalsh(stated)[:, :1])
            r = np.asarray((vectors * values[:, None]) @ _t(vectors))
            memory["scale"] = np.einsum("nii->n", np.linalg.solve(stated, r)) / self._size
            return r
        if self._kind in ("hybrid", "imm"):  # second differences show the noise, and barely a manoeuvre
            older, last = memory["measured"][:, 0], memory["measured"][:, 1]
            with np.errstate(all="ignore"):
                ratio = dt / memory["interval"]
                second = self._model.difference(z, last) - ratio[:, None] * self._model.difference(last, older)
                is_known = ~np.isnan(second)
                is_usable = is_known.any(1) & (np.abs(np.log(ratio)) < np.log(_MOST_UNEVEN))
                rough = squared_distance(
                    np.where(is_known, second, 0), np.where(_outer(is_known), stated, np.eye(self._size))
                )
                rough /= (1 + (1 + ratio) ** 2 + ratio**2) * is_known.sum(1)
            history = np.concatenate([memory["roughness"][:, 1:], rough[:, None]], 1)
            history = np.where(is_usable[:, None], history, memory["roughness"])
            usual, recent = history.sum(1) / _HISTORY, history[:, -_RECENT:].sum(1) / _RECENT
            memory["scale"] = np.maximum(np.maximum(usual, recent), self._least_scale)
            memory["roughness"] = history
            memory["measured"] = np.concatenate([last[:, None], z[:, None]], 1)
            memory["interval"] = dt
        return np.asarray(memory["scale"][:, None, None] * stated)

    def _fading(self, memory: dict[str, Array], v: Array, fresh: Array, carried: Array) -> Array:
        """Return the fading factor lambda of each target.

        The innovation's covariance is `fresh` from R and Q, plus `carried` from the last P.
        """
        before = memory["fading"]
        if self._kind == "afkf":
            excess = (v * v).sum(1) * before / (1 + before) - np.einsum("nii->n", fresh)
            return np.asarray(np.maximum(1, excess / np.maximum(np.einsum("nii->n", carried), 1e-300)))
        if self._kind == "hybrid":  # the mean innovation shows a manoeuvre, and noise does not bias it
            white = np.linalg.solve(np.linalg.cholesky(fresh + carried), v[..., None])[..., 0]
            memory["drift"] = (1 - _SMOOTHING) * memory["drift"] + _SMOOTHING * white
            surprise = (memory["drift"] ** 2).sum(1) * (2 - _SMOOTHING) / _SMOOTHING / special.chdtri(self._size, 0.05)
            return np.asarray(np.minimum(_MOST_FADING, 1 + 0.05 * np.maximum(surprise - 1, 0)))
        return before

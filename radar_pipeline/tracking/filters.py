"""The tracking filter of `kalman`, for any number of targets and any measurement model."""

from typing import NamedTuple, get_args

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.copying import OwnsItsArrays
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import compiled
from radar_pipeline.settings.solver import FilterKind
from radar_pipeline.tracking import kalman, matrices
from radar_pipeline.tracking.models import MeasurementModel


def _mean(weights: Array, states: Array) -> Array:
    return np.asarray(np.einsum("nm,nmi->ni", weights, states))


def _mixed(weights: Array, states: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of each target's mixture of models."""
    mean = _mean(weights, states)
    apart = states - mean[:, None]
    return mean, np.einsum("nm,nmij->nij", weights, covariances + apart[..., None] * apart[..., None, :])


def _plain(values: npt.ArrayLike, *shape: int) -> Array:
    """Return a copy of this shape, of the one type that the kernels take."""
    copy = np.empty(shape)
    copy[...] = values
    return copy


class Prediction(NamedTuple):
    """A prediction holds what each motion model expects of each target. Every field is shaped (target, model, ...)."""

    weights: Array
    states: Array
    carried: Array  # A
    added: Array  # Q

    def combined(self) -> tuple[Array, Array]:
        """Return the states, shaped (target, 6), and their covariances, (target, 6, 6), mixed over the models."""
        return _mixed(self.weights, self.states, self.carried + self.added)


class TrackingFilter(OwnsItsArrays):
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
        self._size = model.predict(np.ones(6))[0].size
        noises = process_noise, manoeuvre_noise
        self._tuning = kalman.tuning_of(kind, self._size, noises, planar, least_noise_scale, outlier_rate)
        self._memory, self._pasts = self._started(state, covariance)

    def _started(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> tuple[Array, Array]:
        states, (memory, past) = np.reshape(state, (-1, 1, 6)), kalman.blank(self._tuning, self._size)
        memory = memory.repeat(len(states))
        memory["states"], memory["covariances"] = states, _plain(covariance, len(states), 6, 6)[:, None]
        return memory, _plain(past, len(states), *past.shape)

    def __len__(self) -> int:
        return len(self._memory)

    @property
    def state(self) -> Array:
        """This is each target's state at its last update, shaped (target, 6), in metres and metres a second."""
        return _mean(self._memory["weights"], self._memory["states"])

    @property
    def covariance(self) -> Array:
        """This is the covariance of `state`, shaped (target, 6, 6)."""
        return _mixed(self._memory["weights"], self._memory["states"], self._memory["covariances"])[1]

    @property
    def noise_scale(self) -> Array:
        """This is the measurement noise R in use over the one stated, shaped (target,)."""
        return self._memory["scale"].copy()

    @property
    def fading(self) -> Array:
        """This is the factor lambda by which the last update inflated the covariance, shaped (target,). 1 is none."""
        return self._memory["fading"].copy()

    @property
    def manoeuvre_probability(self) -> Array:
        """This is the weight of the IMM's second model, from 0 to 1, shaped (target,). Other kinds give NaN."""
        return self._memory["weights"][:, 1].copy() if self._tuning.kind == kalman.IMM else np.full(len(self), np.nan)

    def add(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> None:
        """Add targets after the present ones, from states and covariances shaped as the constructor takes them."""
        memory, pasts = self._started(state, covariance)
        self._memory, self._pasts = np.concatenate([self._memory, memory]), np.concatenate([self._pasts, pasts])

    def keep(self, targets: Array) -> None:
        """Drop all targets but those chosen by a mask or an array of indices. The rest are numbered afresh from 0."""
        self._memory, self._pasts = self._memory[targets], self._pasts[targets]

    def predict(self, dt_s: npt.ArrayLike, targets: Array | slice = slice(None)) -> Prediction:
        """Return the prediction for `dt_s` seconds after each target's last update, without changing the filter.

        Args:
            dt_s: One time step for all, or one for each chosen target.
            targets: A slice, a mask or an array of indices. The default is all of them.

        Returns:
            The prediction of each motion model. Its `combined()` gives the states, shaped (target, 6), and their
                covariances, shaped (target, 6, 6).
        """
        memory = self._memory[targets].copy()
        shapes = (), (6,), (6, 6), (6, 6)
        out = tuple(np.zeros((len(memory), self._tuning.models, *shape)) for shape in shapes)
        arguments = memory, self._tuning, _plain(dt_s, len(memory)), out
        compiled(predict_each, *arguments, allocates=True)(*arguments)
        return Prediction(*out)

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
        prediction = self.predict(dt_s, targets)
        x, size = prediction.states, self._size
        if np.size(measured) != len(x) * self._size or np.isinf(measured).any():
            raise InputError(f"the measurement must be {len(x)} x {self._size} values, each finite or NaN")
        if np.shape(noise)[-2:] != (self._size, self._size):
            raise InputError(f"the noise must be a covariance of {self._size} x {self._size}")
        memory, pasts = self._memory[targets].copy(), self._pasts[targets].copy()
        z, (expected, slopes) = _plain(np.reshape(measured, (len(x), size)), len(x), size), self._model.predict(x)
        with np.errstate(invalid="ignore"):
            change, innovations = (
                self._model.difference(z, pasts[:, kalman.LAST]),
                self._model.difference(z[:, None], expected),
            )
        given = z, _plain(change, *z.shape), _plain(noise, *z.shape, size)
        fitted = _plain(innovations, *x.shape[:2], size), _plain(slopes, *x.shape[:2], size, 6)
        arguments = memory, pasts, self._tuning, tuple(prediction), _plain(dt_s, len(x)), given, *fitted
        compiled(correct_each, *arguments, allocates=True)(*arguments)
        self._memory[targets], self._pasts[targets] = memory, pasts


def predict_each(memory: Array, tuning: kalman.Tuning, dt_s: Array, out: tuple[Array, ...]) -> None:
    for target in range(len(memory)):
        weights, states, carried, added = kalman.predict(memory[target], tuning, dt_s[target])
        matrices.add_to(out[1][target], states, 1.0)
        for model in range(tuning.models):
            out[0][target, model] = weights[model]
            matrices.add_to(out[2][target, model], carried[model], 1.0)
            matrices.add_to(out[3][target, model], added[model], 1.0)


def correct_each(
    memory: Array,
    pasts: Array,
    tuning: kalman.Tuning,
    predictions: tuple[Array, ...],
    dt_s: Array,
    given: tuple[Array, ...],
    innovations: Array,
    slopes: Array,
) -> None:
    (weights, states, carried, added), (z, change, noise) = predictions, given
    for at in range(len(memory)):
        prediction, measured = (weights[at], states[at], carried[at], added[at]), (z[at], change[at], noise[at])
        kalman.correct(memory[at], pasts[at], tuning, prediction, dt_s[at], measured, innovations[at], slopes[at])

"""The tracking filter of `kalman`, for any number of targets and any measurement model."""

from typing import get_args

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.copying import OwnsItsArrays
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import FilterKind
from radar_pipeline.tracking import kalman
from radar_pipeline.tracking.kalman import Prediction
from radar_pipeline.tracking.models import MeasurementModel


def _shaped(values: npt.ArrayLike, *shape: int) -> Array:
    return np.broadcast_to(np.asarray(values, float), shape)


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
        self._tuning = kalman.tuning_of(
            kind, self._size, (process_noise, manoeuvre_noise), least_noise_scale, outlier_rate
        )
        self._is_planar = planar
        self._memory = self._started(state, covariance)

    def _started(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> Array:
        states = np.reshape(state, (-1, 6))
        return kalman.started(self._tuning, self._size, states, _shaped(covariance, len(states), 6, 6), self._is_planar)

    def __len__(self) -> int:
        return len(self._memory)

    @property
    def state(self) -> Array:
        """This is each target's state at its last update, shaped (target, 6), in metres and metres a second."""
        return kalman.estimate(self._memory)[0]

    @property
    def covariance(self) -> Array:
        """This is the covariance of `state`, shaped (target, 6, 6)."""
        return kalman.estimate(self._memory)[1]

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
        return self._memory["weights"][:, 1].copy() if self._tuning.kind == "imm" else np.full(len(self), np.nan)

    def add(self, state: npt.ArrayLike, covariance: npt.ArrayLike) -> None:
        """Add targets after the present ones, from states and covariances shaped as the constructor takes them."""
        self._memory = np.concatenate([self._memory, self._started(state, covariance)])

    def keep(self, targets: Array) -> None:
        """Drop all targets but those chosen by a mask or an array of indices. The rest are numbered afresh from 0."""
        self._memory = self._memory[targets]

    def predict(self, dt_s: npt.ArrayLike, targets: Array | slice = slice(None)) -> Prediction:
        """Return the prediction for `dt_s` seconds after each target's last update, without changing the filter.

        Args:
            dt_s: One time step for all, or one for each chosen target.
            targets: A slice, a mask or an array of indices. The default is all of them.

        Returns:
            The prediction of each motion model. Its `combined()` gives the states, shaped (target, 6), and their
                covariances, shaped (target, 6, 6).
        """
        memory = self._memory[targets]
        return kalman.predict(memory, self._tuning, _shaped(dt_s, len(memory)))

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
        memory, z = self._memory[targets].copy(), np.reshape(measured, (len(x), size)).astype(float)
        expected, slopes = self._model.predict(x)
        with np.errstate(invalid="ignore"):
            change, innovations = (
                self._model.difference(z, memory["last"]),
                self._model.difference(z[:, None], expected),
            )
        given, slopes = (
            kalman.Measured(z, change, _shaped(noise, *z.shape, size)),
            _shaped(slopes, *x.shape[:2], size, 6),
        )
        kalman.correct(memory, self._tuning, prediction, _shaped(dt_s, len(x)), given, innovations, slopes)
        self._memory[targets] = memory

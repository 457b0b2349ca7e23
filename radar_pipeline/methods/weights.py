"""Adaptive array weights. The output of a snapshot x is w^H x, and the noise power of each channel is 1.

Source: N. A. Afanasyev, E. I. Glushankov, D. I. Kirik and E. A. Rylov, "Comparison of Wiener and Kalman solutions for
antenna array adaptation" (in Russian, 2021). Snapshots are (..., channel): leading axes are arrays run side by side.
"""

import numpy as np
import numpy.typing as npt

from radar_pipeline.beamforming.geometry import steering_vector
from radar_pipeline.core.copying import OwnsItsArrays
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array


def _inner(a: Array, b: Array) -> Array:
    return np.asarray((a.conj() * b).sum(-1))


def _outer(a: Array, b: Array) -> Array:
    return np.asarray(a[..., :, None] * b.conj()[..., None, :])


def _times(matrix: Array, vector: Array) -> Array:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _checked(snapshot: npt.ArrayLike, channels: int) -> Array:
    x = np.asarray(snapshot, np.complex128)
    if x.shape[-1:] != (channels,) or not np.isfinite(x).all():
        raise InputError(
            f"a snapshot must be finite, and its last axis must have {channels} channels; its shape is {x.shape}"
        )
    return x


def _check_forgetting(forgetting: float) -> None:
    if not 0 < forgetting <= 1:
        raise InputError(f"forgetting is {forgetting}; it must be above 0 and at most 1")


class WienerWeights(OwnsItsArrays):
    """These weights pass one direction with a gain of 1, and as little else as they can.

    They are w = R^-1 a / (a^H R^-1 a), with R = loading x identity + the sum of x x^H. Train them on target-free
    snapshots x.

    Args:
        steering: The steering vector a of the wanted direction, shaped (channel,).
        forgetting: A factor, such as 0.99, that multiplies the sum before each new term.
        loading: What is added to the diagonal of R, in the snapshots' units squared.

    Raises:
        InputError: `forgetting` is not above 0 and at most 1.
    """

    def __init__(self, steering: npt.ArrayLike, *, forgetting: float = 1.0, loading: float = 1.0) -> None:
        _check_forgetting(forgetting)
        self._steering = np.asarray(steering, np.complex128)
        self._forgetting = forgetting
        self._loading = loading * np.eye(len(self._steering))
        self._sum: Array = np.zeros_like(self._loading)

    def update(self, snapshot: npt.ArrayLike) -> None:
        """Train on one complex snapshot, shaped (..., channel). Leading axes are arrays run side by side.

        Raises:
            InputError: The snapshot is not finite, or has another number of channels.
        """
        x = _checked(snapshot, len(self._steering))
        self._sum = self._forgetting * self._sum + _outer(x, x)

    @property
    def weights(self) -> Array:
        """These are the complex weights w so far, shaped (..., channel). The output for a snapshot x is w^H x."""
        solved = np.linalg.solve(self._sum + self._loading, self._steering)
        return np.asarray(solved / _inner(self._steering, solved)[..., None])


class KalmanWeights(OwnsItsArrays):
    """These weights are the state of a Kalman filter: w = transition x w + drift, and conj(z) = x^H w + noise.

    Args:
        channels: The number of elements.
        steering: With none, it is in pilot mode: `update` takes the wanted output z, and no geometry is needed. With
            one, it is in look-direction mode: the gain that way is exactly 1, and training must be target-free.
        drift_variance: The variance q of each weight's drift in a step. With 0 it equals `WienerWeights` with a
            loading of `noise_variance`.
        noise_variance: The variance r of the noise in z. The default is 1 / channels. The robust form sets q and r to
            the most that is plausible.
        transition: The factor phi on the weights at each step. Leave it at 1.
        forgetting: It divides the weights' covariance P at each step, as an alternative to q.

    Raises:
        InputError: A variance or `forgetting` is out of range, or `steering` is not a finite vector shaped (channel,).
    """

    def __init__(
        self,
        channels: int,
        steering: npt.ArrayLike | None = None,
        *,
        drift_variance: float = 0.0,
        noise_variance: float | None = None,
        transition: float = 1.0,
        forgetting: float = 1.0,
    ) -> None:
        _check_forgetting(forgetting)
        self._channels = channels
        self._q = drift_variance
        self._phi = transition
        self._forgetting = forgetting
        self._r = 1 / channels if noise_variance is None else noise_variance
        if not (self._q >= 0 and self._r > 0):
            raise InputError("drift_variance must be 0 or more, and noise_variance above 0")
        self._fixed = self._basis = None
        if steering is not None:  # w = fixed - B u, with B spanning all that is orthogonal to the steering vector
            a = _checked(steering, channels)
            self._fixed = a / _inner(a, a)
            self._basis = np.linalg.svd(a[:, None])[0][:, 1:]
        size = channels - (steering is not None)
        self._state: Array = np.zeros(size, np.complex128)
        self._covariance: Array = np.eye(size, dtype=np.complex128)

    def update(self, snapshot: npt.ArrayLike, pilot: npt.ArrayLike | None = None) -> None:
        """Train on one complex snapshot, shaped (..., channel). Leading axes are arrays run side by side.

        In pilot mode, `pilot` is the output z that is wanted for this snapshot, shaped (...).

        Raises:
            InputError: The snapshot is not finite or has another number of channels, or a pilot is missing in pilot
                mode or given in look-direction mode.
        """
        x = _checked(snapshot, self._channels)
        if (pilot is None) == (self._fixed is None):
            raise InputError("give either a steering vector at the start, or a pilot with every snapshot")
        if self._fixed is not None and self._basis is not None:
            pilot = _inner(self._fixed, x)
            x = x @ self._basis.conj()
        state = self._phi * self._state
        covariance = self._phi**2 / self._forgetting * self._covariance + self._q * np.eye(x.shape[-1])
        spread = _times(covariance, x)
        gain = spread / (_inner(x, spread).real + self._r)[..., None]
        self._state = state + gain * (np.conj(np.asarray(pilot)) - _inner(x, state))[..., None]
        covariance = covariance - _outer(gain, spread)
        self._covariance = (covariance + covariance.conj().swapaxes(-1, -2)) / 2

    @property
    def weights(self) -> Array:
        """These are the complex weights w so far, shaped (..., channel). The output for a snapshot x is w^H x."""
        return self._state if self._basis is None else np.asarray(self._fixed - self._state @ self._basis.T)


def sinr_loss_db(weights: npt.ArrayLike, steering: npt.ArrayLike, interference: npt.ArrayLike) -> Array:
    """Return how far the ratio of signal to interference and noise falls short of the best, in dB, shaped (...).

    Args:
        weights: The complex weights to judge, shaped (..., channel).
        steering: The signal's steering vector, shaped (channel,).
        interference: The covariance of the interference and noise together, shaped (channel, channel).
    """
    w = np.asarray(weights)
    a = np.asarray(steering)
    covariance = np.asarray(interference)
    best = _inner(a, np.linalg.solve(covariance, a)).real
    return np.asarray(10 * np.log10(best * _inner(w, _times(covariance, w)).real / np.abs(_inner(w, a)) ** 2))


def beam_pattern_db(weights: npt.ArrayLike, positions_wavelengths: npt.ArrayLike, azimuth_rad: npt.ArrayLike) -> Array:
    """Return the power gain |w^H a|^2 at each azimuth and no elevation, in dB, with a floor of -300.

    Args:
        weights: One complex weight vector w, shaped (channel,).
        positions_wavelengths: The elements' positions, shaped (channel, 3).
        azimuth_rad: Angles from boresight (+x) towards +y. The result has their shape.
    """
    gain = np.abs(_inner(np.asarray(weights), steering_vector(positions_wavelengths, azimuth_rad)))
    return np.asarray(20 * np.log10(np.maximum(gain, 1e-15)))

"""What a user would write instead of our chain. The benchmark times these, and the tests use the dense filter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
from filterpy.kalman import ExtendedKalmanFilter

from radar_pipeline.core.sampletypes import Array, as_float


def fft_peak(windows: Array) -> None:
    """Of windows shaped (bin, channel, time), the layout that suits it. No gate, interpolation or error bars."""
    for window in map(as_float, windows):
        spectrum = (scipy.fft.fft if np.iscomplexobj(window) else scipy.fft.rfft)(window)
        power = (spectrum.real**2 + spectrum.imag**2).sum(1)
        power[:, 0] = 0
        peak = spectrum[np.arange(len(window)), :, power.argmax(1)]
        np.angle(peak * peak[:, :1].conj())


def memory_pass(samples: Array) -> None:
    """Reads every byte once, and does next to nothing with it."""
    samples.reshape(-1).view(np.uint32).max()


def dense_filter(
    observed: Array, state: Array, covariance: Array, kind: str, noise_variance: float = 1.0
) -> Iterator[Any]:
    """Yields FilterPy's EKF after each update. The state is the shared value, then two numbers for each channel."""
    size = len(covariance)
    ekf = ExtendedKalmanFilter(size, observed.shape[1])
    ekf.x, ekf.P, ekf.Q = state, covariance, np.zeros((size, size))
    ekf.R = noise_variance * np.eye(observed.shape[1])
    h = np.eye(size)[1 :: 2 if kind == "real" else 1]
    first, second = np.arange(1, size, 2), np.arange(2, size, 2)
    for values in observed:
        ekf.update(values, lambda _: h, lambda x: h @ x)
        yield ekf
        a, pairs = ekf.x[0], ekf.x[1:].reshape(-1, 2)
        turn = np.array([[0, 1], [-1, 2 * a]] if kind == "real" else [[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]])
        following = pairs @ turn.T
        ekf.F[first, first], ekf.F[first, second], ekf.F[second, first], ekf.F[second, second] = turn.ravel()
        ekf.F[1:, 0] = (pairs * [0, 2] if kind == "real" else following[:, ::-1] * [-1, 1]).ravel()
        ekf.predict()
        ekf.x = np.append(a, following)


def dense_frequency(window: Array, w: float) -> None:
    """One bin's window, shaped (time, channel), through the dense filter alone. It is given the true frequency."""
    values = as_float(window).astype(np.result_type(as_float(window), np.float64))
    kind, rows = "complex" if np.iscomplexobj(values) else "real", np.ascontiguousarray(values).view(np.float64)
    state = np.append(np.cos(w), rows[:2].T) if kind == "real" else np.append(w, rows[0])
    for _ in dense_filter(rows, state, np.diag([1e-5, *[1e3] * (len(state) - 1)]), kind):
        pass

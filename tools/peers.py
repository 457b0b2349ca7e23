"""What a user would write instead of our chain. The benchmark times these, and the tests use the dense filter."""

from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import pyfftw
from filterpy.kalman import ExtendedKalmanFilter

from radar_pipeline.core.sampletypes import Array, as_float


class FftPeak:
    """FFTW and a compiled peak search, on samples shaped (time, channel, bin). No gate, interpolation or error bars.

    A cell is one bin of one window. Cells are transformed a batch at a time, so that the batch stays in the cache.
    """

    _BATCH = 64

    def __init__(self, samples: Array, window: int) -> None:
        self._windows = samples.reshape(-1, window, *samples.shape[1:])
        first, shape = as_float(self._windows[0]), (self._BATCH, samples.shape[1])
        # Rows that lie a power of two apart would push each other out of the cache.
        self._cells = pyfftw.empty_aligned((*shape, window + 8), first.dtype)[..., :window]
        self._spectra = pyfftw.empty_aligned((*shape, window if np.iscomplexobj(first) else window // 2 + 1), "c8")
        self._transform = pyfftw.FFTW(self._cells, self._spectra)
        if samples.dtype.names:  # I and Q as whole numbers
            self._parts = self._windows.view(samples.dtype[0]).reshape(*self._windows.shape, 2)

    def __call__(self) -> Array:
        """Return the phase differences at each cell's peak, shaped (cell, channel)."""
        count, _, channels, bins = self._windows.shape
        products = np.empty((count * bins, channels), np.complex64)
        for first in range(0, len(products), self._BATCH):
            out = products[first : first + self._BATCH]
            if self._windows.dtype.names:
                _fetch_pairs(self._parts, first, self._cells[: len(out)])
            else:
                _fetch(self._windows, first, self._cells[: len(out)])
            self._transform.execute()
            _find_peaks(self._spectra, out)
        return np.asarray(np.angle(products))


def _fetcher(value: Callable[[Array, int], Any]) -> Any:
    """Return a function that copies cells, from the one numbered `first` on, taking `value` of each sample."""
    value = numba.njit(inline="always")(value)

    def fetch(windows: Array, first: int, cells: Array) -> None:
        done, bins = 0, windows.shape[3]
        while done < len(cells):
            window, start = divmod(first + done, bins)
            count = min(bins - start, len(cells) - done)
            for channel in range(cells.shape[1]):
                for time in range(cells.shape[2]):
                    row = windows[window, time, channel, start : start + count]
                    for at in range(count):
                        cells[done + at, channel, time] = value(row, at)
            done += count

    return numba.njit(fastmath=True)(fetch)


_fetch = _fetcher(lambda row, at: row[at])
_fetch_pairs = _fetcher(lambda row, at: complex(row[at, 0], row[at, 1]))


@numba.njit(fastmath=True)  # type: ignore[untyped-decorator]
def _find_peaks(spectra: Array, products: Array) -> None:
    power = np.empty(spectra.shape[2], np.float32)
    for cell in range(len(products)):
        power[:] = 0
        for spectrum in spectra[cell]:
            for line in range(len(power)):
                power[line] += spectrum[line].real ** 2 + spectrum[line].imag ** 2
        peak = power[1:].argmax() + 1
        for channel in range(products.shape[1]):
            products[cell, channel] = spectra[cell, channel, peak] * np.conj(spectra[cell, 0, peak])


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

"""Learns how far a real array's phases lie from those that its geometry gives.

An array's error leaves a residual under every strong echo. A second source in a cell raises only some of them. So the
error is read from the lower residuals, and it is zero while a quarter of the echoes that could show it fit without one.
"""

import itertools

import numpy as np

from radar_pipeline.core.sampletypes import Array

MOST_ERROR_RAD = np.radians(35)  # two uncalibrated TI boards showed 5 and 28 degrees; random phases leave about 60
STRONG_RAD = np.radians(8)  # the most noise in the phases of an echo to learn from
_MEMORY = 256  # echoes
SIGNIFICANT_RATE = 1e-3  # that noise alone leaves a residual which is taken for more
_FEWEST, _CREDIBLE_RAD = 4, np.radians(12)  # echoes that a larger error needs, since one may be two sources
_ALIKE = 4.0  # times the lower quartile: the residuals that are the array's alone


class ArrayError:
    """It remembers the residuals of the last strong echoes.

    Attributes:
        variance: Of each channel's phase error in rad^2. It may be more than an array's error can be.
    """

    def __init__(self) -> None:
        self.variance = 0.0
        self._noise, self._excess = np.empty((2, 0))

    def learn(self, windows: Array, noise: Array, excess: Array) -> tuple[Array, Array]:
        """Take echoes in order of time, and return the windows that have any and the variance as known after each.

        Args:
            windows: Each echo's `start_sample`.
            noise: The variance that noise gives one channel's phase.
            excess: The variance of its residuals beyond that, or 0 if noise explains them.
        """
        excess = np.r_[self._excess, excess]
        noise = np.r_[self._noise, noise]
        edges = np.flatnonzero(np.diff(windows, prepend=-1, append=-1))
        variances = np.zeros(max(len(edges) - 1, 0))
        if excess.any():
            for at, (first, stop) in enumerate(itertools.pairwise(edges + len(self._noise))):
                recent = slice(max(min(first, stop - _MEMORY), 0), stop)
                variances[at] = _variance(noise[recent], excess[recent])
        self._noise, self._excess = noise[-_MEMORY:], excess[-_MEMORY:]
        self.variance = variances[-1] if len(variances) else self.variance
        return windows[edges[:-1]], variances


def _variance(noise: Array, excess: Array) -> float:
    shown = np.sort(excess[excess > 0])
    if not len(shown):
        return 0.0
    variance = shown[np.searchsorted(shown, _ALIKE * shown[len(shown) // 4], "right") // 2]
    if len(shown) < _FEWEST and variance > _CREDIBLE_RAD**2:
        return 0.0
    could_show = excess[noise < variance / 2]
    return float(variance) if 4 * np.count_nonzero(could_show) > 3 * len(could_show) else 0.0

"""A scalar Kalman filter that learns its own noise and gain.

Source: "Development of the adaptive Kalman filter algorithm" (in Russian; the copy at hand names no authors).

    s[i] = a s[i-1] + drive        z[i] = c s[i] + noise of variance R

The paper also estimates c, which the data cannot give: doubling c and halving s changes nothing. So this filters
y = c s, and gives c only when told the variance of s.
"""

import math
from typing import Literal

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.copying import OwnsItsArrays
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array

_WARM_UP = 10


class SelfTuningFilter(OwnsItsArrays):
    """This Kalman filter learns its own noise and gain from a real series of zero mean, or several side by side.

    The samples are z = y + noise, where y = c s and s[i] = a s[i-1] + drive. The attributes have the shape of a sample.

    Args:
        a: The known correlation from one sample to the next, with 0 < |a| < 1.
        memory: Its means forget after about this many samples. The default is never.
        noise_from: "lags" is the paper's R = mean(z^2) - mean(z z') / a, with z' the sample before. "differences" is
            R = -mean(u u') / a with u = z - a z', which scatters less above about 10 dB and more below.

    Attributes:
        estimate: The latest estimate of y, in the samples' units.
        noise_variance: The variance R of the noise, as learnt so far.
        gain: The normalised Kalman gain c K, between 0 and 1.

    Raises:
        InputError: `a`, `memory` or `noise_from` is out of range.
    """

    def __init__(
        self, a: float, *, memory: float = math.inf, noise_from: Literal["lags", "differences"] = "lags"
    ) -> None:
        if not 0 < abs(a) < 1 or not memory >= 1 or noise_from not in ("lags", "differences"):
            raise InputError("it needs 0 < |a| < 1, a memory of 1 or more, and noise_from 'lags' or 'differences'")
        self._a = a
        self._memory = memory
        self._noise_from = noise_from
        self._steps = 0
        self.estimate: Array = np.zeros(())
        self.noise_variance: Array = np.zeros(())
        self.gain: Array = np.full((), 0.5)
        self._z: Array = np.zeros(())  # the last sample
        self._u: Array = np.zeros(())  # the last z - a z'
        self._power: Array = np.zeros(())  # the mean of z^2
        self._lagged: Array = np.zeros(())  # the mean of z z'
        self._differences: Array = np.zeros(())  # the mean of u u'
        self._innovations: Array = np.zeros(())  # the mean square of the innovations

    @property
    def error_variance(self) -> Array:
        """This is the variance of the error in `estimate`, with its shape, in the samples' units squared."""
        return np.asarray(self.gain * self.noise_variance)

    def scale(self, message_variance: float) -> Array:
        """Return c, taken as positive and shaped as `estimate`, given the variance of s.

        Then s is estimate / c, and the paper's K is gain / c.
        """
        return np.asarray(np.sqrt((self._power - self.noise_variance) / message_variance))

    def update(self, sample: npt.ArrayLike) -> Array:
        """Take the next sample z, a number or an array with one for each series, and return the new estimate of y.

        Raises:
            InputError: A sample is not finite.
        """
        z = np.array(sample, np.float64)
        a = self._a
        if not np.isfinite(z).all():
            raise InputError("a sample is not finite")
        self._steps += 1
        weight = 1 / min(self._steps, self._memory)
        innovation = z - a * self.estimate
        u = z - a * self._z
        self._power = self._power + weight * (self._z**2 - self._power)
        self._lagged = self._lagged + weight * (z * self._z - self._lagged)
        self._differences = self._differences + weight * (u * self._u * (self._steps > 2) - self._differences)
        self._innovations = self._innovations + weight * (innovation**2 - self._innovations)
        if self._noise_from == "lags":
            self.noise_variance = np.clip(self._power - self._lagged / a, 0.001 * self._power, 0.999 * self._power)
        else:
            self.noise_variance = np.clip(-self._differences / a, 1e-9 * self._power, 0.999 * self._power)
        is_tuned = (self._steps > _WARM_UP) & (self._power > 0) & (self._innovations > 0)
        tuned = np.clip(1 - self.noise_variance / np.where(is_tuned, self._innovations, 1), 0.01, 0.999)
        self.gain = np.where(is_tuned, tuned, 0.5)
        self.estimate = a * self.estimate + self.gain * innovation
        self._z = z
        self._u = u
        return self.estimate

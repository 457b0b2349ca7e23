"""`gate.background_s`: takes off a running mean of the DC level, so that an echo that barely moves is kept."""

import math
from dataclasses import replace

import numpy as np

from radar_pipeline.core.block import Block, is_retune
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import as_float
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.frontends.stage import FrontEnd, Response, Signal
from radar_pipeline.settings import Settings

_BATCH_VALUES = 2**20  # that are copied at once


class Background(FrontEnd):
    """The mean is over windows, with weights that fade. A gap or a retune starts it again.

    It includes the window in hand, so that its own error never raises the noise at 0 Hz. Each window is tapered, since
    a strong mover would otherwise leak into the mean and stay there as a still echo.
    """

    def __init__(self, plan: Plan, time_s: float) -> None:
        settings, slow = plan.settings, plan.slow
        self._window, self._most_windows = (
            settings.window,
            _BATCH_VALUES // (settings.window * slow.channels * slow.bins),
        )
        window_s = settings.window / plan.rate_hz
        if settings.slow_frame and settings.track.frame_period_s:
            window_s = settings.track.frame_period_s / (settings.slow_frame // settings.window)
        self._fading = math.exp(-window_s / time_s)
        taper = np.hanning(settings.window + 2)[1:-1]
        self._taper = taper / taper.sum()
        self._state = np.zeros((1, 2, slow.channels, slow.bins), np.complex128)  # the weighted sum, and the weights'
        self._next_sample: int | None = None
        self._carrier_hz: float | None = None

    @classmethod
    def build(cls, settings: Settings, signal: Signal) -> tuple[FrontEnd, Signal] | None:
        if settings.gate.background_s is None:
            return None
        if signal.layout.parts == 1:
            raise SettingsError("gate.background_s needs complex samples, since real ones have no phase at 0 Hz")
        dtype = as_float(np.empty(0, signal.layout.dtype)).dtype
        return cls(Plan(settings, signal), settings.gate.background_s), signal.reduced(dtype=dtype)

    def process(self, block: Block, follows: bool) -> Block:
        """`follows` is of no use here, since the pause between two frames changes no wall."""
        if block.first_sample != self._next_sample or is_retune(self._carrier_hz, block.carrier_hz):
            self._state = np.zeros_like(self._state)
        self._next_sample, self._carrier_hz = (
            (block.first_sample or 0) + len(block),
            block.carrier_hz or self._carrier_hz,
        )
        return replace(block, samples=as_float(block.samples))

    @property
    def most_windows(self) -> int:
        return max(self._most_windows, 1)

    def prepare(self, windows: Windows, response: Response) -> Windows:
        from scipy.signal import lfilter  # which is slow to load

        values = windows.copy_all(self._window)
        parts = values.view(values.real.dtype).reshape(len(values), self._window, -1)
        with np.errstate(invalid="ignore", over="ignore"):  # a value that is not finite is counted further on
            means = (self._taper.astype(parts.dtype) @ parts).view(values.dtype).reshape(-1, *values.shape[2:])
            terms = np.where(np.isfinite(means), [means, np.ones(means.shape)], 0).swapaxes(0, 1)
            sums, self._state = lfilter([1], [1, -self._fading], terms, axis=0, zi=self._state)
            background = sums[:, 0] / np.maximum(sums[:, 1].real, np.finfo(float).tiny)
            values -= background.astype(values.dtype)[:, None]
        return windows._replace(
            samples=values.reshape(-1, *values.shape[2:]),
            offsets=np.arange(len(values)) * self._window,
            still_power=np.sum(background.real**2 + background.imag**2, 1),
        )

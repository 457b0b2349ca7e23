"""Folds a stream that repeats with a fixed period: pulses into range bins, or transmitters' turns into channels."""

import logging

from radar_pipeline.frontends.stage import Reducer
from radar_pipeline.sampletypes import Array

log = logging.getLogger(__name__)


class _Periodic(Reducer):
    """A period starts `offset` samples after sample 0, and as long after the start of each marked frame."""

    def __init__(self, period: int, offset: int, rate_hz: float, frame_samples: int | None) -> None:
        super().__init__(period, 0, period, rate_hz, frame_samples)
        self._offset = self._phase = offset % period

    def _align(self, frame_start: int) -> None:
        self._phase = (frame_start + self._offset) % self._step

    def _periods(self, samples: Array, count: int) -> Array:
        return samples[: count * self._step].reshape(count, self._step, *samples.shape[1:])


class PulseFolder(_Periodic):
    """(time, channel, 1) to (pulse, channel, sample within the pulse)."""

    def __init__(
        self, period: int, offset: int, bins: tuple[int, int] | None, rate_hz: float, frame_samples: int | None
    ) -> None:
        super().__init__(period, offset, rate_hz, frame_samples)
        self._bins = slice(bins[0], bins[1] + 1) if bins else slice(None)

    def _align(self, frame_start: int) -> None:
        if self._next_output:
            log.warning("The stream broke for an unknown time. Unless it resumed with a pulse, the bins have moved.")
        super()._align(frame_start)

    def _reduce(self, samples: Array, index: int, count: int) -> Array:
        return self._periods(samples, count)[:, self._bins, :, 0].transpose(0, 2, 1)


class SlotFolder(_Periodic):
    """(chirp, receiver, fast time) to (loop, slot * receivers + receiver, fast time)."""

    def _reduce(self, samples: Array, index: int, count: int) -> Array:
        return self._periods(samples, count).reshape(count, -1, samples.shape[2])

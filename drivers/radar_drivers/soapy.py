"""Any receiver that SoapySDR supports, with all its channels in one stream."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from radar_drivers.source import Disconnected
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import RadarPipelineError, SettingsError

log = logging.getLogger(__name__)

_RX = 1
_HAS_TIME = 4
_TIMEOUT, _CORRUPT, _OVERFLOW, _NOT_SUPPORTED = -1, -3, -4, -5
_START_DELAY_NS = 200_000_000
_READ_TIMEOUT_US = 100_000
_SILENCE_S = 3.0
_BLOCK_S = 0.01


def _binding() -> Any:
    try:
        return import_module("SoapySDR")
    except ImportError:
        raise RadarPipelineError(
            "this needs SoapySDR's Python binding, which is not on PyPI. Install it with: "
            "apt install python3-soapysdr. "
            "Then install radar-pipeline in an environment made with: /usr/bin/python3 -m venv --system-site-packages"
        ) from None


@dataclass
class SoapySource:
    arguments: str
    channels: int
    sample_rate_hz: float
    frequency_hz: float
    gain_db: float | None
    antenna: str | None
    skipped: Counter[str] = field(default_factory=Counter)
    _openings: int = 0

    def blocks(self) -> Iterator[Block]:
        """Each opening is a run of its own, because it may leave the channels with other phase offsets."""
        with contextlib.ExitStack() as stack:
            try:
                device = _binding().Device(self.arguments)
                stack.callback(device.close)
                self._tune(device)
                stream = device.setupStream(_RX, "CF32", list(range(self.channels)))
                stack.callback(device.closeStream, stream)
                self._start(device, stream)
                stack.callback(device.deactivateStream, stream)
                self._openings += 1
                yield from self._read(device, stream)
            except RuntimeError as error:
                problem = f"SoapySDR device {self.arguments!r}: {error}"
                raise (Disconnected if self._openings else SettingsError)(problem) from None

    def _tune(self, device: Any) -> None:
        if device.getNumChannels(_RX) < self.channels:
            raise SettingsError(
                f"--channels is {self.channels}, and the device receives on {device.getNumChannels(_RX)}"
            )
        for channel in range(self.channels):
            device.setSampleRate(_RX, channel, self.sample_rate_hz)
            device.setFrequency(_RX, channel, self.frequency_hz)
            if self.antenna:
                device.setAntenna(_RX, channel, self.antenna)
            if self.gain_db is not None:
                device.setGainMode(_RX, channel, False)
                device.setGain(_RX, channel, self.gain_db)
        if not np.isclose(rate_hz := device.getSampleRate(_RX, 0), self.sample_rate_hz, rtol=1e-9):
            log.warning("The device runs at %.10g Hz, the nearest that it has to --sample-rate.", rate_hz)

    def _start(self, device: Any, stream: Any) -> None:
        """Some receivers align their channels only on a timed start."""
        code = _NOT_SUPPORTED
        if device.hasHardwareTime():
            code = device.activateStream(stream, _HAS_TIME, device.getHardwareTime() + _START_DELAY_NS)
        if code == _NOT_SUPPORTED:
            log.warning("The device has no timed start, so check that its channels begin together.")
            code = device.activateStream(stream)
        if code:
            raise RuntimeError(f"it would not start (code {code})")

    def _read(self, device: Any, stream: Any) -> Iterator[Block]:
        rate_hz = device.getSampleRate(_RX, 0)
        carrier_hz = device.getFrequency(_RX, 0) or None
        # The binding checks nothing about its buffers. They must be contiguous complex64, one for each channel.
        buffer = np.empty((self.channels, min(max(round(rate_hz * _BLOCK_S), 64), 2**18)), np.complex64)
        first = filled = 0
        is_broken = has_overflowed = False
        stamp: tuple[int, int] | None = None  # a sample's index, and the hardware's time for it
        heard_at = time.monotonic()

        def block(count: int) -> Iterator[Block]:
            if count:
                samples = buffer[:, :count].T.copy()
                yield Block(
                    samples, first, rate_hz, new_frame=is_broken, run=str(self._openings), carrier_hz=carrier_hz
                )

        while True:
            result = device.readStream(
                stream, [row[filled:] for row in buffer], buffer.shape[1] - filled, timeoutUs=_READ_TIMEOUT_US
            )
            if result.ret <= 0:
                yield from block(filled)
                is_broken = is_broken and not filled
                first += filled
                filled = 0
                has_overflowed |= self._is_loss(result.ret, heard_at)
                continue
            index = first + filled
            missing = 0
            if result.flags & _HAS_TIME and stamp:
                missing = round((result.timeNs - stamp[1]) * 1e-9 * rate_hz) - (index - stamp[0])
            if missing or has_overflowed:
                yield from block(filled)
                buffer[:, : result.ret] = buffer[:, filled : filled + result.ret].copy()
                index += max(missing, 0)
                first = index
                filled = 0
                is_broken = missing <= 0
                has_overflowed = False
                stamp = None
            stamp = (index, result.timeNs) if result.flags & _HAS_TIME else stamp
            filled += result.ret
            if filled == buffer.shape[1]:
                yield from block(filled)
                first = first + filled
                filled = 0
                is_broken = False
            heard_at = time.monotonic()

    def _is_loss(self, code: int, heard_at: float) -> bool:
        """Return whether a read's code means lost samples. Raise for a fault that a further read will not cure."""
        if code == _NOT_SUPPORTED:
            raise SettingsError(f"SoapySDR device {self.arguments!r} cannot stream these channels")
        if code not in (0, _TIMEOUT, _CORRUPT, _OVERFLOW):
            raise RuntimeError(f"its stream failed (code {code})")
        if time.monotonic() > heard_at + _SILENCE_S:
            raise RuntimeError(f"it gave no samples for {_SILENCE_S:.0f} s")
        if code in (_CORRUPT, _OVERFLOW):
            self.skipped["overflow" if code == _OVERFLOW else "corrupt"] += 1
        return code in (_CORRUPT, _OVERFLOW)

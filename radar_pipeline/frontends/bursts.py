"""`fmcw.blank_bursts`: finds where another radar's sweep has crossed ours, and mends those samples.

A burst is short in fast time, where every echo lasts the whole chirp. Still clutter can be stronger than a burst, so
both the search and the repair work on the change since the same transmitter's last chirp. Zeros in its place would
spread each strong echo over all ranges.
"""

from dataclasses import replace

import numpy as np

from radar_pipeline.core.block import Block
from radar_pipeline.core.counters import Counters
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import Array, as_float
from radar_pipeline.frontends.stage import FrontEnd, Signal
from radar_pipeline.settings import Settings

_FEWEST_SAMPLES = 32
_BURST = 30.0  # times the chirp's median power: fading echoes reach it once in 1e9 samples
_EDGE = 5.0  # the same, for the samples around a burst that are mended with it
_MARGIN = 2  # samples beyond those
_ROUNDS = 24  # of the repair, each of which admits beats 2 dB weaker


class BurstMender(FrontEnd):
    def __init__(self, slots: Array) -> None:
        self._slots = slots
        self._last: tuple[Array, Array] | None = None  # the last chirp as it came, and as it was mended
        self._chirps = self._values = 0

    @classmethod
    def build(cls, settings: Settings, signal: Signal) -> tuple[FrontEnd, Signal] | None:
        if not settings.fmcw.blank_bursts:
            return None
        if (length := signal.layout.bins) < _FEWEST_SAMPLES:
            raise SettingsError(f"fmcw.blank_bursts needs chirps of {_FEWEST_SAMPLES} samples, and these have {length}")
        return cls(signal.delays_s), signal.reduced(dtype=as_float(np.empty(0, signal.layout.dtype)).dtype)

    def process(self, block: Block, follows: bool) -> Block:
        chirps = mended = as_float(block.samples)
        if not len(chirps):
            return replace(block, samples=chirps)
        came, last = self._last or np.zeros((2, *chirps.shape[1:]), chirps.dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # a value that is not finite is counted further on
            is_suspect = _heights(np.diff(chirps, axis=0, prepend=came[None])).max(2) > _BURST
            for number in np.flatnonzero(is_suspect.any(1)):  # which includes each chirp after a burst
                mended = chirps.copy() if mended is chirps else mended
                self._mend(mended[number], mended[number - 1] if number else last, is_suspect[number])
        self._last = chirps[-1].copy(), mended[-1].copy()
        return replace(block, samples=mended)

    def tally(self, counters: Counters) -> None:
        counters.chirps_mended += self._chirps
        counters.values_mended += self._values
        self._chirps = self._values = 0

    def _mend(self, chirp: Array, before: Array, is_suspect: Array) -> None:
        """Mend one chirp of each transmitter in place. A burst is in all of that chirp's channels."""
        change = chirp - before
        heights = _heights(change)
        for slot in np.unique(self._slots[is_suspect & (heights > _BURST).any(1)]):
            channels = np.flatnonzero((self._slots == slot) & np.isfinite(change).all(1))
            is_hit = _around_bursts(heights[channels].max(0))
            if 2 * is_hit.sum() < len(is_hit):
                chirp[channels] = np.where(
                    is_hit, before[channels] + _filled(change[channels], is_hit), chirp[channels]
                )
                self._chirps += 1
                self._values += int(is_hit.sum()) * len(channels)


def _heights(change: Array) -> Array:
    """Return the power of each pair of samples over the chirp's median. A real beat has its zeros in between."""
    power = change.real**2 + change.imag**2
    power[..., 1:] += power[..., :-1].copy()
    power[..., 0] *= 2
    typical = np.partition(power, power.shape[-1] // 2)[..., power.shape[-1] // 2, None]
    real_margin = 1 if np.iscomplexobj(change) else 2
    return np.asarray(np.divide(power, real_margin * typical, out=np.zeros_like(power), where=typical > 0))


def _around_bursts(heights: Array) -> Array:
    is_raised = np.convolve(heights > _EDGE, np.ones(2 * _MARGIN + 1), "same") > 0
    runs = np.cumsum(~is_raised)
    return np.asarray(is_raised & np.isin(runs, runs[heights > _BURST]))


def _filled(chirps: Array, is_missing: Array) -> Array:
    """Fill the gaps with the beats that the rest shows, from the strongest down to the noise."""
    length = chirps.shape[1]
    taper = np.hanning(length + 4)[2:-2] ** 0.5
    filled = np.where(is_missing, 0, chirps * taper)
    strongest = 0.0
    for number in range(_ROUNDS):
        spectrum = np.fft.fft(filled, 2 * length)
        power = (np.abs(spectrum) ** 2).mean(0)
        strongest = strongest or power.max()
        beats = np.fft.ifft(spectrum * (power > max(strongest * 0.63 ** (number + 1), 8 * np.median(power))))
        filled = np.where(is_missing, beats[:, :length], filled)
    filled /= taper
    return np.asarray(filled if np.iscomplexobj(chirps) else filled.real)

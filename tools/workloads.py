"""The samples that the benchmark runs on: tones at 10 dB in unit noise, and public recordings."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from public_recordings import golfer_frames, ti_chirps

from radar_pipeline import Measurements
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.sampletypes import Array, dtype_named

WINDOW, RATE_HZ, SNR = 128, 8000.0, 10.0
SAMPLES = 48 * WINDOW * 8 * 1024
_COUNTS = 100  # of an integer sample, for each unit of noise


class Workload(NamedTuple):
    kind: str  # real, complex, int16 or complex int16
    channels: int = 8
    bins: int = 1024
    step: int = 1  # between bins with an echo
    frames: bool = False  # each window is a frame with frequencies of its own, so that nothing can stay locked
    windows: int | None = None  # None for as many as make SAMPLES, within limits

    @property
    def length(self) -> int:
        """In windows."""
        return self.windows or min(max(SAMPLES // (WINDOW * self.channels * self.bins), 24), 4096)

    @property
    def lit(self) -> str:
        return "frames" if self.frames else f"{1 / self.step:.0%}"

    def settings(self, threads: int = 1) -> dict[str, Any]:
        stream = {"sample_rate_hz": RATE_HZ, "frame_samples": WINDOW if self.frames else None}
        return {"stream": stream, "runtime": {"threads": threads}}


class Data(NamedTuple):
    workload: Workload
    samples: Array
    first_w: Array  # (lit bin): in the first window
    phases: Array  # (channel, bin)

    def error_over_bound(self, found: Measurements) -> float:
        """Of the phase differences. A time means nothing if the echoes were not found, so then it ends the run."""
        load = self.workload
        found = found[found.bin % load.step == 0]
        if len(found) < 0.99 * load.length * len(self.first_w):
            raise SystemExit(f"Only {len(found):,} echoes were found in {load}.")
        errors = wrap(found.phase_diff_rad - (self.phases - self.phases[0]).T[found.bin])[:, 1:]
        return float(np.sqrt(np.mean(errors**2) * WINDOW * SNR / (1 if "complex" in load.kind else 2)))


def generate(load: Workload) -> Data:
    rng, is_complex, lit = np.random.default_rng(0), "complex" in load.kind, len(range(0, load.bins, load.step))
    phases, time = rng.uniform(-np.pi, np.pi, (load.channels, load.bins)), np.arange(WINDOW)[:, None, None]
    phasors = (np.sqrt(SNR) * np.exp(1j * phases[:, :: load.step])).astype(np.complex64)
    w = rng.uniform(0.3, 2.8, (load.length if load.frames else 1, lit))
    w *= rng.choice([-1, 1], w.shape) if is_complex else 1
    shape = (load.length, WINDOW, load.channels, load.bins, 1 + is_complex)
    parts = np.empty(shape, np.int16 if "int16" in load.kind else np.float32)
    for number, out in enumerate(parts):
        window = rng.standard_normal(out.shape, np.float32) / np.float32(np.sqrt(out.shape[-1]))
        tone = np.exp(1j * w[number % len(w)] * (time + number * WINDOW)).astype(np.complex64) * phasors
        window[:, :, :: load.step] += tone[..., None].view(np.float32) if is_complex else 2**0.5 * tone.real[..., None]
        out[:] = np.rint(window * _COUNTS) if "int16" in load.kind else window
    dtype = dtype_named(("c" if is_complex else "r") + ("i16_le" if "int16" in load.kind else "f32_le"))
    return Data(load, parts.view(dtype).reshape(-1, load.channels, load.bins), w[0], phases)


def recorded_fmcw(data: Path, frames: int = 60) -> Array:
    """Return the range bins of TI's one frame, repeated with a new phase and a tenth more noise power each time."""
    rng, chirps = np.random.default_rng(0), ti_chirps(data)
    frame = np.fft.fft(chirps * np.hanning(chirps.shape[-1]))
    noise = np.sqrt(0.05 * np.median(frame.var(0))) * rng.standard_normal((frames, *frame.shape, 2)) @ [1, 1j]
    turned = frame * np.exp(2j * np.pi * rng.random((frames, 1, 1, 1)))
    return np.asarray((turned + noise).reshape(-1, *frame.shape[1:]), np.complex64)


def recorded_doppler(data: Path, repeats: int = 4) -> Array:
    """Return the golfer's frames end to end, as one bin, several times over."""
    return np.tile(golfer_frames(data).reshape(-1, 2, 1), (repeats, 1, 1))

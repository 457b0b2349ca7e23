"""Reads the public recordings for the tests and the benchmark. docs/accuracy.md credits them."""

from pathlib import Path

import numpy as np

from radar_pipeline.core.sampletypes import Array


def ti_chirps(data: Path) -> Array:
    """Return TI's one frame, shaped (chirp, channel, fast time). The file holds its signed counts as unsigned."""
    stored = np.load(data / "ti-fmcw/doppler_example_1.npy")
    return np.asarray(stored.real.astype("u2").view("i2") + 1j * stored.imag.astype("u2").view("i2"))


def golfer_frames(data: Path) -> Array:
    """Return the two receivers of a K-LD7 that watches a golfer, shaped (frame, 256 samples, channel)."""
    counts = np.load(data / "kld7/wedge.npz")["radc"][:, :2].astype(np.float32)
    return np.asarray((counts[:, :, 0] + 1j * counts[:, :, 1]).transpose(0, 2, 1))

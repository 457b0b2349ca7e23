"""Prints the throughput table of docs/performance.md. Run it on an idle machine.

The peer is the FFT peak search that a user would write instead. It gets the memory layout that suits it for free, and
does less: no gate, no interpolation, no uncertainty.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft

import radar_pipeline
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings.scene import Scene, Target
from radar_pipeline.simulation import Simulator

WINDOWS, WINDOW, CHANNELS, BINS, RATE_HZ = 48, 128, 8, 1024, 8000.0
REPEATS = 7


def fft_peak(windows: Array) -> None:
    transform = scipy.fft.fft if np.iscomplexobj(windows) else scipy.fft.rfft
    for window in windows:
        spectrum = transform(window)
        power = (spectrum.real**2 + spectrum.imag**2).sum(1)[:, 1:]
        peak = spectrum[np.arange(len(window)), :, power.argmax(1) + 1]
        np.angle(peak * peak[:, :1].conj())


def seconds(job: Callable[[], object]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def main() -> None:
    rng = np.random.default_rng(0)
    settings = {"stream": {"sample_rate_hz": RATE_HZ}, "runtime": {"threads": 1}}
    print("| Samples | Bins with an echo | Million samples a second | Times the FFT peer |\n|---|---:|---:|---:|")
    for kind in ("real", "complex"):
        for step in (1, 50):
            targets = [Target(bin=b, frequency_hz=rng.uniform(400, 3500), snr_db=10) for b in range(0, BINS, step)]
            shape = {"channels": CHANNELS, "bins": BINS, "kind": kind, "targets": targets}
            samples = Simulator(Scene.model_validate(shape)).take(WINDOWS * WINDOW).samples
            for_peer = samples.reshape(WINDOWS, WINDOW, CHANNELS, BINS).transpose(0, 3, 2, 1).copy()
            ours = partial(radar_pipeline.process, samples, settings)
            if len(ours()) < 0.99 * WINDOWS * len(targets):
                raise SystemExit("The echoes were not found, so the time would mean nothing.")
            times = np.array([(seconds(partial(fft_peak, for_peer)), seconds(ours)) for _ in range(REPEATS)])
            rate, ratio = samples.size / np.median(times[:, 1]) / 1e6, np.median(times[:, 0] / times[:, 1])
            print(f"| {kind} | {1 / step:.0%} | {rate:.0f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()

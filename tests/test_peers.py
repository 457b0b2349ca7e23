"""A peer's time means nothing unless it finds the echoes."""

import numpy as np
import pytest
from peers import FftPeak
from workloads import SNR, WINDOW, Workload, generate

from radar_pipeline.core.angles import wrap


@pytest.mark.parametrize(("kind", "bins"), [("real", 1), ("complex", 100), ("int16", 64), ("complex int16", 7)])
def test_the_fft_peer_finds_the_phase_differences(kind, bins):
    data = generate(Workload(kind, 3, bins, windows=5))
    found = FftPeak(data.samples, WINDOW)().reshape(5, bins, 3)
    worst_std_rad = np.sqrt(2 / (WINDOW * SNR)) * np.pi / 2  # for a real tone half-way between two lines
    assert np.abs(wrap(found - (data.phases - data.phases[0]).T)).max() < 5 * worst_std_rad

"""The shortcuts through numba's compiler are optional, and change no result."""

import os
import subprocess
import sys

import numpy as np
import pytest
from signals import noise, spread_echo, tone

from radar_pipeline.dsp.simd import shortcuts

PROGRAM = """
import sys
import numpy as np
from radar_pipeline import process

samples, rows = np.load(sys.argv[1]), []
choices = {}, {"max_tones": 2, "broadband": True}, {"max_drift_hz_per_s": 4000}
gates = {}, {"detector": "spectral", "window": 45}, {"noise_floor": "kalman", "window": 16, "remove_dc": False}
for values in (samples, samples.real.astype("f4"), (100 * samples[:, :1, :3].real).astype("i2")):
    for estimator in choices:
        for gate in gates:
            found = process(values, {"stream": {"sample_rate_hz": 8000}, "estimator": estimator, "gate": gate})
            rows += [found.bin, found.frequency_hz, found.phase_diff_rad.ravel(), found.phase_diff_std_rad.ravel()]
np.save(sys.argv[2], np.concatenate(rows))
print(*(name for name in ("passes", "linking") if f"radar_pipeline.dsp.simd.{name}" in sys.modules))
"""


@pytest.mark.parametrize(
    ("version", "switch", "are_taken"),
    [((0, 61), "", True), ((0, 68), "0", True), ((0, 68), "1", False), ((0, 69), "", False), ((1, 0), "", False)],
)
def test_they_are_taken_only_under_a_known_numba(version, switch, are_taken):
    assert shortcuts.apply_to(version, switch) == are_taken


@pytest.mark.skipif(shortcuts.ARE_TAKEN, reason="it compiles for minutes, so `make test-stock-numba` runs it")
def test_stock_numba_gives_the_same_results_and_stays_within_every_array(rng, tmp_path):
    samples = noise(rng, (1024, 3, 21))
    samples[..., :12] += tone(1024, rng.uniform(-3, 3, 12), rng.uniform(-3, 3, (3, 12)), 15)
    samples[..., 8:16] += spread_echo(rng, rng.uniform(-60, 60, 8), 4, 15, 1024)[:, None]
    np.save(tmp_path / "samples.npy", samples)

    def run(is_stock):
        environment = os.environ | dict.fromkeys((shortcuts.STOCK_SWITCH, "NUMBA_BOUNDSCHECK"), str(int(is_stock)))
        words = [sys.executable, "-c", PROGRAM, tmp_path / "samples.npy", tmp_path / "rows.npy"]
        imported = subprocess.run(words, env=environment, stdout=subprocess.PIPE, check=True).stdout.split()
        assert bool(imported) != is_stock
        return np.load(tmp_path / "rows.npy")

    stock, usual = run(True), run(False)
    assert len(usual) > 10_000
    np.testing.assert_allclose(stock, usual, rtol=1e-4, atol=1e-4)  # other operations may be fused

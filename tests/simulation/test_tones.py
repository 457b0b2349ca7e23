import numpy as np
import pytest

from radar_pipeline import load_settings, process
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import Simulator, compare


def whole(**scene):
    simulator = Simulator(Scene(**scene))
    return simulator.take(simulator.scene.length)


def test_blocks_do_not_change_the_samples():
    pieces = [block.samples for block in Simulator(Scene()).blocks(777)]
    np.testing.assert_array_equal(np.concatenate(pieces), whole().samples)
    assert not np.array_equal(whole(seed=1).samples, whole().samples)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_levels_are_as_stated(kind):
    targets = [{"bin": 1, "frequency_hz": 700, "snr_db": 10, "start_s": 1, "stop_s": 2}]
    samples = whole(kind=kind, bins=2, duration_s=3, noise_variance=4, dc=50, targets=targets).samples
    variance = samples.reshape(3, 8000, 4, 2).var(1).mean(1)
    np.testing.assert_allclose(variance, [[4, 4], [4, 44], [4, 4]], rtol=5 * np.sqrt(2 / 32_000))
    assert np.abs(samples.mean(0)).max() <= 50.1
    assert np.abs(samples.mean(0)).max() > 25


def test_fading_keeps_the_mean_power_and_the_phase_differences():
    targets = [{"frequency_hz": 700, "snr_db": 60, "fading_hz": 50, "phases_deg": [0, 30]}]
    samples = whole(channels=2, bins=1, duration_s=10, dc=0, targets=targets).samples[:, :, 0]
    power = np.abs(samples[:, 0]) ** 2
    assert power.mean() == pytest.approx(1e6, rel=0.25)
    assert np.mean(power < 0.1 * power.mean()) == pytest.approx(1 - np.exp(-0.1), abs=0.04)  # Rayleigh
    assert np.degrees(np.angle(np.vdot(samples[:, 0], samples[:, 1]))) == pytest.approx(30, abs=0.01)


def test_estimates_follow_the_stated_truth():
    simulator = Simulator(load_settings().simulation)
    found = process(simulator.take(simulator.scene.length))
    for target in simulator.scene.targets:
        result = compare(simulator.scene, target, found, load_settings())
        assert len(result.rows) >= 0.95 * result.windows
        assert np.abs(result.error_rad / result.std_rad).max() < 5
        assert np.median(np.abs(result.rows.frequency_hz - result.true_frequency_hz)) < 1.5


def test_the_comparison_allows_for_frames_aliasing_and_a_hidden_target():
    targets = "simulation.targets=[{frequency_hz: 3500, drift_hz_per_s: 500}, {frequency_hz: 900, snr_db: 5}]"
    settings = load_settings(None, [targets, "stream.frame_samples=200", "gate.window=128"])
    simulator = Simulator(settings.simulation)
    found = process(simulator.take(simulator.scene.length), settings)
    strong, hidden = (compare(simulator.scene, target, found, settings) for target in simulator.scene.targets)
    assert (strong.windows, len(strong.rows), len(hidden.rows)) == (82, 82, 0)
    assert strong.true_frequency_hz[-1] == pytest.approx(strong.rows.frequency_hz[-1], abs=2)

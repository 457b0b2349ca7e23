"""What a calibration with known values does to the results."""

import numpy as np
import pytest
from signals import RATE_HZ, nested, noise, phase_errors, process, rms, tone

from radar_pipeline import Block, Calibration, Pipeline
from radar_pipeline.calibration.file import FORMAT, VERSION

IN_PHASE = np.zeros((3, 1))
STD_RAD = [0.02, 0.05, 0.03]
REFLECTOR_RAD = np.array([0.0, 1.0, -2.0])
FOLLOWING = {"calibration__reflector_bin": 1, "calibration__drift_time_s": 100 * 128 / RATE_HZ}


def saved(folder, **conditions):
    """The path of a calibration with no offsets."""
    channels = [
        {"phase_rad": 0.0, "phase_std_rad": std, "gain": 1.0, "gain_std": 0.0, "reflector_rad": reflector}
        for std, reflector in zip(STD_RAD, REFLECTOR_RAD.tolist(), strict=True)
    ]
    tree = {"format": FORMAT, "version": VERSION, "channels": channels} | conditions
    Calibration.model_validate(tree).save(folder / "c.yaml")
    return str(folder / "c.yaml")


def received(rng, windows):
    """A target in phase on all channels in bin 0, and a fixed reflector in bin 1. Both are 20 dB above the noise."""
    samples = noise(rng, (128 * windows, 3, 2))
    samples[..., :1] += tone(len(samples), 0.6, IN_PHASE, 20)
    samples[..., 1] += 10 * np.exp(1j * REFLECTOR_RAD)
    return samples


@pytest.mark.parametrize("reference", [0, 1])
def test_the_deviation_of_the_reference_includes_that_of_its_calibration(rng, tmp_path, reference):
    samples, chosen = received(rng, 4), {"estimator__reference_channel": reference}
    plain, corrected = process(samples, **chosen), process(samples, calibration__file=saved(tmp_path), **chosen)
    assert len(plain) == 4
    assert corrected.reference_std_rad == pytest.approx(np.hypot(plain.reference_std_rad, STD_RAD[reference]))


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("reference", [0, 1])
def test_drift_is_taken_out_with_either_sense_of_q_and_any_reference(rng, tmp_path, conjugate, reference):
    """The drift reaches 0.2 rad, so that what is left of it shows far above the noise."""
    drift = np.linspace(0, 0.2, 200 * 128)[:, None, None] * np.array([[0], [1], [-0.6]])
    samples = received(rng, 200) * np.exp(1j * drift)
    found = process(
        samples.conj() if conjugate else samples,
        stream__conjugate=conjugate,
        estimator__reference_channel=reference,
        calibration__file=saved(tmp_path, conjugate=conjugate, reflector_bin=1),
        **FOLLOWING,
    )
    late = found[found.bin == 0][100:]
    assert (len(late), late.calibrated.all()) == (100, True)
    window_std_rad = (128 * 100) ** -0.5  # of a difference, for the target and for the reflector alike
    assert rms(phase_errors(late, IN_PHASE, reference)[0]) < np.sqrt(2) * window_std_rad * (1 + 4.5 / np.sqrt(200))


def test_tuning_back_does_not_revive_a_stale_calibration(rng, tmp_path):
    pipeline = Pipeline(nested(calibration__file=saved(tmp_path, carrier_hz=24e9)))
    found = [pipeline.push(Block(received(rng, 1), carrier_hz=hz)) for hz in (24e9, 25e9, 24e9)]
    assert [each.calibrated.tolist() for each in found] == [[True], [False], [False]]

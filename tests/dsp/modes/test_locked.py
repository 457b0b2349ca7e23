"""A locked tone gets the best frequency of each window, whether it has stayed, has moved, or is very strong."""

import numpy as np
import pytest
from scipy import optimize
from signals import KINDS, noise, process, radians, tone


def best_frequency(window, near):
    """By least squares over each channel's DC level and phasor, with the channels weighted by their residuals."""
    t = np.arange(len(window))

    def cost(w):
        waves = [np.exp(1j * w * t)] if np.iscomplexobj(window) else [np.cos(w * t), np.sin(w * t)]
        return np.log(np.linalg.lstsq(np.column_stack([np.ones(len(t)), *waves]), window)[1]).sum()

    found = optimize.minimize_scalar(lambda off: cost(near + off), bounds=(-1e-2, 1e-2), options={"xatol": 1e-11})
    return near + found.x


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snr_db", [5, 30, 70])
@pytest.mark.parametrize("step_cells", [0, 0.02, 0.3])
def test_it_is_the_peak_of_the_likelihood(rng, kind, snr_db, step_cells):
    length, phases = 128, rng.uniform(-3, 3, (4, 1))
    w = 0.7 + step_cells * 2 * np.pi / length * np.arange(12)
    windows = [tone(length, [each], phases, snr_db, kind) + noise(rng, (length, 4, 1), kind) + 20 for each in w]
    found = process(np.concatenate(windows))
    assert len(found) == len(w)
    best = [best_frequency(window[:, :, 0], each) for window, each in zip(windows, w, strict=True)]
    deviations = (radians(found.frequency_hz) - best) / radians(found.frequency_std_hz)
    assert np.sqrt(np.mean(deviations[3:] ** 2)) < 0.14  # which would add 1% to the error

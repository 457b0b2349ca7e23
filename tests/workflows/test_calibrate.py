import numpy as np
import pytest
from signals import nested, noise, tone

from radar_pipeline import Block, InputError, calibrate


def blocks(rng, clipped):
    """One block for each window of a steady source, each marked clipped or not."""
    samples = tone(128 * len(clipped), 0.6, np.zeros((3, 1)), 20) + noise(rng, (128 * len(clipped), 3, 1))
    return [Block(part, clipped=mark) for part, mark in zip(np.split(samples, len(clipped)), clipped, strict=True)]


def test_clipped_windows_are_left_out_of_a_calibration(rng):
    assert calibrate(blocks(rng, [False] * 3 + [True] * 2 + [False] * 3), nested()).windows == 6


def test_a_source_that_is_mostly_clipped_is_refused(rng):
    with pytest.raises(InputError, match="it is clipped; lower the gain"):
        calibrate(blocks(rng, [True] * 5 + [False] * 3), nested())

import numpy as np
import pytest
from signals import KINDS

from radar_pipeline.settings.scene import Mover, Scene
from radar_pipeline.simulation.movers import add_echo


@pytest.mark.parametrize("kind", KINDS)
def test_a_mover_at_the_centre_of_its_bin_has_the_stated_power(kind):
    """It recedes by two wavelengths, which is four whole turns of phase and a small part of a bin."""
    scene = Scene(kind=kind, noise_variance=4.0)
    mover = Mover(position_m=(8, 0), velocity_m_s=(0.025, 0), snr_db=10)
    samples = np.zeros((400, scene.channels, scene.bins), np.complex128 if kind == "complex" else np.float64)
    add_echo(samples, mover, np.arange(400) / 400, scene)
    assert np.mean(np.abs(samples[..., 8]) ** 2) == pytest.approx(40, rel=0.005)

"""The judge agrees with its plain twin, and holds the false-alarm rate in noise of any colour."""

import numpy as np
import pytest
from dsp import reference
from kernels import jit
from scipy.signal import lfilter
from scipy.stats import binom
from signals import KINDS, RATE_HZ, noise, process, spread_echo, tone

from radar_pipeline.core.angles import wrap
from radar_pipeline.dsp.detection.thresholds import surprise

CELL_HZ = RATE_HZ / 128


def red(rng, shape, pole, kind="complex"):
    return lfilter([1], [1, -pole], noise(rng, (shape[0] + 300, *shape[1:]), kind), axis=0)[300:]


def test_surprise_is_the_tail_of_the_f_distribution(rng):
    compiled = jit(surprise)
    for values, noise_values, ratio in zip(*10 ** rng.uniform([0, 0, 0.1], [2, 3, 1.5], (300, 3)).T, strict=True):
        if 4.6 < (exact := reference.surprise(ratio, values, noise_values)) < 600:
            assert compiled(ratio, values, noise_values) == pytest.approx(exact, abs=np.log(1.5))


@pytest.mark.parametrize(
    ("channels", "snr_db", "background"), [(4, -3, "white"), (2, 1, "white"), (4, 4, "red"), (3, 10, "shared")]
)
def test_the_kernels_give_the_twins_verdict_on_echoes_near_the_threshold(rng, channels, snr_db, background):
    shape = (128, channels, 200)
    samples = noise(rng, shape) + spread_echo(rng, np.full(200, 30), 8, snr_db + rng.uniform(-6, 2, 200))[:, None]
    samples += {"white": 0, "red": red(rng, shape, 0.7 * np.exp(1.5j)), "shared": 2 * noise(rng, (128, 1, 200))}[
        background
    ]
    expected = np.array(
        [reference.is_echo(reference.Band(reference.Spectrum(x)), 1e-6) for x in np.moveaxis(samples, 2, 0)]
    )
    found = process(samples, gate__threshold=0, gate__detector="variance")
    assert 0.1 < expected.mean() < 0.9
    # The kernels also try tones, which the twin does not, and their thresholds differ by a few tenths.
    assert np.mean(np.isin(np.arange(200), found.bin) == expected) > 0.9


def test_the_kernels_measure_a_band_as_the_twin_does(rng):
    phases = rng.uniform(-3, 3, (4, 50))
    samples = noise(rng, (128, 4, 50)) + spread_echo(rng, rng.uniform(20, 40, 50), 4, 15)[:, None] * np.exp(1j * phases)
    found = process(samples)
    twins = [reference.measured_whole(reference.Band(reference.Spectrum(x))) for x in np.moveaxis(samples, 2, 0)]
    differences, centroids, spreads = (np.array(column)[found.bin] for column in zip(*twins, strict=True))
    assert found.echo.tolist() == ["spread"] * 50
    assert np.median(np.abs(wrap(found.phase_diff_rad - differences)[:, 1:] / found.phase_diff_std_rad[:, 1:])) < 0.01
    assert np.median(np.abs(found.frequency_hz / CELL_HZ - centroids)) < 0.01
    assert np.median(np.abs(found.spread_hz / CELL_HZ - spreads)) < 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pole", [0, 0.9, 0.99])
@pytest.mark.parametrize(("channels", "broadband"), [(2, False), (4, True), (24, False)])
def test_noise_of_any_colour_and_level_stays_under_the_set_rate(rng, kind, pole, channels, broadband):
    bins, rate = 2000 // channels, 0.01
    samples = red(rng, (8 * 128, channels, bins), pole, kind) * rng.uniform(0.3, 3, (channels, 1))
    found = process(samples, gate__threshold=0, gate__false_alarm_rate=rate, estimator__broadband=broadband)
    assert len(found) <= binom.isf(1e-5, 8 * bins, rate)


@pytest.mark.parametrize(
    "change", [{"estimator__max_drift_hz_per_s": 1}, {"estimator__max_tones": 2}, {"gate__remove_dc": False}], ids=str
)
def test_what_is_fitted_does_not_change_how_it_is_judged(rng, change):
    w = rng.uniform(0.8, 2.5, 200)
    samples = tone(384, w, rng.uniform(-3, 3, (4, 200)), 0) + red(rng, (384, 4, 200), 0.9)

    def right(found):
        return np.sum(np.abs(found.frequency_hz * 2 * np.pi / RATE_HZ - w[found.bin]) < 0.03)

    assert right(process(samples, **change)) >= 0.95 * right(process(samples)) > 550

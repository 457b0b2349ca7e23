"""The kernels decide as the specification does, and hold the false-alarm rate in noise of any colour."""

import numpy as np
import pytest
from dsp import decision, reference
from kernels import jit
from scipy.signal import lfilter
from scipy.stats import binom, gamma
from signals import KINDS, RATE_HZ, noise, process, spread_echo, tone

from radar_pipeline.core.angles import wrap
from radar_pipeline.dsp.detection.cfar import MEDIAN_WORTH, REACH
from radar_pipeline.dsp.detection.thresholds import surprise

CELL_HZ = RATE_HZ / 128


def red(rng, shape, pole, kind="complex"):
    return lfilter([1], [1, -pole], noise(rng, (shape[0] + 300, *shape[1:]), kind), axis=0)[300:]


def from_anywhere(rng, waveforms, channels, kind):
    wave = waveforms[:, None] * np.exp(1j * rng.uniform(0, 7, (channels, waveforms.shape[1])))
    return np.sqrt(2) * wave.real if kind == "real" else wave


def with_no_neighbours(samples):
    """Bin n becomes bin n * (REACH + 1), and those between are constant."""
    apart = np.zeros((*samples.shape[:2], samples.shape[2] * (REACH + 1)), samples.dtype)
    apart[:, :, :: REACH + 1] = samples
    return apart


def assert_decided_alike(is_reported, decide):
    """`decide(number, rate)` is the specification. A window is borderline if a threefold rate changes its answer.

    The side tests have thresholds too, which that rate does not move. So 2% of the other windows may differ.
    """
    strict, lax = (np.array([bool(decide(n, rate)) for n in range(len(is_reported))]) for rate in (1e-6 / 3, 3e-6))
    assert 0.15 < strict.mean() < 0.85
    assert np.mean(strict != lax) < 0.1
    assert np.mean((strict == lax) & (strict != is_reported)) <= 0.02


def test_surprise_is_the_tail_of_the_f_distribution(rng):
    compiled = jit(surprise)
    for values, noise_values, ratio in zip(*10 ** rng.uniform([0, 0, 0.1], [2, 3, 1.5], (300, 3)).T, strict=True):
        if 4.6 < (exact := reference.surprise(ratio, values, noise_values)) < 600:
            assert compiled(ratio, values, noise_values) == pytest.approx(exact, abs=np.log(1.5))


@pytest.mark.parametrize("channels", [1, 4])
def test_a_median_of_hann_cells_is_worth_as_many_values_as_the_cfar_takes(rng, channels):
    spectra = np.fft.fft(noise(rng, (20_000, channels, 64)) * np.sin(np.pi * np.arange(64) / 64) ** 2)
    medians = np.sort(np.mean(np.abs(spectra) ** 2, 1)[:, np.r_[0:16, 21:37]])[:, 16]
    factor = reference.upper(channels, channels * 32 * MEDIAN_WORTH, 1e-5) * channels / gamma.median(channels)
    assert 0.3e-5 < gamma.sf(channels * factor * medians / 24, channels).mean() < 2e-5  # 24 is the cells' mean power


@pytest.mark.parametrize(
    ("kind", "channels", "window"), [("real", 1, 128), ("complex", 1, 64), ("real", 2, 128), ("complex", 4, 128)]
)
def test_the_kernels_decide_as_the_specification_near_the_threshold(rng, kind, channels, window):
    count, snr_db = 240, rng.uniform(-12, 12, 240) - 5 * np.log10(channels * window / 128)
    tones = tone(window, rng.uniform(0.3, 2.8, count), np.zeros((1, count)), snr_db - 3)[:, 0]
    bodies = spread_echo(rng, rng.uniform(15, 50, count), rng.uniform(1, 8, count), snr_db + 4, window)
    shape, ramp = (window, channels, count), np.linspace(-9, 9, window)[:, None, None]
    backgrounds = [
        0,
        red(rng, shape, 0.8, kind),
        2 * noise(rng, (window, 1, count), kind),
        ramp * noise(rng, shape[1:], kind),
    ]
    samples = from_anywhere(rng, np.where(np.arange(count) % 2, tones, bodies), channels, kind) + noise(
        rng, shape, kind
    )
    samples += np.choose(rng.integers(4, size=count), backgrounds)
    found = process(with_no_neighbours(samples), gate__threshold=0, gate__window=window)
    is_reported = np.isin(np.arange(count) * (REACH + 1), found.bin)
    assert_decided_alike(is_reported, lambda n, rate: decision.echoes(samples[:, :, n], rate))


@pytest.mark.parametrize(("channels", "window"), [(1, 16), (4, 16), (2, 64)])
def test_they_decide_alike_among_other_bins(rng, channels, window):
    samples, lit = noise(rng, (window, channels, 600)), np.arange(0, 600, 5)
    waveforms = noise(rng, (window, len(lit))) * 10 ** rng.uniform(-0.3, 1.3 - 0.15 * channels, len(lit))
    samples[:, :, lit] += from_anywhere(rng, waveforms, channels, "complex")
    variances, found = samples.var(0, ddof=1).sum(0), process(samples, gate__threshold=0, gate__window=window)

    def decide(n, rate):
        apart = np.abs(np.arange(600) - lit[n])
        return decision.echoes(samples[:, :, lit[n]], rate, neighbours=variances[(apart > 2) & (apart <= REACH)])

    assert_decided_alike(np.isin(lit, found.bin), decide)


def test_they_decide_alike_after_quiet_windows(rng):
    """One channel, and an echo about 0 Hz, so that nothing but its arrival shows it."""
    samples = noise(rng, (13 * 128, 1, 120))
    samples[-128:, 0] += spread_echo(rng, np.full(120, 5), 8, rng.uniform(0, 15, 120))
    found, usual = process(with_no_neighbours(samples)), samples[:-128].reshape(12, 128, 120).var(1, ddof=1)
    is_reported = np.isin(np.arange(120) * (REACH + 1), found.bin)
    assert_decided_alike(is_reported, lambda n, rate: decision.echoes(samples[-128:, :, n], rate, usual=usual[:, n]))


def test_they_find_the_same_echoes_where_there_are_several(rng):
    shape = (128, 4, 60)
    samples = noise(rng, shape) + 3 * red(rng, shape, 0.7)
    for centre, width in ((-40, 3), (25, 0.2), (50, 2)):
        samples += from_anywhere(
            rng, spread_echo(rng, np.full(60, centre), width, rng.uniform(12, 25, 60)), 4, "complex"
        )
    found, alike = process(with_no_neighbours(samples), estimator__max_tones=2), 0
    for n in range(60):
        cells = found.frequency_hz[found.bin == n * (REACH + 1)] / CELL_HZ
        echoes = decision.echoes(samples[:, :, n], 1e-6, wanted=2)
        alike += len(cells) == 2 and all(np.abs(cells - echo[:, None]).min() < 1 for echo in echoes)
    assert alike >= 59


def test_the_kernels_measure_a_band_as_the_reference_does(rng):
    phases = rng.uniform(-3, 3, (4, 50))
    samples = noise(rng, (128, 4, 50)) + spread_echo(rng, rng.uniform(20, 40, 50), 7, 15)[:, None] * np.exp(1j * phases)
    found, spectra = process(samples), map(reference.Spectrum, np.moveaxis(samples, 2, 0))
    bands = [reference.Band(spectrum, spectrum.peaks()[0], is_line=False) for spectrum in spectra]
    centroids, spreads = np.transpose([band.centroid_and_spread() for band in bands])
    errors = wrap(found.phase_diff_rad - [band.phase_differences() for band in bands])
    assert found.echo.tolist() == ["spread"] * 50
    assert np.median(np.abs(errors[:, 1:] / found.phase_diff_std_rad[:, 1:])) < 0.01
    assert np.median(np.abs(found.frequency_hz / CELL_HZ - centroids)) < 0.01
    assert np.median(np.abs(found.spread_hz / CELL_HZ - spreads)) < 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pole", [0, 0.9, 0.99])
@pytest.mark.parametrize(("channels", "broadband"), [(1, False), (2, False), (4, True), (8, False)])
def test_noise_of_any_colour_and_level_stays_under_the_set_rate(rng, kind, pole, channels, broadband):
    bins, rate = 2000 // channels, 0.01
    samples = red(rng, (8 * 128, channels, bins), pole, kind) * rng.uniform(0.3, 3, (channels, 1))
    found = process(samples, gate__threshold=0, gate__false_alarm_rate=rate, estimator__broadband=broadband)
    assert len(found) <= binom.isf(1e-5, 8 * bins, rate)


@pytest.mark.parametrize(
    "change", [{"estimator__max_drift_hz_per_s": 1}, {"estimator__max_tones": 2}, {"gate__remove_dc": False}], ids=str
)
def test_what_is_fitted_does_not_change_what_is_found(rng, change):
    w = rng.uniform(0.8, 2.5, 200)
    samples = tone(384, w, rng.uniform(-3, 3, (4, 200)), 0) + red(rng, (384, 4, 200), 0.9)

    def right(found):
        return np.sum(np.abs(found.frequency_hz * 2 * np.pi / RATE_HZ - w[found.bin]) < 0.03)

    assert right(process(samples, **change)) >= 0.95 * right(process(samples)) > 550


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("channels", "pole"), [(1, 0.9), (1, 1), (4, 0.9), (4, 1), (24, 0.9)])
def test_red_noise_seldom_gives_a_row_at_the_default_rate(rng, kind, channels, pole):
    """docs/accuracy.md has the rates, which are about 1e-4."""
    bins = 1000 // channels
    assert len(process(red(rng, (10 * 128, channels, bins), pole, kind), gate__threshold=0)) <= binom.isf(
        1e-4, 10 * bins, 2e-4
    )

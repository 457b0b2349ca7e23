"""Echoes that are not tones: bodies, modulated sources, and what is left out on purpose."""

import numpy as np
import pytest
from signals import (
    KINDS,
    RATE_HZ,
    assert_identical,
    assert_unit_normal,
    nested,
    noise,
    phase_errors,
    process,
    rms,
    spread_echo,
    tone,
)

from radar_pipeline import Block, Measurements, Pipeline, SettingsError
from radar_pipeline.core.angles import wrap
from radar_pipeline.simulation import phase_difference_bound_rad

CELL_HZ = RATE_HZ / 128


def arriving(waveforms, phases, kind="complex"):
    """(time, bin) from the directions that phases (channel, bin) give."""
    wave = waveforms[:, None] * np.exp(1j * phases)
    return np.sqrt(2) * wave.real if kind == "real" else wave


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("width", "snr_db"), [(1, 20), (3, 3), (3, 20), (6, 10)])
def test_a_spread_echo_is_on_the_bound_with_true_error_bars(rng, kind, width, snr_db):
    centres, phases = rng.uniform(27, 37, 800), rng.uniform(-3, 3, (4, 800))
    found = process(arriving(spread_echo(rng, centres, width, snr_db), phases, kind) + noise(rng, (128, 4, 800), kind))
    assert len(found) >= 790
    errors, deviations = phase_errors(found, phases)
    assert rms(errors) < 1.15 * phase_difference_bound_rad(128, 10 ** (snr_db / 10), kind == "complex")
    assert_unit_normal(errors / deviations, slack=0.03)
    assert np.median(found.snr_db) == pytest.approx(snr_db, abs=1.5)
    assert np.median(found.coherence) > 0.97
    if width > 1:
        assert np.mean(found.echo == "spread") > 0.97
        assert np.median(found.spread_hz) == pytest.approx(width * CELL_HZ, rel=0.2)
        scores = (found.frequency_hz - centres[found.bin] * CELL_HZ) / found.frequency_std_hz
        assert 0.85 < np.mean(np.abs(scores) < 1.96) < 0.99


def test_a_body_that_is_no_point_widens_its_error_bars(rng):
    """Eight scatterers lie about a known centre. Noise alone would give a tenth of the error."""
    ramp, parts = np.arange(4)[:, None], rng.normal(0, 0.1, (8, 600))
    samples = sum(
        arriving(spread_echo(rng, np.full(600, 30), 3, 30), (0.5 + part) * ramp) for part in [*parts, *-parts]
    )
    found = process(samples + noise(rng, samples.shape))
    errors, deviations = phase_errors(found, np.repeat(0.5 * ramp, 600, 1))
    assert rms(errors) > 10 * phase_difference_bound_rad(128, 16_000, True)
    assert 0.88 < np.mean(np.abs(errors) < 1.96 * deviations) < 0.99
    assert 0.97 < np.median(found.coherence) < 0.997


def test_a_tone_and_a_spread_echo_share_a_bin(rng):
    phases = rng.uniform(-3, 3, (2, 4, 300))
    samples = arriving(spread_echo(rng, np.full(300, -30), 4, 25), phases[0]) + tone(128, 1.5, phases[1], 10)
    found = process(samples + noise(rng, samples.shape), estimator__max_tones=2)
    for number, echo in enumerate(("spread", "tone")):
        rows = found[(found.tone == number) & (found.echo == echo)]
        assert len(rows) >= 285
        assert_unit_normal(np.divide(*phase_errors(rows, phases[number])), slack=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_source_that_fills_the_band_is_reported_when_asked_for(rng, kind):
    phases = rng.uniform(-3, 3, (5, 400))
    samples = arriving(spread_echo(rng, np.full(400, 32), 1000 if kind == "complex" else 12, 5), phases, kind)
    samples = (samples + noise(rng, samples.shape, kind)) * rng.uniform(0.3, 3, (5, 1))
    found = process(samples, estimator__broadband=True)
    assert len(found) >= 398
    assert_unit_normal(np.divide(*phase_errors(found, phases)), slack=0.03)
    if kind == "complex":
        assert set(found.echo) == {"broadband"}
        assert len(process(samples)) == 0


def test_hum_is_left_out_and_leaves_no_ghost(rng):
    hum = sum(tone(4096, 2 * np.pi * hz / RATE_HZ, rng.uniform(-3, 3, (2, 20)), 40, "real") for hz in (50, 150))
    samples, left_out = hum + noise(rng, hum.shape, "real"), {"estimator__exclude_hz": [[30, 70], [130, 170]]}
    assert len(process(samples, gate__window=1024, **left_out)) == 0
    samples += tone(4096, 2 * np.pi * 400 / RATE_HZ, np.zeros((2, 20)), 0, "real")
    assert process(samples, gate__window=1024, **left_out).frequency_hz == pytest.approx([400] * 80, abs=1)


@pytest.mark.parametrize(
    ("intervals", "words"), [([[60, 40]], "low must be below high"), ([[-9e3, 9e3]], "no frequency")]
)
def test_intervals_that_make_no_sense_are_refused(rng, intervals, words):
    with pytest.raises(SettingsError, match=words):
        process(noise(rng, (128, 2)), estimator__exclude_hz=intervals)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("settings", [{}, {"estimator__max_tones": 2}, {"stream__conjugate": True}], ids=str)
def test_the_phase_of_a_tone_is_the_references_at_the_windows_centre(rng, kind, settings):
    w, phases = rng.uniform(0.4, 2.6, 500), rng.uniform(-3, 3, (3, 500))
    samples = tone(384, w, phases, 10, kind) + noise(rng, (384, 3, 500), kind)
    found = process(samples, estimator__reference_channel=1, **settings)
    truth = phases[1, found.bin] + w[found.bin] * (found.start_sample - 128)
    assert_unit_normal(
        wrap(found.phase_rad - truth * (-1 if "stream__conjugate" in settings else 1)) / found.phase_std_rad
    )


@pytest.mark.parametrize("length", [128, 75])
def test_the_phase_of_a_spread_echo_is_its_waveforms_at_the_centre(rng, length):
    t, centres = (np.arange(length) - (length - 1) / 2)[:, None] / length, rng.uniform(10, length - 10, 300)
    at_centre = rng.uniform(-3, 3, 300)
    swaying = 30 * np.exp(1j * (at_centre + 2 * np.pi * np.round(centres) * t + 3 * np.sin(4 * np.pi * t)))
    found = process(arriving(swaying, np.zeros((3, 300))) + noise(rng, (length, 3, 300)), gate__window=length)
    spread = found[found.echo == "spread"]
    assert len(spread) > 250
    assert np.median(np.abs(wrap(spread.phase_rad - at_centre[spread.bin]))) < 0.05


def test_a_bin_does_not_depend_on_its_neighbours_or_the_cuts(rng):
    phases, settings = rng.uniform(-3, 3, (3, 40)), {"estimator__max_tones": 2, "estimator__broadband": True}
    echoes = spread_echo(rng, rng.uniform(-60, 60, 40), 10 ** rng.uniform(-1, 2, 40), rng.uniform(-5, 30, 40), 768)
    samples = arriving(echoes, phases) + noise(rng, (768, 3, 40))
    whole, pipeline = process(samples, **settings), Pipeline(nested(**settings))
    assert set(whole.echo) == {"tone", "spread", "broadband"}
    assert_identical(
        Measurements.concatenate([pipeline.push(Block(part)) for part in np.split(samples, [1, 300])]), whole
    )
    for bin_ in np.unique(whole.bin)[::4]:
        alone = process(samples[:, :, bin_], **settings)
        np.testing.assert_array_equal(alone.phase_diff_rad, whole[whole.bin == bin_].phase_diff_rad)
        np.testing.assert_array_equal(alone.frequency_std_hz, whole[whole.bin == bin_].frequency_std_hz)


def test_a_faint_wide_echo_is_found_by_its_direction(rng):
    echo = spread_echo(rng, rng.uniform(25, 40, 500), 10, 0)[:, None] * np.exp(1j * rng.uniform(-3, 3, (4, 500)))
    assert len(process(echo + noise(rng, echo.shape))) >= 490


def test_two_close_tones_from_two_directions_are_not_blended(rng):
    phases, others = rng.uniform(-3, 3, (2, 4, 300))
    samples = tone(128, 1, phases, 20) + tone(128, 1 + 2.5 * 2 * np.pi / 128, others, 17) + noise(rng, (128, 4, 300))
    assert np.degrees(rms(phase_errors(process(samples), phases)[0])) < 2  # a blend is 18 degrees off

"""`gate.background_s` removes walls, and keeps an echo that barely moves."""

import numpy as np
import pytest
from signals import assert_identical, nested, noise, process, tone

from radar_pipeline import Block, Measurements, Pipeline, SettingsError

WINDOW = 64
SETTINGS = {
    "gate__window": WINDOW,
    "gate__background_s": 2,
    "stream__frame_samples": WINDOW,
    "track__frame_period_s": 0.05,
}


def room(rng, frames=120, wall_db=50):
    """Walls in all 24 bins, and a chest in bin 5."""
    samples = noise(rng, (frames * WINDOW, 4, 24)) + 10 ** (wall_db / 20) * noise(rng, (4, 24))
    chest = 10 * np.exp(5j * np.sin(2 * np.pi * 0.25 * 0.05 * np.arange(frames))).repeat(WINDOW)
    samples[:, :, 5] += chest[:, None] * np.exp(1j * np.arange(4))
    return samples


def test_walls_go_and_a_sitter_stays(rng):
    samples = room(rng)
    found = process(samples, **SETTINGS)
    assert set(found.bin) == {5}
    assert len(found) >= 115
    assert np.median(found.phase_diff_rad, 0) == pytest.approx(np.arange(4), abs=0.02)
    assert len(process(samples, **SETTINGS | {"gate__background_s": None})) == 0


@pytest.mark.parametrize(("period_s", "frames"), [(0.05, 40), (0.2, 10), (None, 250)])
def test_a_new_still_echo_fades_in_the_set_time_with_the_pauses_counted(rng, period_s, frames):
    samples = noise(rng, (8 * frames * WINDOW, 2))
    samples[6 * frames * WINDOW :] += 100
    found = process(samples, **SETTINGS | {"track__frame_period_s": period_s})
    assert found.amplitude[found.start_sample == (7 * frames - 1) * WINDOW] == pytest.approx(100 / np.e, rel=0.02)


def test_a_strong_mover_leaves_no_still_echo(rng):
    samples = noise(rng, (60 * WINDOW, 2, 1))
    samples[20 * WINDOW : 22 * WINDOW] += tone(2 * WINDOW, 0.83, np.zeros((2, 1)), 60)
    assert process(samples, **SETTINGS).start_sample.tolist() == [20 * WINDOW, 21 * WINDOW]


def test_the_phase_noise_of_a_wall_is_no_echo(rng):
    samples = noise(rng, (40 * WINDOW, 4, 24))
    samples[:, :, 7] += 1000 * np.exp(0.003j * rng.standard_normal((len(samples), 1)) + 1j * np.arange(4))
    assert len(process(samples, **SETTINGS)) == 0


@pytest.mark.parametrize("change", [{"first_sample": 50 * WINDOW}, {"carrier_hz": 61e9}], ids=str)
def test_it_starts_again_at_a_gap_or_a_retune(rng, change):
    pipeline = Pipeline(nested(**SETTINGS))
    pipeline.push(Block(room(rng, 40), carrier_hz=60e9))
    found = pipeline.push(Block(room(rng, 40), **change))
    assert set(found.bin) == {5}
    assert len(found) >= 35


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_it_does_not_depend_on_the_cuts_and_outlives_a_nan(rng, dtype):
    samples = room(rng, 60).astype(dtype)
    samples[[3, 700], 1, [5, 9]] = np.nan
    pipeline, whole = Pipeline(nested(**SETTINGS, runtime__threads=1)), process(samples, **SETTINGS, runtime__threads=2)
    pieces = [pipeline.push(piece) for piece in np.split(samples, [1, 64, 200, 1000, 1001])]
    assert_identical(Measurements.concatenate(pieces), whole)
    assert (set(whole.bin), pipeline.counters.windows_spoiled) == ({5}, 2)
    assert len(whole) >= 54


@pytest.mark.parametrize(("kind", "mode", "words"), [("real", "optimal", "complex"), ("complex", "paper", "optimal")])
def test_it_says_what_it_needs(rng, kind, mode, words):
    with pytest.raises(SettingsError, match=f"background_s needs.*{words}"):
        process(noise(rng, (128, 2), kind), gate__background_s=2, estimator__mode=mode)

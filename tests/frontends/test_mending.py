"""Unequal I and Q, and bursts from another radar."""

import numpy as np
import pytest
from object_scenes import LOOPS, passing, record
from public_recordings import ti_chirps
from signals import nested, noise, process, tone

from radar_pipeline import Measurements, Pipeline, SettingsError


def unbalanced(samples, decibels=0.5, degrees=3):
    """Each channel's Q has another gain and is off quadrature by another angle."""
    size = np.linspace(-1, 2, samples.shape[1])[:, None] + 0.5
    return samples.real + 1j * 10 ** (size * decibels / 20) * (samples * np.exp(1j * size * np.radians(degrees))).imag


def in_pieces(samples, settings, cuts):
    pipeline = Pipeline(settings)
    return Measurements.concatenate([pipeline.push(part) for part in np.split(samples, cuts)]), pipeline.counters


def assert_alike(one, other):
    assert one.bin.tolist() == other.bin.tolist()
    np.testing.assert_allclose(one.phase_diff_rad, other.phase_diff_rad, atol=1e-4)


@pytest.mark.parametrize("flat", [{}, {"stream__conjugate": True}, {"decimate__factor": 2}], ids=str)
def test_the_image_goes_and_the_echo_keeps_its_phases(rng, flat):
    samples = unbalanced(tone(4096, 0.7, rng.uniform(-3, 3, (3, 1)), 30) + noise(rng, (4096, 3, 1))) + (200 - 90j)
    plain, balanced = (process(samples, estimator__max_tones=2, stream__balance_iq=on, **flat) for on in (False, True))
    assert np.sum(plain.tone == 1) == np.sum(plain.tone == 0)
    assert np.sum(balanced.tone == 1) <= 1  # the first window comes before anything is known
    assert balanced.phase_diff_rad[balanced.tone == 0] == pytest.approx(plain.phase_diff_rad[plain.tone == 0], abs=3e-3)


def test_balancing_does_not_depend_on_the_cuts(rng):
    samples = unbalanced(tone(2048, 0.7, np.zeros((3, 2)), 30) + noise(rng, (2048, 3, 2)))
    samples[700, 1, 0] = np.nan
    settings = nested(stream__balance_iq=True)
    (whole, counters), (cut, _) = (in_pieces(samples, settings, cuts) for cuts in ((), [1, 2, 63, 64, 65, 700, 1999]))
    assert_alike(whole, cut)
    assert (len(whole), counters.values_not_finite) == (31, 1)


def test_a_signal_that_does_not_turn_is_left_alone(rng, caplog):
    samples = 30 * np.cos(0.5 * np.arange(8192))[:, None, None] * np.exp([[1j], [2j]]) + noise(rng, (8192, 2, 1))
    assert_alike(*(process(samples, stream__balance_iq=on) for on in (False, True)))
    assert "too unlike" in caplog.text


def test_an_images_positions_go():
    room = {"kind": "clutter", "position_m": [10, 0], "radius_m": 6, "snr_db": 45}
    take = record([passing("point", 8 + 2j, 1.5 + 0j, snr_db=12), room], 0.6)
    take = take._replace(frames=unbalanced(take.frames.reshape(-1, 1, 128), 1, 6).reshape(take.frames.shape))
    for is_on in (False, True):
        positions, tracks = take.solve(stream={"balance_iq": is_on})
        assert (np.sum(positions.radial_velocity_m_s < -1) > 5, tracks.track_id.max()) == (not is_on, 1)


@pytest.fixture(scope="module")
def room():
    clutter = {"kind": "clutter", "position_m": [10, 0], "radius_m": 6, "snr_db": 45}
    return record(
        [passing("point", 12 + 2j, 1.5 + 0j, snr_db=-12), passing("point", 7, -2 + 0j, snr_db=15), clutter], 0.5
    )


def jammed(rng, chirps, decibels):
    """Another sweep crosses the band in 12 samples of one chirp in 30. Returns the chirps, and how many were hit."""
    chirps, hit = chirps.copy(), rng.choice(np.arange(2, len(chirps)), len(chirps) // 30, replace=False)
    for number in hit:
        at = rng.integers(128 - 12)
        burst = 10 ** (decibels / 20) * np.exp(1j * (np.pi * (np.arange(12) - 6) ** 2 / 12 + rng.uniform(0, 7, (4, 1))))
        chirps[number, :, at : at + 12] += burst if np.iscomplexobj(chirps) else burst.real
    return chirps, len(hit)


@pytest.mark.parametrize("kind", ["complex", "real"])
@pytest.mark.parametrize("decibels", [45, 70])
def test_bursts_among_clutter_are_counted_and_cost_a_faint_echo_nothing(rng, room, kind, decibels):
    chirps = np.concatenate(room.frames) if kind == "complex" else np.concatenate(room.frames).real
    spoiled, count = jammed(rng, chirps, decibels)
    mending = room.settings | {"fmcw": room.settings["fmcw"] | {"blank_bursts": True}}
    (clean, untouched), (mended, counters) = (in_pieces(each, mending, ()) for each in (chirps, spoiled))

    def faint_db(found):
        return [found.snr_db[(found.start_sample == n * LOOPS) & (found.bin > 44)].max(initial=-99) for n in range(10)]

    assert (untouched.chirps_mended, counters.chirps_mended) == (0, count)
    assert faint_db(mended) == pytest.approx(faint_db(clean), abs=1)
    assert np.mean(faint_db(in_pieces(spoiled, room.settings, ())[0])) < np.mean(faint_db(clean)) - 10
    assert_alike(mended, in_pieces(spoiled, mending, range(7, len(chirps), 7))[0])


def test_real_chirps_with_no_other_radar_are_left_alone(public_data):
    chirps = ti_chirps(public_data)
    assert in_pieces(chirps, nested(fmcw__enabled=True, fmcw__blank_bursts=True), ())[1].chirps_mended == 0


@pytest.mark.parametrize(
    ("flat", "words"),
    [
        ({"stream__balance_iq": True}, "complex samples"),
        ({"fmcw__blank_bursts": True}, r"fmcw\.enabled"),
        ({"fmcw__blank_bursts": True, "fmcw__enabled": True}, "32 samples"),
    ],
)
def test_samples_that_cannot_be_mended_are_refused(flat, words):
    with pytest.raises(SettingsError, match=words):
        process(np.zeros((128, 2, 16)), **flat)

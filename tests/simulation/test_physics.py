"""The raw simulator against values worked out by hand. Nothing here runs the pipeline."""

import subprocess
import sys

import numpy as np
import pytest

from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import RawSimulator
from radar_pipeline.simulation.bodies import Body, centre_m

C = 299_792_458.0
WAVELENGTH_M = C / 24e9
STRONG_DB, STRONG = 100, 1e5  # the noise is 1e-5 of such an echo's amplitude
TWO_TRANSMITTERS = [[0, 0, 0], [0, 0.025, 0.01]]


def point(position_m, velocity_m_s=(0, 0), **keys):
    return {"position_m": position_m, "velocity_m_s": velocity_m_s, "snr_db": STRONG_DB} | keys


def samples(count, objects, radar=None, **scene):
    """Scaled so that a strong echo has the amplitude 1."""
    return RawSimulator(Scene(objects=objects, radar=radar, **scene)).take(count).samples / STRONG


def step_rad(values):
    return np.angle(np.vdot(values[:-1], values[1:]))


def body(**keys):
    return Body(Scene(objects=[keys]).objects[0], np.random.default_rng(0))


@pytest.mark.parametrize("slope", [10e12, -10e12])
def test_every_sample_of_a_chirp_follows_the_textbook_beat(slope):
    """The beat is exp(j 2 pi (f(t) tau - S tau^2 / 2)) for a rising chirp, and its conjugate for a falling one."""
    start, velocity, receivers = np.array([9, 4, 1]), np.array([30, -20, 5]), [[0, 0.01, 0], [0.02, -0.03, 0.04]]
    chirps = {"slope_hz_per_s": slope, "loops_per_frame": 3, "frame_period_s": 0.02}
    radar = {"transmitters_m": TWO_TRANSMITTERS, "receivers_m": receivers, "fmcw": chirps}
    found = samples(12, [point(start.tolist(), velocity.tolist())], radar)
    fast_s = np.arange(128) / 2.5e6
    frequency_hz = 24e9 + slope * (fast_s - fast_s.mean())
    for chirp, receiver in np.ndindex(12, 2):
        where = start + np.outer(chirp // 6 * 0.02 + chirp % 6 * 100e-6 + fast_s, velocity)
        tau = sum(np.linalg.norm(where - end, axis=1) for end in (TWO_TRANSMITTERS[chirp % 2], receivers[receiver])) / C
        expected = np.exp(2j * np.pi * np.sign(slope) * (frequency_hz * tau - slope * tau**2 / 2))
        np.testing.assert_allclose(found[chirp, receiver], expected, atol=1e-4)


@pytest.mark.parametrize(("slope", "sign"), [(10e12, 1), (-10e12, -1)])
def test_a_chirps_beat_doppler_and_phase_difference(slope, sign):
    """At 15 m and 30 degrees, receding at 2 m/s: a beat of 1,000,696 Hz at mid-chirp, and a shift of 320.2 Hz."""
    target = point([15 * 0.75**0.5, 7.5], [2 * 0.75**0.5, 1])
    found = samples(8, [target], {"fmcw": {"slope_hz_per_s": slope}})
    assert step_rad(found[0, 0]) / (2 * np.pi) * 2.5e6 == pytest.approx(1_000_696 + sign * 320.2, abs=2)
    assert step_rad(found[:, 0, 63:65].prod(1)) / (4 * np.pi) * 1e4 == pytest.approx(sign * 320.2, abs=0.1)
    assert np.angle(np.vdot(found[0, 0], found[0, 1])) == pytest.approx(-sign * np.pi / 2, abs=1e-3)


@pytest.mark.parametrize(("kind", "edge_m"), [("complex", 37.47), ("real", 18.74)])
def test_a_beat_beyond_the_band_is_filtered_out(kind, edge_m):
    inside, outside = (samples(1, [point([range_m, 0])], kind=kind) for range_m in (edge_m - 0.1, edge_m + 0.1))
    assert np.abs(inside).max() > 0.99
    assert np.abs(outside).max() < 1e-4


@pytest.mark.parametrize("if_hz", [0, 1000, -2500])
def test_cw_has_a_positive_shift_on_approach_and_the_nearer_element_leads(if_hz):
    target = point([100 * 0.75**0.5, 50], [-2 * 0.75**0.5, -1])
    found = samples(100, [target], {"waveform": "cw", "cw": {"if_hz": if_hz}})[:, :, 0]
    assert step_rad(found[:, 0]) / (2 * np.pi) * 8000 == pytest.approx(if_hz + 320.22, abs=0.01)
    assert np.angle(np.vdot(found[:, 0], found[:, 1])) == pytest.approx(np.pi / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "width_s", "envelope"),
    [("gaussian", 1e-6, [0.25, 0.5**0.5, 1, 0.5**0.5, 0.25]), ("rectangular", 1.5e-6, [0, 1, 1, 1, 0])],
)
@pytest.mark.parametrize("periods", [0, 1])
def test_a_pulse_returns_after_its_delay_and_the_round_trip(shape, width_s, envelope, periods):
    """The round trip is 20 samples, or a period more, and the pulse leaves at sample 6."""
    range_m = (20 + 128 * periods) * C / 4e6
    radar = {"waveform": "pulsed", "pulsed": {"shape": shape, "width_s": width_s, "delay_s": 3e-6}}
    pulses = samples(4 * 128, [point([range_m, 0], [2, 0])], radar)[:, 0, 0].reshape(4, 128)
    np.testing.assert_allclose(np.abs(pulses[:, 24:29]), [envelope] * 4, atol=1e-4)
    assert np.abs(pulses[:, 35:]).max() < 1e-4
    assert step_rad(pulses[:, 26]) / (2 * np.pi) / 64e-6 == pytest.approx(-320.22, abs=0.1)


def test_power_falls_with_the_fourth_power_of_range_only_if_asked():
    def amplitude(range_m, radar):
        return abs(samples(1, [point([range_m, 0])], radar)[0, 0, 0])

    assert [amplitude(r, {"reference_range_m": 10}) for r in (5, 10, 20)] == pytest.approx([4, 1, 0.25], abs=1e-4)
    assert [amplitude(r, None) for r in (5, 20)] == pytest.approx([1, 1], abs=1e-4)
    assert amplitude(0, {"reference_range_m": 10}) == pytest.approx(1e6)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_levels_are_as_stated(kind):
    def power(objects):
        return np.mean(np.abs(STRONG * samples(128, objects, kind=kind, noise_variance=4)) ** 2)

    tolerance = 5 * np.sqrt(2 / (128 * 4 * 128))
    assert power([]) == pytest.approx(4, rel=tolerance)
    assert power([point([10, 0], [3, 0], snr_db=10)]) == pytest.approx(44, rel=tolerance)


def test_receiver_faults_and_layouts_rearrange_the_same_echoes():
    def chirps(count, layout="interleaved", kind="complex", **radar):
        radar |= {"transmitters_m": TWO_TRANSMITTERS, "fmcw": {"layout": layout}}
        return samples(count, [point([9, 4], [3, 1]), point([5, -2])], radar, kind=kind)

    plain, signs = chirps(6), np.outer([1, -1] * 3, [1, 1, -1, 1])[:, :, None]
    stream = chirps(6 * 250, "continuous")[:, :, 0].reshape(6, 250, 4).swapaxes(1, 2)
    for found, expected in [
        (chirps(6, swap_iq=True), plain.imag + 1j * plain.real),
        (chirps(6, kind="real"), np.sqrt(2) * plain.real),
        (chirps(6, inverted_transmitters=[1], inverted_receivers=[2]), signs * plain),
        (chirps(3, "stacked"), plain.reshape(3, 8, 128)),
        (stream[:, :, :128], plain),
        (stream[:, :, 128:], 0),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_receivers_own_phase_turns_all_that_it_hears():
    objects = [point([9, 2], [1, 0]), point([5, -1])]
    plain, turned = (samples(8, objects, {"receiver_phases_deg": each}) for each in ([], [0, 90, 180, -90]))
    np.testing.assert_allclose(turned, plain * np.array([1, 1j, -1, -1j])[:, None], atol=1e-3 * np.abs(plain).max())
    with pytest.raises(ValueError, match="each of 4 receivers"):
        samples(8, objects, {"receiver_phases_deg": [0, 1]})


def test_breathing_moves_the_phase_by_four_pi_a_wavelength():
    found = samples(400, [point([3, 4], vibration_m=0.004)], {"waveform": "cw", "cw": {"adc_rate_hz": 100}})[:, 0, 0]
    expected_rad = -4 * np.pi / WAVELENGTH_M * 0.004 * np.sin(2 * np.pi * 0.25 * np.arange(400) / 100)
    np.testing.assert_allclose(np.unwrap(np.angle(found / found[0])), expected_rad, atol=1e-4)


def test_a_car_turns_with_its_course():
    """A quarter circle of radius 20 / pi, and then a second straight on."""
    car = body(kind="car", position_m=[20, 0], velocity_m_s=[10, 0], turn_deg_per_s=90, turn_stop_s=1)
    before, after = car.positions_m(np.array([0.0, 2.0])).swapaxes(0, 1)
    np.testing.assert_allclose(np.ptp(before, axis=0), [4.5, 1.8, 0])
    np.testing.assert_allclose(np.ptp(after, axis=0), [1.8, 4.5, 0])
    np.testing.assert_allclose(after.mean(0), [20 + 20 / np.pi, 20 / np.pi + 10, 0])
    assert np.sum(car.amplitudes**2) == pytest.approx(1)


def test_a_walkers_feet_go_from_rest_to_twice_the_torsos_speed():
    person, time_s = body(kind="person", position_m=[5, 0], velocity_m_s=[0, 1.44]), np.arange(0, 2, 1e-3)
    positions_m = person.positions_m(time_s)
    torso, *_, left_foot, right_foot = np.diff(positions_m[:, :, 1]) / 1e-3
    np.testing.assert_allclose(positions_m[0], centre_m(person.thing, time_s))
    np.testing.assert_allclose(torso, 1.44)
    np.testing.assert_allclose(left_foot + right_foot, 2.88)
    assert (left_foot.min(), left_foot.max()) == pytest.approx((0, 2.88), abs=1e-3)
    np.testing.assert_allclose(left_foot[:900], left_foot[1083:1983], atol=0.005)  # a stride of 1.56 m takes 1.083 s
    assert np.sum(person.amplitudes**2) == pytest.approx(1)


def test_clutter_fills_its_disc_and_stands_still():
    clutter = {"kind": "clutter", "position_m": [10, 2], "radius_m": 3, "scatterers": 1000, "snr_db": STRONG_DB}
    radii_m = np.linalg.norm(body(**clutter).positions_m(np.zeros(1))[:, 0] - [10, 2, 0], axis=1)
    assert radii_m.max() <= 3
    assert np.mean(radii_m < 1.5) == pytest.approx(0.25, abs=5 * np.sqrt(0.25 * 0.75 / 1000))
    chirps = samples(200, [clutter])
    assert np.abs(chirps).max() > 0.5
    assert np.abs(chirps - chirps[0]).max() < 1e-4


@pytest.mark.parametrize(
    ("radar", "duration_s", "size"),
    [
        ({"transmitters_m": TWO_TRANSMITTERS, "fmcw": {"loops_per_frame": 50, "frame_period_s": 0.02}}, 0.06, 7),
        ({"fmcw": {"layout": "continuous"}}, 0.02, 777),
        ({"waveform": "pulsed"}, 0.02, 777),
        ({"waveform": "cw", "cw": {"if_hz": 1000}}, 5, 777),
    ],
)
def test_only_the_seed_changes_the_samples(radar, duration_s, size):
    objects = [{"kind": "person", "position_m": [9, 1], "velocity_m_s": [1, 0]}, {"kind": "car", "position_m": [20, 0]}]
    scene = Scene(radar=radar, objects=objects, duration_s=duration_s)
    whole = RawSimulator(scene).take(scene.length).samples
    np.testing.assert_array_equal(np.concatenate([b.samples for b in RawSimulator(scene).blocks(size)]), whole)
    assert not np.array_equal(RawSimulator(scene.model_copy(update={"seed": 1})).take(size).samples, whole[:size])


def test_timestamps_count_the_pauses():
    scene = Scene(radar={"fmcw": {"loops_per_frame": 10, "frame_period_s": 0.05}}, objects=[], duration_s=0.1)
    stamps = [(block.first_sample, block.time_ns) for block in RawSimulator(scene).blocks(6)]
    assert stamps == [(0, 0), (6, 600_000), (10, 50_000_000), (16, 50_600_000)]


def test_the_driver_does_not_load_numba():
    program = "import sys, radar_drivers.simulator, radar_pipeline.simulation.truth; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0

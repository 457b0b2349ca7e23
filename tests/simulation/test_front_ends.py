"""Every front end with each of its options, from a true position and velocity to those that the solver reports."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from radar_pipeline import Pipeline, Solver, calibrate
from radar_pipeline.core.rows import Rows
from radar_pipeline.settings import as_settings
from radar_pipeline.simulation import RawSimulator
from radar_pipeline.simulation.processing import processing_for

C = 299_792_458.0
HALF_WAVE_M = C / 24e9 / 2
CHIRP_BIN_M, PULSE_BIN_M = C * 2.5e6 / (2 * 10e12 * 128), C / (2 * 2e6)
CENTROID_BINS = 0.15  # the solver's stated deviation, which bounds the bias of a centroid of power
SIGMAS = 5

ALONG_Y = [[0, k * HALF_WAVE_M, 0] for k in range(4)]
TWO_TX = {"transmitters_m": [[0, 0, 0], [0, 4 * HALF_WAVE_M, 0]]}
THREE_TX = {"transmitters_m": [[0, 0, 0], [0, 4 * HALF_WAVE_M, 0], [0, 2 * HALF_WAVE_M, HALF_WAVE_M]]}
SQUARE = {"receivers_m": [[0, y * HALF_WAVE_M, z * HALF_WAVE_M] for y in (0, 1) for z in (0, 1)]}
FALLING = {"slope_hz_per_s": -10e12}
FRAMES = {"loops_per_frame": 64, "frame_period_s": 0.03}
CW, PULSED = {"waveform": "cw"}, {"waveform": "pulsed"}


class Target(NamedTuple):
    position_m: tuple
    velocity_m_s: tuple
    snr_db: float = -5

    def at(self, time_ns):
        return np.array(self.position_m) + np.outer(np.asarray(time_ns) / 1e9, self.velocity_m_s)


NEAR = Target((11.3, 4.1, 0), (4, 1, 0))  # at 20 degrees, receding
HIGH = Target((11.3, -4.1, 3), (-4, 1, 0.5))
FAR = Target((1400, -700, 0), (-9, 2, 0), 10)  # approaching


def simulated(radar, targets=(NEAR,), given=None, kind="complex", duration_s=0.052):
    """Return the blocks, and the settings that `simulate` would write for them, with those `given` by hand."""
    objects = [target._asdict() for target in targets]
    scene = {"radar": radar, "objects": objects, "kind": kind, "duration_s": duration_s}
    settings = as_settings({"simulation": scene})
    tree = processing_for(settings)
    tree |= {name: tree.get(name, {}) | section for name, section in (given or {}).items()}
    return list(RawSimulator(settings.simulation).blocks()), tree


def solved(blocks, settings, tracking=False):
    pipeline, solver = Pipeline(settings), Solver(settings, tracking=tracking)
    solutions = [solver.push(pipeline.push(block), pipeline.stream) for block in blocks]
    return tuple(Rows.concatenate(list(parts)) for parts in zip(*solutions, strict=True))


def assert_near(found, truth, std, allowance, most):
    """Within SIGMAS stated deviations and an allowance. The two must add up to less than `most`."""
    tolerance = SIGMAS * std + allowance
    assert np.all(tolerance < most), tolerance
    assert np.all(np.abs(found - truth) <= tolerance), (found, truth, tolerance)


def assert_sees(positions, target, range_error_m=CENTROID_BINS * CHIRP_BIN_M, has_velocity=True):
    """The strongest position of each window is the target.

    The truth is seen from the origin, and the array's centre is up to 2 cm from there: that is the allowance.
    `range_error_m` is None where there is no range.
    """
    windows = np.unique(positions.start_sample)
    assert len(windows) >= 2
    rows = positions[
        np.array([np.argmax(np.where(positions.start_sample == w, positions.snr_db, -99)) for w in windows])
    ]
    truth_m = target.at(rows.time_ns)
    range_m = np.linalg.norm(truth_m, axis=1)
    parallax_rad = 0.02 / range_m
    assert not rows.misfit.any()
    assert not rows.ambiguous.any()
    azimuth_deg = np.degrees(np.arctan2(truth_m[:, 1], truth_m[:, 0]))
    assert_near(rows.azimuth_deg, azimuth_deg, rows.azimuth_std_deg, np.degrees(parallax_rad), 2.5)
    if target.position_m[2]:
        elevation_deg = np.degrees(np.arcsin(truth_m[:, 2] / range_m))
        assert_near(rows.elevation_deg, elevation_deg, rows.elevation_std_deg, np.degrees(parallax_rad), 2.5)
    if has_velocity:
        radial_m_s, speed_m_s = truth_m @ target.velocity_m_s / range_m, np.linalg.norm(target.velocity_m_s)
        std = rows.radial_velocity_std_m_s
        assert_near(rows.radial_velocity_m_s, radial_m_s, std, parallax_rad * speed_m_s, 0.02 * speed_m_s)
    else:
        assert np.isnan(rows.radial_velocity_m_s).all()
    if range_error_m:
        assert np.abs(rows.range_m - range_m).max() < range_error_m
        across_m = range_m * np.radians(2.5)
        assert np.all(np.linalg.norm(rows.position_m - truth_m, axis=1) < range_error_m + across_m)


# FMCW

CHIRPS = {
    "plain": ({}, {}),
    "blackman": ({}, {"fmcw": {"window": "blackman"}}),
    "bins": ({}, {"fmcw": {"bins": [30, 60]}}),
    "range.step_m": ({}, {"range": {"step_m": CHIRP_BIN_M}}),
    "frames": ({"fmcw": FRAMES}, {}),
    "interleaved": (TWO_TX, {}),
    "stacked": (TWO_TX | {"fmcw": {"layout": "stacked"}}, {}),
    "inverted transmitter": (TWO_TX | {"inverted_transmitters": [1]}, {}),
    "inverted first transmitter": (TWO_TX | {"inverted_transmitters": [0], "fmcw": {"layout": "stacked"}}, {}),
    "inverted receivers": ({"inverted_receivers": [0, 3]}, {}),
    "both inverted": (TWO_TX | {"inverted_transmitters": [1], "inverted_receivers": [1, 2]}, {}),
    "both inverted, stacked": (
        TWO_TX | {"inverted_transmitters": [1], "inverted_receivers": [1], "fmcw": {"layout": "stacked"}},
        {},
    ),
    "reference in the second slot": (TWO_TX | {"inverted_receivers": [1]}, {"estimator": {"reference_channel": 5}}),
    "continuous": ({"fmcw": {"layout": "continuous"}}, {}),
    "continuous turns in frames": (TWO_TX | {"fmcw": {"layout": "continuous"} | FRAMES}, {}),
    "interference": (TWO_TX | {"inverted_receivers": [2]}, {"interference": {"enabled": True, "guard_bins": 3}}),
}


@pytest.mark.parametrize(("kind", "slope"), [("complex", 10e12), ("real", -10e12)])
@pytest.mark.parametrize("name", CHIRPS)
def test_chirps(name, kind, slope):
    radar, given = CHIRPS[name]
    radar = radar | {"fmcw": radar.get("fmcw", {}) | {"slope_hz_per_s": slope}}
    positions, _ = solved(*simulated(radar, given=given, kind=kind))
    assert_sees(positions, NEAR)


@pytest.mark.parametrize(("kind", "chirps"), [("complex", FALLING), ("real", {})])
def test_chirps_of_the_other_slope(kind, chirps):
    assert_sees(solved(*simulated(TWO_TX | {"fmcw": chirps}, kind=kind))[0], NEAR)


def test_chirps_without_a_window():
    """The sidelobes are weaker positions of their own, and the main lobe may be one bin."""
    positions, _ = solved(*simulated({}, given={"fmcw": {"window": "none"}}))
    assert_sees(positions, NEAR, CHIRP_BIN_M / 2)


@pytest.mark.parametrize("interference", [False, True])
@pytest.mark.parametrize("chirps", [{}, FALLING])
@pytest.mark.parametrize("kind", ["complex", "real"])
def test_conjugated_chirps(kind, chirps, interference):
    """It undoes swapped I and Q, and does real samples no harm."""
    given = {"stream": {"conjugate": True}, "interference": {"enabled": interference, "guard_bins": 3}}
    radar = TWO_TX | {"swap_iq": kind == "complex", "fmcw": chirps}
    positions, _ = solved(*simulated(radar, given=given, kind=kind))
    assert_sees(positions, NEAR)


@pytest.mark.parametrize(
    ("layout", "channels", "elements"),
    [("interleaved", [3, 1, 0], [3, 1, 0, 7, 5, 4]), ("stacked", [6, 1, 0, 5, 3], [6, 1, 0, 5, 3])],
)
def test_chosen_channels_of_chirps(layout, channels, elements):
    given = {"stream": {"channels": channels}, "array": {"positions_m": [[0, k * HALF_WAVE_M, 0] for k in elements]}}
    radar = TWO_TX | {"inverted_receivers": [1], "inverted_transmitters": [1], "fmcw": {"layout": layout}}
    assert_sees(solved(*simulated(radar, given=given))[0], NEAR)


def test_a_continuous_stream_that_starts_within_a_chirp():
    blocks, settings = simulated({"fmcw": {"layout": "continuous"}}, given={"pulsed": {"first_sample": 250 - 70}})
    assert_sees(solved(without_first(blocks, 70), settings)[0], NEAR)


def without_first(blocks, count):
    samples = np.concatenate([block.samples for block in blocks])[count:]
    return [replace(blocks[0], samples=samples, time_ns=round(1e9 * count / blocks[0].sample_rate_hz))]


@pytest.mark.parametrize("kind", ["complex", "real"])
@pytest.mark.parametrize("sign", [1, -1])
def test_doppler_within_a_slow_chirp_is_not_taken_for_range(sign, kind):
    """The Doppler shift, 3.5 kHz, moves the beat by 0.45 bins of 7.5 m."""
    chirps = {"slope_hz_per_s": sign * 0.15625e12, "adc_rate_hz": 1e6, "chirp_period_s": 128e-6}
    target = Target((200, 100, 0), (20, 9, 0))
    assert_sees(solved(*simulated({"fmcw": chirps}, [target], kind=kind))[0], target, CENTROID_BINS * 7.5)


@pytest.mark.parametrize("kind", ["complex", "real"])
@pytest.mark.parametrize("chirps", [{}, FALLING])
def test_named_reflectors_with_one_doppler_are_told_apart(chirps, kind):
    targets = []
    for place, azimuth_rad in ((40.3, 0.4), (42.2, -0.3)):
        unit = np.array([np.cos(azimuth_rad), np.sin(azimuth_rad), 0])
        targets.append(Target(tuple(unit * (place * CHIRP_BIN_M - 0.01)), tuple(unit * 0.5), 10))
    given = {"fmcw": {"reflector_bins": [40.3, 42.2]}, "solver": {"phase_error_deg": 1}}
    positions, _ = solved(*simulated({"fmcw": chirps}, targets, given, kind, duration_s=0.04))
    assert_sees(positions[positions.bin == 40], targets[0])
    assert_sees(positions[positions.bin == 42], targets[1])


@pytest.mark.parametrize("kind", ["complex", "real"])
@pytest.mark.parametrize(
    "chirps", [{"loops_per_frame": 1}, FALLING | {"loops_per_frame": 4, "layout": "stacked"}, {"layout": "continuous"}]
)
def test_slow_time_across_frames(chirps, kind):
    """The second transmitter's turn comes 5 ms later, when the echo has turned by 0.2 rad."""
    timing = {"loops_per_frame": 2, "frame_period_s": 0.05, "chirp_period_s": 5e-3, "adc_rate_hz": 4e4}
    slope = np.sign(chirps.get("slope_hz_per_s", 1)) * 0.16e12
    radar = TWO_TX | {"fmcw": timing | chirps | {"slope_hz_per_s": slope}}
    target = Target((11.3, 4.1, 0), (0.04, 0.01, 0), 5)
    blocks, settings = simulated(radar, [target], {"gate": {"window": 16}}, kind, duration_s=1.6)
    assert settings["fmcw"]["slow_time"] == "frames"
    assert_sees(solved(blocks, settings)[0], target)


@pytest.mark.parametrize("chirps", [FRAMES, FRAMES | FALLING])
@pytest.mark.parametrize("has_timestamps", [True, False])
def test_a_track_across_frames_has_the_true_velocity(chirps, has_timestamps):
    blocks, settings = simulated(TWO_TX | {"fmcw": chirps}, duration_s=0.6)
    _, tracks = solved(
        blocks if has_timestamps else [replace(block, time_ns=None) for block in blocks], settings, tracking=True
    )
    assert set(tracks.track_id) == {1}
    std = np.sqrt(np.diag(tracks.covariance[-1]))
    last_ns = (19 * 0.03 + 31.5 * 200e-6) * 1e9
    assert_near(tracks.position_m[-1], NEAR.at([last_ns])[0], std[:3], 0.02, 0.5)
    assert_near(tracks.velocity_m_s[-1], NEAR.velocity_m_s, std[3:], 0, 2)


# Pulses


@pytest.mark.parametrize(
    ("pulses", "given"),
    [
        ({}, {}),
        ({}, {"pulsed": {"bins": [10, 40]}}),
        ({"delay_s": 20.3e-6}, {}),  # met by pulsed.first_sample and range.first_m
        ({"delay_s": 20.3e-6}, {"pulsed": {"bins": [10, 40]}}),
        ({"delay_s": 20.3e-6}, {"pulsed": {"first_sample": 0}, "range": {"first_m": -20.3e-6 * C / 2}}),
        ({}, {"estimator": {"reference_channel": 2}}),
        ({}, {"interference": {"enabled": True, "guard_bins": 3}}),
    ],
)
@pytest.mark.parametrize("swap_iq", [False, True])
def test_pulses(pulses, given, swap_iq):
    radar = PULSED | {"pulsed": pulses, "swap_iq": swap_iq}
    assert_sees(solved(*simulated(radar, [FAR], given, duration_s=0.02))[0], FAR, CENTROID_BINS * PULSE_BIN_M)


def test_rectangular_pulses():
    radar = PULSED | {"pulsed": {"shape": "rectangular", "width_s": 0.5e-6}}
    assert_sees(solved(*simulated(radar, [FAR], duration_s=0.02))[0], FAR, PULSE_BIN_M / 2)


# CW


@pytest.mark.parametrize("swap_iq", [False, True])
def test_cw_on_chosen_channels(swap_iq):
    given = {"stream": {"channels": [3, 0, 1]}, "array": {"positions_m": [ALONG_Y[k] for k in (3, 0, 1)]}}
    assert_sees(solved(*simulated(CW | {"swap_iq": swap_iq}, [FAR], given))[0], FAR, range_error_m=None)


@pytest.mark.parametrize(
    ("kind", "swap_iq", "if_hz", "given"),
    [
        ("complex", False, 0, {"decimate": {"factor": 8}}),
        ("complex", False, 9000, {"decimate": {"factor": 1}, "gate": {"window": 1024}}),
        ("complex", False, 9000, {}),
        ("complex", False, -9000, {"decimate": {"factor": 8}}),
        ("complex", True, 9000, {}),
        ("complex", True, 0, {"decimate": {"factor": 8}}),
        ("real", False, 9000, {}),
        ("real", False, -9000, {"decimate": {"factor": 8}}),
    ],
)
def test_decimated_cw(kind, swap_iq, if_hz, given):
    radar = CW | {"cw": {"adc_rate_hz": 64e3, "if_hz": if_hz}, "swap_iq": swap_iq}
    assert_sees(solved(*simulated(radar, [FAR], given, kind))[0], FAR, range_error_m=None)


def test_conjugate_undoes_an_oscillator_above_the_carrier_of_real_samples():
    given = {"stream": {"conjugate": True}, "decimate": {"shift_hz": 9000, "factor": 8}}
    radar = CW | {"cw": {"adc_rate_hz": 64e3, "if_hz": -9000}}
    assert_sees(solved(*simulated(radar, [FAR], given, "real"))[0], FAR, range_error_m=None)


# Real samples without a sign


@pytest.mark.parametrize(
    ("radar", "given"),
    [(CW, {}), (CW | {"cw": {"adc_rate_hz": 64e3}}, {"decimate": {"factor": 8}}), (PULSED, {})],
    ids=["cw", "decimated", "pulsed"],
)
@pytest.mark.parametrize(
    ("sign", "conjugate", "real_doppler"), [(1, False, "positive"), (-1, False, "negative"), (-1, True, "positive")]
)
def test_real_samples_with_the_sign_of_the_doppler_given(radar, given, sign, conjugate, real_doppler):
    """The user gives the sign, or `stream.conjugate` turns that of a receding target."""
    target = FAR._replace(velocity_m_s=(-9 * sign, 2 * sign, 0), snr_db=15)
    given = given | {"solver": {"real_doppler": real_doppler}, "stream": {"conjugate": conjugate}}
    positions, _ = solved(*simulated(radar, [target], given, "real", 0.02 if radar is PULSED else 0.08))
    assert_sees(positions, target, CENTROID_BINS * PULSE_BIN_M if radar is PULSED else None, has_velocity=False)


def test_real_samples_of_unknown_sign_offer_both_bearings():
    positions, _ = solved(*simulated(CW, [FAR], kind="real"))
    assert len(positions) == 3
    for row in positions.rows():
        both_deg = sorted([row["azimuth_deg"], *row["other_azimuths_deg"]])
        assert both_deg == pytest.approx([-26.57, 26.57], abs=SIGMAS * row["azimuth_std_deg"])


# Elevation, interference and calibration


@pytest.mark.parametrize("interference", [False, True])
@pytest.mark.parametrize(
    "radar",
    [THREE_TX, THREE_TX | {"fmcw": FALLING | {"layout": "stacked"}}, SQUARE],
    ids=["turns", "falling", "square"],
)
def test_elevation_of_chirps(radar, interference):
    given = {"interference": {"enabled": interference, "guard_bins": 3}}
    assert_sees(solved(*simulated(radar, [HIGH], given, duration_s=0.08))[0], HIGH)


@pytest.mark.parametrize("radar", [CW, PULSED], ids=["cw", "pulsed"])
def test_elevation_of_a_carrier(radar):
    target = Target((1400, -700, 400), (-9, 2, 1), 15)
    positions, _ = solved(*simulated(radar | SQUARE, [target], duration_s=0.04))
    assert_sees(positions, target, CENTROID_BINS * PULSE_BIN_M if radar is PULSED else None)


@pytest.mark.parametrize("chirps", [{}, FALLING])
def test_a_target_beside_a_jammer(chirps, rng):
    given = {"interference": {"enabled": True, "guard_bins": 3}}
    (block,), settings = simulated({"fmcw": chirps}, given=given, duration_s=0.04)
    noise = 10 * rng.standard_normal((len(block), 1, 128, 2)).view(complex)[..., 0]
    jammed = block.samples + noise * np.exp(1.5j * np.sign(chirps.get("slope_hz_per_s", 1)) * np.arange(4))[:, None]
    assert_sees(solved([replace(block, samples=jammed.astype(np.complex64))], settings)[0], NEAR)


@pytest.mark.parametrize(
    ("radar", "kind", "given"),
    [
        (TWO_TX | {"inverted_receivers": [1]}, "complex", {}),
        (TWO_TX | {"fmcw": FALLING}, "complex", {}),
        (TWO_TX | {"swap_iq": True}, "complex", {}),
        (TWO_TX, "complex", {"interference": {"enabled": True, "guard_bins": 3}}),
        (TWO_TX, "real", {}),
        (TWO_TX, "real", {"stream": {"conjugate": True}}),
        (TWO_TX, "real", {"stream": {"conjugate": True}, "interference": {"enabled": True, "guard_bins": 3}}),
        (CW, "complex", {}),
        (CW | {"swap_iq": True}, "complex", {}),
        (CW, "real", {"solver": {"real_doppler": "positive"}}),
        (CW, "real", {"solver": {"real_doppler": "negative"}}),
    ],
)
def test_a_calibration_off_boresight_corrects_another_direction(radar, kind, given, tmp_path):
    is_cw = radar.get("waveform") == "cw"
    sign = -1 if given.get("solver") == {"real_doppler": "negative"} else 1
    unit = np.array([np.cos(np.radians(-25)), np.sin(np.radians(-25)), 0])
    source = Target(tuple(unit * 15), tuple(unit * -1.5 * sign), 20 if is_cw else 5)
    target = Target((11.3, 4.1, 0), (-4 * sign, -1 * sign, 0), 20 if is_cw else -5)
    blocks, settings = simulated(radar, [source], given, kind, duration_s=0.08)
    calibrate(through_cables(blocks), settings, azimuth_deg=-25).save(tmp_path / "calibration.yaml")
    blocks = through_cables(simulated(radar, [target], given, kind)[0])
    uncalibrated, _ = solved(blocks, settings)
    assert np.mean(uncalibrated.misfit | uncalibrated.poor_fit) > 0.5
    positions, _ = solved(blocks, settings | {"calibration": {"file": str(tmp_path / "calibration.yaml")}})
    assert positions.calibrated.all()
    assert_sees(
        positions, target, None if is_cw else CENTROID_BINS * CHIRP_BIN_M, has_velocity=not (is_cw and kind == "real")
    )


def through_cables(blocks):
    """Give each receiver a phase of its own. Real samples can only be inverted."""
    is_real = blocks[0].samples.dtype.kind == "f"
    factors = np.array([1, -1, 1, 1]) if is_real else np.exp(1j * np.array([0, 0.7, -1.1, 2.0]))
    return [replace(block, samples=(block.samples * factors[:, None]).astype(block.samples.dtype)) for block in blocks]

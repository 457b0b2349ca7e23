"""Channels that lag by true fractions of a sample, and sources as real benches have them."""

import numpy as np
import pytest
from signals import KINDS, RATE_HZ, assert_unit_normal, nested, noise, process

from radar_pipeline import Block, Calibration, InputError, SettingsError, calibrate, load_settings, open_capture
from radar_pipeline.core.angles import wrap

LENGTH = 2**13
LAGS = np.array([0, 1, -2.6])  # in samples


def received(rng, source, kind="complex", level=0.05):
    """A periodic source through the lags, and for complex samples through phase offsets too."""
    spectrum = np.fft.fft(source)[:, None] * np.exp(-2j * np.pi * np.fft.fftfreq(len(source))[:, None] * LAGS)
    lagged = np.fft.ifft(spectrum, axis=0)
    lagged = lagged.real if kind == "real" else lagged * np.exp(1j * np.array([0.3, 2, -1]))
    return lagged + level * noise(rng, lagged.shape, kind)


def tones(*hertz):
    return sum(
        np.exp(2j * np.pi * round(each / RATE_HZ * LENGTH) / LENGTH * np.arange(LENGTH) + 1j * each) for each in hertz
    )


def corrected(rng, made, folder, source, kind="complex", level=0.05, **flat):
    made.save(folder / "c.yaml")
    return process(received(rng, source, kind, level), calibration__file=str(folder / "c.yaml"), **flat)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize(
    ("source", "flat"),
    [
        (lambda rng: noise(rng, LENGTH), {"estimator__broadband": True}),
        (lambda rng: tones(700, 1500), {"estimator__max_tones": 2}),
        (lambda rng: tones(500, 1300, 2900), {}),
        (lambda rng: np.concatenate([tones(hertz)[:2048] for hertz in (500, 1000, 2000, 3000)]), {}),
    ],
    ids=["noise", "two tones", "three tones", "steps"],
)
def test_a_wide_source_gives_delays_that_hold_across_the_band(rng, tmp_path, kind, conjugate, source, flat):
    sense = {"stream__conjugate": conjugate}
    made = calibrate(received(rng, source(rng), kind), nested(**flat, **sense))
    sign = -1 if conjugate and kind == "real" else 1
    assert [sign * channel.delay_s * RATE_HZ for channel in made.channels] == pytest.approx(LAGS, abs=0.02)
    for hertz in (400, 3400):
        found = corrected(rng, made, tmp_path, tones(hertz), kind, **sense)
        assert found.calibrated.all()
        assert np.degrees(np.abs(found.phase_diff_rad.mean(0))).max() < 1


@pytest.mark.parametrize("wide", [True, False], ids=["noise", "tones"])
def test_the_delays_own_error_is_in_the_error_bars(rng, tmp_path, wide):
    scores, flat = [], {"estimator__broadband": True} if wide else {"estimator__max_tones": 2}
    for _ in range(60):
        samples = received(rng, noise(rng, LENGTH) if wide else tones(500, 1200), level=0.5)[:2048]
        found = corrected(rng, calibrate(samples, nested(**flat)), tmp_path, tones(3500), level=1e-3)[:1]
        scores.append(found.phase_diff_rad[0, 1:] / found.phase_diff_std_rad[0, 1:])
    assert_unit_normal(np.array(scores), slack=0.1)


def test_one_tone_gives_no_delay_and_its_band(rng):
    made = calibrate(received(rng, tones(1000)), nested(estimator__broadband=True))
    assert [channel.delay_s for channel in made.channels] == [None] * 3
    assert made.band_hz == pytest.approx((1000, 1000), abs=1)


def test_a_shift_of_the_band_keeps_the_delays(rng, tmp_path):
    made = calibrate(received(rng, noise(rng, LENGTH)), nested(estimator__broadband=True))
    found = corrected(rng, made, tmp_path, tones(2100), decimate__factor=8, decimate__shift_hz=2000)
    assert np.degrees(np.abs(found.phase_diff_rad)).max() < 1


def test_an_echo_outside_the_band_is_warned_of_once(rng, tmp_path, caplog):
    corrected(rng, calibrate(received(rng, tones(500, 800, 1100)), nested()), tmp_path, tones(3000))
    assert caplog.text.count("outside the calibration's band") == 1


def test_a_row_too_wide_for_its_delays_is_not_called_calibrated(rng, tmp_path):
    made = calibrate(received(rng, noise(rng, LENGTH)), nested(estimator__broadband=True))
    band = np.fft.ifft(noise(rng, LENGTH) * (np.abs(np.fft.fftfreq(LENGTH) - 0.25) < 0.12), norm="ortho")
    made.save(tmp_path / "c.yaml")
    found = process(band[:, None] + 0.05 * noise(rng, (LENGTH, 3)), calibration__file=str(tmp_path / "c.yaml"))
    wide = found[found.spread_hz > 400]
    assert len(wide) > 10
    assert not wide.calibrated.any()


def test_with_chirps_a_delay_turns_the_phase_with_the_beat(rng, tmp_path):
    fmcw = {"fmcw__enabled": True, "fmcw__slope_hz_per_s": 1e13, "fmcw__adc_rate_hz": 1e6}

    def chirps(source):
        """Every beat is a positive frequency."""
        turns = np.exp(-2j * np.pi * np.arange(len(source))[:, None] / len(source) * LAGS)
        lagged = np.fft.ifft(np.fft.fft(source)[:, None] * turns, axis=0) + 0.05 * noise(rng, (len(source), 3))
        return lagged.reshape(-1, 64, 3).swapaxes(1, 2)

    made = calibrate(chirps(noise(rng, 4 * LENGTH)), nested(estimator__broadband=True, **fmcw))
    made.save(tmp_path / "c.yaml")
    beat = np.exp(2j * np.pi * (20 + 1 / 8) / 64 * np.arange(LENGTH))  # which turns by an eighth from chirp to chirp
    found = process(chirps(beat), calibration__file=str(tmp_path / "c.yaml"), **fmcw)
    assert np.degrees(np.abs(found.phase_diff_rad[found.bin == 20])).max() < 2.5  # it is an eighth of a bin off centre
    with pytest.raises(SettingsError, match=r"fmcw\.enabled"):
        process(chirps(beat), calibration__file=str(tmp_path / "c.yaml"))


def test_a_file_of_version_1_still_opens(rng, tmp_path):
    channels = "".join(f"- {{phase_rad: {k}, phase_std_rad: 0, gain: 1, gain_std: 0}}\n" for k in range(3))
    (tmp_path / "c.yaml").write_text(f"format: radar-pipeline-calibration\nversion: 1\nchannels:\n{channels}")
    samples = tones(900)[:, None] * np.exp(1j * np.arange(3)) + 0.01 * noise(rng, (LENGTH, 3))
    assert Calibration.load(tmp_path / "c.yaml").band_hz is None
    assert np.abs(process(samples, calibration__file=str(tmp_path / "c.yaml")).phase_diff_rad).max() < 0.01


def test_a_source_that_wanders_earns_that_uncertainty(rng):
    wander = np.radians(3) * 2**0.5 * np.sin(2 * np.pi * np.arange(LENGTH) / 4096)[:, None] * [0, 1, 0]
    made = calibrate(received(rng, tones(1000), level=0.01) * np.exp(1j * wander), nested())
    assert np.degrees([channel.phase_std_rad for channel in made.channels]) == pytest.approx([0, 3, 0], abs=0.1)


def still_scene(rng, **echoes):
    """One frame of chirps, with a still echo of the given size in each bin."""
    beats = np.exp(2j * np.pi * np.outer([int(name[1:]) for name in echoes], np.arange(64)) / 64)
    phasors = np.array(list(echoes.values()))
    return np.einsum("ek,en->kn", phasors, beats) + noise(rng, (128, 3, 64))


def test_one_frame_of_a_reflector_serves_and_leakage_is_passed_over(rng):
    still, offsets = nested(fmcw__enabled=True, gate__remove_dc=False), np.array([0, 0.5, -1])
    leakage = 300 * np.exp(2j * np.arange(3))
    made = calibrate(still_scene(rng, b0=leakage, b30=10 * np.exp(1j * offsets)), still)
    assert (made.bin, made.windows) == (30, 1)
    assert [channel.phase_rad for channel in made.channels] == pytest.approx(offsets, abs=0.01)
    with pytest.raises(InputError, match="leakage"):
        calibrate(still_scene(rng, b1=leakage), still)


def test_a_still_reflectors_uncertainty_includes_the_room(rng):
    still, scores = nested(fmcw__enabled=True, gate__remove_dc=False), []
    for _ in range(40):
        room = {f"b{k}": 3 * noise(rng, 3) + 60 * (k == 30) for k in range(10, 50)}
        first, *others = calibrate(still_scene(rng, **room), still).channels
        scores.append([each.phase_rad / np.hypot(each.phase_std_rad, first.phase_std_rad) for each in others])
    assert_unit_normal(np.array(scores), slack=0.1)


def test_a_real_reflector_in_a_single_frame(public_data):
    folder = public_data / "ti-iwr6843"
    keys = [f"ti.config={folder / 'mmwaveDevice.mmwave.json'}", "ti.board=iwr6843isk", "gate.remove_dc=false"]
    settings = load_settings(None, keys)
    made = calibrate(open_capture(folder / "adc_data.bin", settings).blocks(), settings, bin=216)
    assert made.windows == 1
    assert all(1 < np.degrees(channel.phase_std_rad) < 20 for channel in made.channels)


@pytest.mark.parametrize(("run", "survives", "said"), [("", False, 1), ("a", False, 0), ("", True, 0)])
def test_it_is_said_once_that_staleness_cannot_be_checked(rng, tmp_path, caplog, run, survives, said):
    block = Block(received(rng, tones(1000)), run=run)
    calibrate(block, nested()).save(tmp_path / "c.yaml")
    found = process(block, calibration__file=str(tmp_path / "c.yaml"), calibration__survives_restart=survives)
    assert np.abs(wrap(found.phase_diff_rad)).max() < 0.03
    assert caplog.text.count("staleness cannot be checked") == said

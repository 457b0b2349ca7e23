"""The companion methods reach the figures that their scenarios allow."""

import numpy as np
import papers
import pytest

from radar_pipeline import InputError, methods
from radar_pipeline.core.angles import wrap
from radar_pipeline.frontends.unmix import Unmixer


def test_scalar_filter_finds_its_own_parameters(rng):
    figures = papers.scalar_filter(rng)
    assert figures["median"].max() <= 0.025
    assert figures["high"].max() <= 0.06
    assert np.all(np.array(figures["excess"]) <= [0.09, 0.04, 0.05])
    assert np.array(figures["published_c"]) / [0.5, 1, 2, 4] == pytest.approx([figures["published_c"][1]] * 4, rel=1e-6)


@pytest.mark.parametrize("clutter_db", [10, 20])
def test_scalar_filter_sees_the_noise_under_clutter(rng, clutter_db):
    estimates = papers.floor_under_clutter(rng, clutter_db)
    assert np.median(estimates) == pytest.approx(1, abs=0.03)
    assert np.percentile(np.abs(estimates - 1), 95) <= 0.15


def test_scalar_filter_smooths_almost_optimally_and_survives_silence(rng):
    assert papers.smoothing_over_optimal(rng) <= 1.03
    silent = methods.SelfTuningFilter(0.9)
    assert [(float(silent.update(0)), float(silent.gain)) for _ in range(20)] == [(0, 0.5)] * 20


def test_kalman_weights_equal_wiener_with_loading(rng):
    x, pilot, r = papers.noise(rng, 60, 8), papers.noise(rng, 60), 0.3
    look, guided = methods.KalmanWeights(8, papers.LOOK, noise_variance=r), methods.KalmanWeights(8, noise_variance=r)
    wiener = methods.WienerWeights(papers.LOOK, loading=r)
    for snapshot, wanted in zip(x, pilot, strict=True):
        look.update(snapshot)
        wiener.update(snapshot)
        guided.update(snapshot, wanted)
    np.testing.assert_allclose(look.weights, wiener.weights, atol=1e-8)
    np.testing.assert_allclose(
        guided.weights, np.linalg.solve(x.T @ x.conj() + r * np.eye(8), x.T @ pilot.conj()), atol=1e-8
    )
    assert methods.beam_pattern_db(look.weights, papers.line_array(), np.radians(10)) == pytest.approx(0, abs=1e-9)


def test_weights_converge_and_follow_a_moving_interferer(rng):
    for name, losses in papers.stationary_losses(rng).items():
        assert np.all(losses <= [3.3, 0.9, 0.25, 0.05]), name
    frozen, *others = papers.moving_losses(rng).values()
    assert frozen >= 10
    assert np.all(np.array(others) <= [0.4, 0.4, 0.55, 0.55, 0.55])


def test_sensitivity_sweeps(rng):
    reference = {
        "Model": np.array([6.8, 2.4, 2.2, 5.9, 5.9, 2.2, 2.4, 6.8, 3.7, 5.3]),
        "Array": np.array([0.73, 0.45, 1.06, 2.43, 2.43, 1.06, 0.45, 0.73, 26.8, 1.2]),
    }
    for name, found in papers.sensitivity(rng).items():
        assert np.all(np.abs(found - reference[name]) <= np.where(reference[name] > 10, 2, 0.5)), (name, found)


@pytest.mark.parametrize(("channels", "interferer_deg"), [(8, 40), (8, 20), (8, 15), (3, 40)])
def test_whitened_bearing_reaches_the_bound(rng, channels, interferer_deg):
    error, bound, coverage = papers.bearing_beside_interferer(rng, channels, interferer_deg)
    assert error <= 1.15 * bound
    assert 0.91 <= coverage <= 0.98


def test_whitened_bearing_with_height_and_its_refusals(rng):
    positions = np.array([[0, y, z] for y in (0, 0.5, 1) for z in (0, 0.5)])
    x = papers.noise(rng, 400, 6)
    x[:100] += 10 * np.exp(0.5j * np.arange(100))[:, None] * methods.steering_vector(positions, -0.4, 0.3)
    w, bearing = methods.whitened_bearing(x[:100], x[100:], positions)
    assert (w, bearing.azimuth_rad, bearing.elevation_rad) == pytest.approx((0.5, -0.4, 0.3), abs=0.015)
    for arguments, words in (
        ((x.real, x.real, positions), "complex"),
        ((x[:, :2], x[:, :2], positions[:2]), "3 channels"),
    ):
        with pytest.raises(InputError, match=words):
            methods.whitened_bearing(*arguments)


@pytest.mark.parametrize(("cell", "sigma", "most"), [(11, 0.001, 0.010), (13, 0.05, 0.015)])
def test_the_papers_two_reflectors(rng, cell, sigma, most):
    error, predicted = papers.two_reflectors(rng, cell, sigma)
    assert error <= most
    assert error == pytest.approx(predicted, rel=0.15)


@pytest.mark.parametrize(("cell", "warns"), [(11, True), (13, False)])
def test_an_ill_conditioned_fit_warns(rng, caplog, cell, warns):
    papers.two_reflectors(rng, cell, 0.05, runs=1)
    assert ("ill-conditioned" in caplog.text) == warns


def test_beatty_standard(rng):
    assert np.all(np.array(list(papers.beatty_standard(rng).values())) <= [2e-4, 0.03, 0.25, 1.1])


@pytest.mark.parametrize("solver", ["kalman", "unscented"])
def test_the_three_solvers_agree(rng, solver):
    arguments = np.arange(100.0), papers.noise(rng, 100), [0.1, 0.13]
    found, batch = (methods.fit_reflectors(*arguments, noise_variance=0.005, solver=name) for name in (solver, "batch"))
    np.testing.assert_allclose(found.response, batch.response, atol=1e-8)
    np.testing.assert_allclose(found.std, batch.std, atol=1e-8)


@pytest.mark.parametrize(("delay_error", "most_deg"), [(0, 1.3), (0.1, 4)])
def test_unmixing_keeps_the_weak_reflectors_phase_difference(rng, delay_error, most_deg):
    beats = np.exp(2j * np.pi * np.outer([20.3, 21.8], np.arange(64)) / 64)
    phasors = [1, 10] * np.exp(1j * (rng.uniform(0, 7, (500, 1, 2)) + np.radians([[0, 0], [40, -70]])))
    chirps = phasors @ beats + 0.1 * np.sqrt(2) * papers.noise(rng, 500, 2, 64)
    weak = Unmixer((20.3, 21.8 + delay_error), 2, 64, False).separate(chirps)[0][:, :, 0]
    assert np.degrees(papers.rms(wrap(np.angle(weak[:, 1] / weak[:, 0]) - np.radians(40)))) <= most_deg


def test_the_taper_keeps_a_distant_reflector_out_of_the_named_ones():
    chirp = np.exp(2j * np.pi * 45.5 * np.arange(64) / 64)[None, None]
    assert np.abs(Unmixer((20.3, 21.8), 2, 64, False, tapers=True).separate(chirp)[0]).max() < 1e-3


def test_plots_are_written(rng, tmp_path):
    methods.plot_beam_pattern({"costs $5 or $6": papers.LOOK / 8}, papers.line_array(), tmp_path / "beam.png")
    methods.plot_reflectors(
        methods.fit_reflectors(np.arange(50.0), papers.noise(rng, 50), [0.1, 0.3]), tmp_path / "fit.png"
    )
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in tmp_path.iterdir())

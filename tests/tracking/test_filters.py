import numpy as np
import pytest
import trajectories
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import ExtendedKalmanFilter
from trajectories import MODEL, RANGE_STD_M, SETTLED, START_STD, errors_m, flight

from radar_pipeline import InputError
from radar_pipeline.tracking import RadarModel, TrackingFilter

AT_MOST_M = {"A": (2.5, 2.7), "B": (4.1, 4.7), "C": (3.8, 3.6), "D": (6.6, 6.4), "E": (4.6, 5.3), "F": (10.0, 9.3)}


@pytest.mark.parametrize("scenario", AT_MOST_M)
def test_the_hybrid_and_the_imm_meet_their_limits(rng, scenario):
    data = flight(rng, scenario, 50)
    for kind, limit_m in zip(("hybrid", "imm"), AT_MOST_M[scenario], strict=True):
        assert errors_m(kind, *data)[SETTLED:].mean() <= limit_m, kind


@pytest.mark.parametrize("dt_s", [0.0125, 0.025, 0.05, 0.1, 0.2])
def test_second_differences_cost_little_at_any_time_step(rng, dt_s):
    assert trajectories.cost_of_adapting(rng, dt_s) <= 1.10


def test_iae_gains_in_bursts_and_afkf_in_a_turn(rng):
    bursts, turn = flight(rng, "E", 10, steps=1000), flight(rng, "C", 10, steps=1000)
    assert errors_m("iae", *bursts)[SETTLED:].mean() < errors_m("fixed", *bursts)[SETTLED:].mean() / 2
    assert errors_m("afkf", *turn)[500:].mean() < errors_m("fixed", *turn)[500:].mean() / 1.5


def test_the_fixed_filter_equals_filterpy(rng):
    _, z, start = flight(rng, "C", 1, steps=300, origin=100)
    ours, theirs = TrackingFilter(MODEL, start, np.diag(START_STD**2), "fixed"), ExtendedKalmanFilter(6, 3)
    theirs.x, theirs.P, theirs.R = start[0], np.diag(START_STD**2), MODEL.covariance(RANGE_STD_M)
    for measured, dt_s in zip(z[:, 0], rng.uniform(0.01, 0.04, len(z)), strict=True):
        theirs.F = np.eye(6) + dt_s * np.eye(6, k=3)
        theirs.Q = Q_continuous_white_noise(2, dt_s, 0.1, block_size=3, order_by_dim=False)
        theirs.predict()
        theirs.update(measured, lambda x: MODEL.predict(x)[1], lambda x: MODEL.predict(x)[0])
        ours.update(dt_s, measured, theirs.R)
    np.testing.assert_allclose(ours.state[0], theirs.x, atol=1e-8)
    np.testing.assert_allclose(ours.covariance[0], theirs.P, atol=1e-8)


@pytest.mark.parametrize("model", [MODEL, RadarModel(), RadarModel(["azimuth"], [(0, 0, 0), (9, 4, 1)])])
def test_jacobians_equal_numerical_slopes(rng, model):
    state = rng.uniform(10, 50, 6)
    ahead, behind = (model.predict(state + step * np.eye(6))[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(model.predict(state)[1], (ahead - behind).T / 2e-4, atol=1e-7)


@pytest.mark.parametrize("kind", ["imm", "hybrid", "fixed"])
def test_bearings_alone_follow_a_target_across_180_degrees(rng, kind):
    model, runs = RadarModel(["azimuth"], [(0, 0, 0), (-50, 60, 0)]), 200
    truth, std = np.array([-50.0, -10, 0, 0, 2, 0]), np.array([1, 1, 0, 1, 1, 0])
    tracker = TrackingFilter(model, truth + std * rng.standard_normal((runs, 6)), np.diag(std**2), kind, planar=True)
    for step, dt_s in enumerate(rng.uniform(0.02, 0.08, 200)):
        truth[:3] += dt_s * truth[3:]
        measured = model.predict(truth)[0] + 0.01 * rng.standard_normal((runs, 2))
        measured[:, 1] = np.nan if step % 10 == 0 else measured[:, 1]
        tracker.update(dt_s, measured, 1e-4 * np.eye(2))
        scores = (tracker.state - truth)[:, :2] ** 2 / np.einsum("nii->ni", tracker.covariance)[:, :2]
        assert scores.mean() < 1 + 4.5 * np.sqrt(2 / runs)
    assert np.abs(tracker.state - truth)[:, :2].mean() < 0.25  # a single fix errs by 0.5 m


@pytest.mark.parametrize(
    ("dt_s", "measured", "noise", "cause"),
    [
        (-1, [0, 0, 0], np.eye(3), "time step"),
        (1, [0, 0], np.eye(3), "measurement"),
        (1, [0, 0, np.inf], np.eye(3), "finite"),
        (1, [0, 0, 0], [1, 1, 1], "covariance"),
    ],
)
def test_a_bad_update_is_refused(dt_s, measured, noise, cause):
    with pytest.raises(InputError, match=cause):
        TrackingFilter(MODEL, np.zeros(6), np.eye(6)).update(dt_s, measured, noise)


@pytest.mark.parametrize("kind", ["imm", "hybrid", "fixed"])
def test_an_outlier_barely_moves_a_track_and_ordinary_measurements_keep_their_weight(rng, kind):
    """It is 100 deviations off, and follows an uneven step, so that second differences do not take it for noise."""
    model, truth, std = RadarModel(["range", "azimuth"]), np.array([50.0, 0, 0, 0, 0, 0]), np.array([0.1, 0.002])
    wary, trusting = (
        TrackingFilter(model, truth, np.diag([1.0, 1, 0, 1, 1, 0]), kind, planar=True, outlier_rate=rate)
        for rate in (1e-6, 0)
    )
    for measured in model.predict(truth)[0] + std * rng.standard_normal((30, 2)):
        wary.update(0.1, measured, np.diag(std**2))
        trusting.update(0.1, measured, np.diag(std**2))
    np.testing.assert_array_equal(wary.state, trusting.state)
    moves_m = []
    for tracker in (wary, trusting):
        expected_m = tracker.predict(0.02).combined()[0][0, 0]
        tracker.update(0.02, [60.0, 0.0], np.diag(std**2))
        moves_m.append(abs(tracker.state[0, 0] - expected_m))
    assert moves_m[0] < std[0] < moves_m[1]


def test_on_real_uwb_ranges_the_filter_beats_single_fixes(public_data):
    errors = trajectories.uwb_errors_m(public_data / "uwb")
    single, tracked = (np.percentile(errors[name], [95, 100]) for name in ("Single fixes", "IMM"))
    assert (tracked < np.minimum(single, [0.18, 0.4])).all()  # the worst is 0.26 m, or 1.11 m if outliers are believed

"""The sense of a stream's rows reaches every solver. tests/simulation checks it from true geometry."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from signals import noise
from ti_files import LIGHT_M_S, beats, straight

from radar_pipeline import InputError, Message, Pipeline, Solver

RECEIVERS_M = [[0, 0.0019 * k, 0] for k in (-1.5, -0.5, 0.5, 1.5)]
ARRAY = {"array": {"positions_m": RECEIVERS_M, "carrier_hz": 78.32e9}}
FMCW = {"fmcw": {"enabled": True, "slope_hz_per_s": 60e12, "adc_rate_hz": 2e6}}
UNIT = np.array([np.cos(np.radians(20)), np.sin(np.radians(20)), 0])


@pytest.fixture
def published(rng):
    """The rows of a target at +20 degrees that recedes at 2 m/s, and their stream as JSON carries it."""
    echo = beats(straight(3 * UNIT, 2 * UNIT), [[0, 0, 0]], RECEIVERS_M, loops=128)
    pipeline = Pipeline(FMCW | {"stream": {"sample_rate_hz": 1 / 60e-6}})
    return pipeline.push(echo + 0.1 * noise(rng, echo.shape)), json.loads(json.dumps(asdict(pipeline.stream)))


def strongest(rows):
    return next(rows[np.array([rows.snr_db.argmax()])].rows())


def solved(found, stream, settings):
    row = strongest(Solver(settings).push(found, Message("phase", "", 0, {"stream": stream}).stream).positions)
    return row["azimuth_deg"], row["radial_velocity_m_s"]


def test_a_solver_needs_no_fmcw_settings_of_its_own(published):
    assert solved(*published, ARRAY) == pytest.approx((20, 2), rel=0.005)


def test_the_rows_of_an_older_daemon_go_by_the_solvers_settings(published):
    found, stream = published
    del stream["phase_sense"], stream["chirp_slope_hz_per_s"]
    assert solved(found, stream, ARRAY | FMCW) == pytest.approx((20, 2), rel=0.005)


def test_the_documented_formulas(published):
    (found, stream), wavelength_m = published, LIGHT_M_S / 78.32e9
    row, sense = strongest(found), stream["phase_sense"]
    assert -sense * row["frequency_hz"] * wavelength_m / 2 == pytest.approx(2, rel=0.005)
    assert sense * row["phase_diff_rad"][1] * wavelength_m / (2 * np.pi * 0.0019) == pytest.approx(UNIT[1], rel=0.01)


def test_any_other_sense_is_refused(published):
    with pytest.raises(InputError, match="phase_sense"):
        solved(published[0], published[1] | {"phase_sense": 0}, ARRAY)

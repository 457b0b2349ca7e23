"""From a TI capture and the radar's own file to where the target is."""

import json

import numpy as np
import pytest
from commands import rows_of, run
from ti_files import AOP, CFG, ODS, PLACE_M, VELOCITY_M_S, straight, write_capture

from radar_pipeline import Pipeline, Solver
from radar_pipeline.captures import open_capture


@pytest.mark.parametrize(
    ("board", "built"),
    [
        ("awr1843boost", {}),
        ("awr1443boost", {"lanes": 4}),
        ("iwr6843isk", {"spacing_m": 2.5e-3, "start_ghz": 60}),
        ("iwr6843isk-ods", {"layout": ODS, "spacing_m": 2.426e-3, "start_ghz": 60}),
        ("iwr6843aop", {"layout": AOP, "spacing_m": 2.5e-3, "start_ghz": 60}),
    ],
)
def test_each_board_puts_the_target_where_it_is(tmp_path, rng, board, built):
    path, *_ = write_capture(tmp_path, rng, **built)
    settings = {"ti": {"config": str(tmp_path / "radar.cfg"), "board": board}}
    pipeline, solver = Pipeline(settings), Solver(settings)
    (block,) = open_capture(path, settings).blocks()
    positions, tracks = solver.push(pipeline.push(block), pipeline.stream)
    truth = PLACE_M + VELOCITY_M_S * (7 * 0.05 + 48 * 60e-6)
    assert set(tracks.track_id) == {1}
    assert tracks.position_m[-1] == pytest.approx(truth, abs=0.04)  # half a range bin
    assert positions.radial_velocity_m_s[-1] == pytest.approx(VELOCITY_M_S @ truth / np.linalg.norm(truth), abs=0.01)


def test_one_command_gives_a_track_and_names_a_mistake(tmp_path, rng):
    words = write_capture(tmp_path, rng)
    assert rows_of("replay", *words, "--emit", "track")[-1]["position_m"] == pytest.approx([2.05, 0.67, 0.4], abs=0.04)
    assert "dca1000.iq_order to iq" in run("replay", *words, "--set", "dca1000.iq_order=qi").stderr
    assert "dca1000.lanes to 2" in run("probe", *words, "--set", "dca1000.lanes=4").stdout


def test_frames_of_one_loop_are_refused_until_they_are_slow_time(tmp_path, rng):
    words = write_capture(tmp_path, rng, path=straight(PLACE_M, 0.004 * PLACE_M), loops=1, frames=128)
    refusal = run("replay", *words)
    assert (refusal.returncode, "fmcw.slow_time" in refusal.stderr) == (2, True)
    assert "frame_samples" not in refusal.stderr
    (row,) = rows_of("replay", *words, "--set", "fmcw.slow_time=frames", "--emit", "position")
    assert row["position_m"] == pytest.approx(PLACE_M * (1 + 0.004 * 3.2), abs=0.04)
    assert row["radial_velocity_m_s"] == pytest.approx(0.004 * np.linalg.norm(PLACE_M), rel=0.01)


def test_batch_notices_a_changed_file_and_results_with_reversed_signs(tmp_path, rng):
    words = ("batch", *write_capture(tmp_path, rng), "--out-dir", tmp_path / "out", "--emit", "track", "--workers", 1)
    assert run(*words).returncode == 0
    assert "1 already finished" in run(*words).stderr
    receipt = tmp_path / "out/.batch/adc_data.json"
    older = json.loads(receipt.read_text())
    del older["made_from"]["chirp_sense"]
    receipt.write_text(json.dumps(older))
    assert "reversed the signs" in run(*words).stderr
    (tmp_path / "radar.cfg").write_text(CFG.replace(" 50 1 0", " 40 1 0"))
    assert "with another ti.config" in run(*words).stderr

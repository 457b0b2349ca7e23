import json
import subprocess

import numpy as np
import pytest
import zmq
from commands import RADAR_PIPELINE, rows_of, run
from live import PATIENCE_S
from pyarrow import csv, parquet
from signals import RATE_HZ, nested, noise, rms, tone

from radar_pipeline import Block, Pipeline, Solver, Subscriber
from radar_pipeline.core.rows import Rows
from radar_pipeline.settings.scene import Mover, Scene
from radar_pipeline.simulation import Simulator
from radar_pipeline.simulation.movers import geometry_of, place
from radar_pipeline.transport.sockets import free_endpoints

WINDOW_S = 128 / RATE_HZ
MOVERS = (
    Mover(position_m=(30, -10), velocity_m_s=(-3, 4), turn_deg_per_s=-30, turn_start_s=1),
    Mover(position_m=(20, 12), velocity_m_s=(4, -2)),
)
SCENE = Scene(bins=48, targets=(), movers=MOVERS, duration_s=4)
SETTINGS = geometry_of(SCENE) | nested()


def tracked(blocks, settings=SETTINGS):
    pipeline, solver = Pipeline(settings), Solver(settings)
    return Rows.concatenate([solver.push(pipeline.push(block), pipeline.stream).tracks for block in blocks])


def errors_m(tracks):
    """(row, mover)."""
    time_s, at = (tracks.start_sample + 63.5) / RATE_HZ, tracks.position_m[:, 0] + 1j * tracks.position_m[:, 1]
    return np.stack([np.abs(at - place(mover, time_s)) for mover in MOVERS], 1)


@pytest.fixture(scope="module")
def samples():
    return Simulator(SCENE).take(250 * 128).samples


@pytest.mark.parametrize("kept", [1.0, 0.6], ids=["whole", "windows lost"])
def test_targets_that_cross_in_range_keep_their_tracks(rng, samples, kept):
    firsts = [first for first in range(0, len(samples), 128) if rng.random() < kept]
    tracks = tracked(Block(samples[first : first + 128], first_sample=first) for first in firsts)
    errors = errors_m(tracks)
    assert len(set(zip(tracks.track_id, errors.argmin(1), strict=True))) == tracks.track_id.max() == 2
    assert rms(errors.min(1)) < 12**-0.5  # the error of a range bin


def test_a_slow_target_in_one_bin_keeps_the_error_of_that_bin(rng):
    samples = noise(rng, (30 * 128, 4, 32))
    samples[..., 20:21] += tone(len(samples), -0.1, np.zeros((4, 1)), 20)  # receding at 0.8 m/s
    assert 1 / 12 < tracked([samples]).covariance[-1, 0, 0] < 1.3 / 12


def test_a_bin_before_zero_range_is_not_placed_behind_the_radar(rng):
    samples = noise(rng, (8 * 128, 4, 8))
    samples[..., 1:2] += tone(len(samples), -0.1, np.zeros((4, 1)), 20)
    settings = SETTINGS | {"range": {"first_m": -3, "step_m": 1}}
    pipeline = Pipeline(settings)
    positions, tracks = Solver(settings).push(pipeline.push(samples), pipeline.stream)
    assert (positions.range_m.tolist(), len(tracks)) == ([-2] * 8, 0)
    assert np.isnan(positions.position_m).all()


@pytest.mark.parametrize(("silent_s", "ids"), [(1.8, 1), (2.2, 2)])
def test_a_track_coasts_for_two_seconds(rng, silent_s, ids):
    scene = SCENE.model_copy(update={"movers": (Mover(position_m=(20, 0), velocity_m_s=(2, 0)),), "dc": 0.0})
    samples = Simulator(scene).take(250 * 128).samples
    quiet = samples[50 * 128 : (50 + round(silent_s / WINDOW_S)) * 128]
    quiet[:] = noise(rng, quiet.shape)
    tracks = tracked(np.split(samples, 25))
    assert tracks.track_id.max() == ids
    assert tracks.coasting.sum() * WINDOW_S == pytest.approx(min(silent_s, 2), abs=2 * WINDOW_S)
    assert (np.diff(tracks.covariance[tracks.coasting, 0, 0]) > 0).all()


def test_a_track_passes_behind_a_circle(rng):
    turn, time_s = 2 * np.pi * np.arange(5) / 5, (np.arange(100) + 0.5) * WINDOW_S
    elements, path = 0.4 * np.exp(1j * turn), -20 - 4j + (-5 + 5j) * time_s
    samples = noise(rng, (100, 128, 5, 32))
    for window, at, speed in zip(samples, path, np.gradient(np.abs(path), time_s), strict=True):
        phases = 2 * np.pi * (elements.conj() * at / abs(at)).real[:, None]
        window[..., round(abs(at))] += tone(128, -4 * np.pi * speed / 0.0125 / RATE_HZ, phases, 10)[..., 0]
    array = {"positions_m": (0.0125 * np.c_[elements.real, elements.imag, 0 * turn]).tolist(), "carrier_hz": 23.98e9}
    tracks = tracked(samples, SETTINGS | {"array": array})
    assert tracks.track_id.tolist() == [1] * 97
    assert tracks.position_m[-1, :2] == pytest.approx([path[-1].real, path[-1].imag], abs=0.3)


def test_brief_echoes_make_no_track(rng):
    samples = noise(rng, (40, 128, 4, 48))
    for window in samples:
        window[..., rng.integers(5, 48)] += tone(128, rng.uniform(0.3, 3), rng.uniform(-1, 1) * np.arange(4), 10)[:, 0]
    assert len(tracked(samples)) == 0


def test_timestamps_bridge_the_pauses_between_frames(samples):
    starts = np.arange(0, len(samples), 3 * 128)
    blocks = [Block(samples[at : at + 128], new_frame=True, time_ns=10**18 + int(at) * 125_000) for at in starts]
    tracks = tracked(blocks)
    straight = tracks[tracks.position_m[:, 1] > 0][-1:]
    assert tracks.track_id.max() == 2
    assert straight.velocity_m_s[0, :2] == pytest.approx(MOVERS[1].velocity_m_s, abs=0.5)


@pytest.fixture
def saved(tmp_path, samples):
    np.save(tmp_path / "capture.npy", samples[: 40 * 128])
    (tmp_path / "settings.yaml").write_text(json.dumps(SETTINGS))
    return "replay", tmp_path / "capture.npy", "-c", tmp_path / "settings.yaml"


@pytest.mark.parametrize("emit", ["position", "track"])
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_replay_writes_tables(saved, tmp_path, emit, suffix):
    rows, path = rows_of(*saved, "--emit", emit), tmp_path / f"out{suffix}"
    assert run(*saved, "--emit", emit, "-o", path).returncode == 0
    table = (csv.read_csv if suffix == ".csv" else parquet.read_table)(path)
    assert table["start_sample"].to_pylist() == [row["start_sample"] for row in rows] != []


def test_tracks_without_ranges_are_refused(saved):
    done = run(*saved, "--emit", "track", "--set", "range.step_m=null", "--set", "range.first_m=null")
    assert (done.returncode, done.stdout) == (2, "")
    assert "range.step_m" in done.stderr


def test_the_live_solver_equals_replay_and_outlives_the_daemon(daemon, spawn, cleanup, saved, samples):
    expected, (endpoint,) = rows_of(*saved, "--emit", "track"), free_endpoints(1)
    flat = {f"{section}__{key}": value for section, keys in SETTINGS.items() for key, value in keys.items()}
    flat["site__zones"], zones = {"all": [[0, -99], [99, -99], [99, 99], [0, 99]]}, []
    daemon.configure(**flat, solver__endpoint=endpoint)
    solver = spawn(*RADAR_PIPELINE, "solve", "-c", daemon.file, stderr=subprocess.PIPE, text=True)
    listener = cleanup.enter_context(Subscriber(endpoint, ["track", "zone", "status"]))

    def wait_for(condition):
        for _ in range(2 * PATIENCE_S + 2 * len(expected)):
            message = listener.receive(PATIENCE_S)
            if message.topic == "track":
                rows.extend(message.rows())
            if message.topic == "zone":
                zones.extend(message.rows())
            if condition(message):
                return message.body
        raise AssertionError("the solver never got there")

    for life in range(2):
        rows = []
        alone = wait_for(lambda message: message.topic == "status" and message.body["silent_s"] > 1)
        assert alone["counters"]["messages_missed"] == 0
        daemon.start(**flat, solver__endpoint=endpoint)
        joined = wait_for(lambda message: message.topic == "status" and message.body["silent_s"] < 0.6)
        sender = daemon.sender()
        sender.send(samples[: 40 * 128])
        wait_for(lambda _, rows=rows: len(rows) >= len(expected))
        assert [row["track_id"] - 2 * life for row in rows] == [row["track_id"] for row in expected]
        np.testing.assert_allclose([row["position_m"] for row in rows], [row["position_m"] for row in expected])
        sender.close()
        daemon.stop()
    solver.terminate()
    counters = wait_for(lambda message: message.body.get("state") == "finished")["counters"]
    missed = joined["counters"]["messages_missed"]  # a new daemon may report before the solver has connected again
    assert [counters[f"messages_{fate}"] for fate in ("missed", "unreadable", "refused")] == [missed, 0, 0]
    assert [zones[-1][key] for key in ("zone", "count", "entries", "exits")] == ["all", 2, 4, 2]
    assert solver.wait(PATIENCE_S) == 0


def test_the_solver_counts_what_it_misses_and_cannot_read(context, spawn, cleanup):
    source, endpoint = free_endpoints(2)
    daemon = context.socket(zmq.XPUB)
    daemon.bind(source)
    words = [f"--set=array.{key}={value}" for key, value in SETTINGS["array"].items()]
    spawn(*RADAR_PIPELINE, "solve", *words, f"--set=output.endpoint={source}", f"--set=solver.endpoint={endpoint}")
    while b"phase" not in daemon.recv():
        pass
    daemon.send_multipart([b"phase", b"rubbish"])
    for seq in (0, 4):
        body = {"v": 1, "run": "a", "seq": seq, "stream": 7, "published": {}}
        daemon.send_multipart([b"status", json.dumps(body).encode()])
    listener = cleanup.enter_context(Subscriber(endpoint, ["status"]))
    statuses = (listener.receive(PATIENCE_S).body["counters"] for _ in range(2 * PATIENCE_S))
    counters = next(counters for counters in statuses if counters["messages_refused"] == 2)
    assert (counters["messages_missed"], counters["messages_unreadable"]) == (3, 1)

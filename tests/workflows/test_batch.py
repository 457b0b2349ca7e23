"""`batch`, on its own local cluster and on a real scheduler with worker processes."""

import json
import os
import shutil
import signal
import subprocess
import sys

import dask
import distributed  # noqa: F401 (for its settings)
import numpy as np
import pytest
from commands import RADAR_PIPELINE, RATE, run
from live import PATIENCE_S, until
from signals import nested, scene

from radar_pipeline import InputError, Settings
from radar_pipeline.captures import open_capture
from radar_pipeline.transport.sockets import free_endpoints
from radar_pipeline.workflows.batch import cluster, worker
from radar_pipeline.workflows.batch.jobs import jobs_for

SETTINGS = Settings(**nested())


@pytest.fixture
def captures(rng, tmp_path):
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", scene(rng, 700, 3, 4)[0])
    return [tmp_path / f"{name}.npy" for name in "abc"]


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out" / ".batch").mkdir(parents=True)
    return tmp_path / "out"


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_bad_captures_cost_no_others_and_a_rerun_does_only_the_rest(captures, tmp_path):
    a, b, c = captures
    whole, out = c.read_bytes(), tmp_path / "new" / "out"
    b.write_bytes(b"rubbish")
    c.write_bytes(whole[: len(whole) // 2])
    done = run("batch", "a.npy", "b.npy", "c.npy", "missing.npy", "--out-dir", "new/out", *RATE, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert all(f"{name}.npy: error: " in done.stderr for name in ("b", "c", "missing"))
    assert "1 done, 3 failed" in done.stderr
    assert "60 samples were discarded" in done.stderr
    assert names(out) == [".batch/a.json", "a.jsonl", "c.jsonl.partial"]
    assert (out / "a.jsonl").read_text() == run("replay", a, *RATE).stdout != ""
    assert json.loads((out / ".batch/a.json").read_text())["counters"]["samples_discarded"] == 60

    c.write_bytes(whole)
    before = (out / "a.jsonl").stat()
    done = run("batch", a, c, "--out-dir", out, *RATE)
    assert (done.returncode, "1 already finished, 1 done" in done.stderr) == (0, True)
    assert (out / "a.jsonl").stat().st_ino == before.st_ino
    assert names(out) == [".batch/a.json", ".batch/c.json", "a.jsonl", "c.jsonl"]


def test_a_real_cluster_survives_a_killed_worker(rng, captures, tmp_path, out, spawn):
    """The worker is frozen while it writes, so that it is sure to die in the middle of a capture."""
    np.save(long := tmp_path / "long.npy", np.tile(scene(rng, 1024, 2, 1)[0].astype(np.complex64), (1000, 1, 1)))
    scheduler_at, dashboard = (endpoint.removeprefix("tcp://") for endpoint in free_endpoints(2))
    tool, quiet = (sys.executable, "-m", "dask"), {"stderr": subprocess.DEVNULL, "cwd": out.parent}
    spawn(*tool, "scheduler", f"--host={scheduler_at}", "--no-dashboard", f"--dashboard-address={dashboard}", **quiet)
    words = (*tool, "worker", scheduler_at, "--host=127.0.0.1", "--no-nanny", "--nthreads=1", "--no-dashboard")
    words += ("--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}")
    first, settings = spawn(*words, **quiet), (*RATE, "--set=gate.window=8", "--set=gate.threshold=0.1")
    command = (*RADAR_PIPELINE, "batch", long, *captures, "--out-dir", out, "--scheduler", scheduler_at, *settings)
    batch = spawn(*command, stderr=subprocess.PIPE, text=True)

    def is_writing_the_long_one():
        return any(each.stat().st_size > 10**6 for each in out.glob(".batch/unfinished/long.jsonl/*"))

    until(is_writing_the_long_one)
    first.kill()
    first.wait()
    assert not (out / "long.jsonl").exists()
    spawn(*words, **quiet)
    assert batch.wait(2 * PATIENCE_S) == 0, batch.stderr.read()
    assert [name for name in names(out) if not name.endswith(".json")] == [
        "a.jsonl",
        "b.jsonl",
        "c.jsonl",
        "long.jsonl",
    ]
    assert (out / "long.jsonl").read_text() == run("replay", long, *settings).stdout


def test_ctrl_c_is_quiet_and_a_rerun_clears_up_after_a_crash(captures, out, tmp_path, spawn):
    (left := out / ".batch/unfinished/a.jsonl").mkdir(parents=True)
    (left / "other-batch.tmp").touch()
    many = [shutil.copy(captures[1], tmp_path / f"b{number}.npy") for number in range(300)]
    batch = spawn(
        *RADAR_PIPELINE, "batch", *many, "--out-dir", out, *RATE, stderr=subprocess.PIPE, text=True, process_group=0
    )
    next(line for line in batch.stderr if line.startswith("[1/"))
    os.killpg(batch.pid, signal.SIGINT)
    said = batch.stderr.read()
    assert (batch.wait(), "Traceback" in said, " left. " in said) == (130, False, True)
    assert worker.work(jobs_for(captures, out, SETTINGS, "phase")[0], "token").failure is None
    assert not [name for name in names(out) if name.endswith(".tmp")]


def test_a_capture_that_kills_every_worker_is_reported_alone(captures, out, monkeypatch):
    def deadly(job, token):
        return os._exit(1) if job.capture.stem == "b" else worker.Outcome(["fine"])

    monkeypatch.setattr(cluster, "work", deadly)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        ended = {
            job.capture.stem: end for job, end in cluster.outcomes(jobs_for(captures, out, SETTINGS, "phase"), None, 1)
        }
    assert [ended[name].failure for name in "ac"] == [None, None]
    assert "died" in ended["b"].failure


def test_one_output_name_for_two_captures_is_refused_before_any_work(captures, tmp_path):
    (tmp_path / "other").mkdir()
    twin = shutil.copy(captures[0], tmp_path / "other" / "A.npy")
    done = run("batch", *captures, twin, "--out-dir", tmp_path / "out", *RATE)
    assert (done.returncode, str(captures[0]) in done.stderr, str(twin) in done.stderr) == (2, True, True)
    assert not (tmp_path / "out").exists()


def test_a_capture_under_several_names_is_one_job(tmp_path, out):
    for ending in (".sigmf-meta", ".sigmf-data"):
        (tmp_path / f"day.1{ending}").touch()
    paths = [tmp_path / name for name in ("day.1", "day.1.sigmf-data", "day.1.sigmf-meta", "out/../day.1.sigmf-meta")]
    assert [job.output.name for job in jobs_for(paths, out, SETTINGS, "phase")] == ["day.1.jsonl"]
    parts = [tmp_path / f"adc_Raw_{number}.bin" for number in (1, 0)]
    for part in parts:
        part.touch()
    assert len(jobs_for(parts, out, Settings(dca1000={"lanes": 2}), "phase")) == 1
    assert len(jobs_for(parts, out, Settings(capture={"dtype": "ri16_le"}), "phase")) == 2


def test_a_result_of_something_else_is_neither_trusted_nor_replaced(captures, out, tmp_path):
    def job(capture=captures[0], emit="phase", **flat):
        return jobs_for([capture], out, Settings(**nested(**flat)), emit)[0]

    assert not job().is_finished()
    assert worker.work(job(), "token").failure is None
    (tmp_path / "moved").mkdir()
    assert job(
        shutil.copy(captures[0], tmp_path / "moved" / "a.npy"), runtime__threads=2, gate__remove_dc=True
    ).is_finished()
    other = shutil.copy(captures[1], tmp_path / "moved" / "a.npy")
    for changed, reason in (
        (job(other), "another capture"),
        (job(gate__window=64), "another gate.window"),
        (job(emit="track"), "emit"),
    ):
        with pytest.raises(InputError, match=reason):
            changed.is_finished()
    job().receipt.write_text("[")
    with pytest.raises(InputError, match="damaged"):
        job().is_finished()


def test_a_receipt_that_names_no_detector_was_made_with_the_default(captures, out):
    def job(detector):
        return jobs_for([captures[0]], out, Settings(**nested(fmcw__enabled=True, gate__detector=detector)), "phase")[0]

    job("auto").output.touch()
    origin = job("auto").origin(open_capture(captures[0], job("auto").settings))
    job("auto").receipt.write_text(json.dumps({"made_from": origin}))
    assert job("spectral").is_finished()
    with pytest.raises(InputError, match=r"gate\.detector"):
        job("variance").is_finished()
    del origin["settings"]["gate"]
    job("auto").receipt.write_text(json.dumps({"made_from": origin}))
    assert job("auto").is_finished()
    assert job("variance").is_finished()
    with pytest.raises(InputError, match=r"gate\.detector"):
        job("spectral").is_finished()


def test_a_scheduler_that_is_not_there(captures, out, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with pytest.raises(ValueError, match="cannot reach a Dask scheduler"):
        next(cluster.outcomes(jobs_for(captures, out, SETTINGS, "phase"), free_endpoints(1)[0], None))

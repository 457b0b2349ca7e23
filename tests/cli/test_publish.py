"""`replay --publish`, `subscribe`, and the file and simulator drivers."""

import json
import subprocess
import time

import numpy as np
import zmq
from commands import RADAR_DRIVER, RADAR_PIPELINE, RATE, rows_of, strict_rows
from signals import assert_identical, process, scene

from radar_pipeline.transport.sockets import free_endpoints


def test_a_late_subscriber_gets_every_row_that_replay_prints(rng, tmp_path, spawn):
    np.save(tmp_path / "a.npy", scene(rng, 1280, 3, 50)[0])
    (endpoint,) = free_endpoints(1)
    words = ("replay", tmp_path / "a.npy", *RATE, "--set", f"output.endpoint={endpoint}")
    replay = spawn(
        *RADAR_PIPELINE, *words, "--publish", "--speed", 2, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    while b"Waiting for a subscriber" not in replay.stderr.readline():
        assert replay.poll() is None
    assert rows_of("subscribe", endpoint, "--count", 500) == rows_of(*words)
    assert replay.wait(30) == 0


def test_a_slow_subscriber_holds_a_replay_back(rng, tmp_path, spawn, context):
    np.save(tmp_path / "a.npy", scene(rng, 800, 4, 500, snr_db=40)[0].astype(np.complex64))
    (endpoint,) = free_endpoints(1)
    settings = (f"--set=output={{endpoint: '{endpoint}', queue_bytes: 4MiB}}", "--set=gate.window=8")
    replay = spawn(
        *RADAR_PIPELINE, "replay", tmp_path / "a.npy", *RATE, *settings, "--publish", stdout=subprocess.DEVNULL
    )
    sub = context.socket(zmq.SUB)
    sub.rcvhwm, sub.rcvbuf = 1, 2**16
    sub.subscribe("")
    sub.connect(endpoint)
    messages = []
    while not messages or messages[-1].get("state") != "finished":
        messages.append(json.loads(sub.recv_multipart()[1]))
        if len(messages) == 5:
            time.sleep(1)  # long enough for every queue to fill
    rows = sum(len(message["measurements"]["bin"]) for message in messages if "measurements" in message)
    assert rows == messages[-1]["counters"]["measurements"] > 45_000
    assert replay.wait(30) == 0


def test_the_file_driver_and_subscribe(daemon, rng, tmp_path, spawn):
    samples = scene(rng, 640, 3, 2)[0]
    np.save(tmp_path / "a.npy", samples)
    daemon.start()
    assert subprocess.run([*RADAR_DRIVER, "file", tmp_path / "a.npy", "--to", daemon.source, *RATE]).returncode == 0
    daemon.settled(samples_received=640)
    assert_identical(daemon.found, process(samples))
    (status,) = rows_of("subscribe", "-c", daemon.file, "--topic", "status", "--count", 1)
    assert status["counters"]["measurements"] == 10

    looping = spawn(*RADAR_DRIVER, "file", tmp_path / "a.npy", "-c", daemon.file, "--loop", *RATE)
    observer = spawn(*RADAR_PIPELINE, "subscribe", daemon.sink, stdout=subprocess.PIPE, text=True)
    assert len(strict_rows(observer.stdout.readline())[0]["phase_diff_rad"]) == 3
    assert daemon.status(lambda status: status["counters"]["restarts"] >= 3)["counters"]["messages_rejected"] == 0
    for child in (looping, observer):
        child.terminate()
        assert child.wait(30) == 0


def test_a_driver_says_what_is_wrong(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((200, 2)))
    for words, cause in (
        (["--to", free_endpoints(1)[0]], "sample_rate_hz"),
        (["--to", "5555", *RATE], "tcp://HOST:PORT"),
    ):
        done = subprocess.run(
            [*RADAR_DRIVER, "file", tmp_path / "a.npy", *words], capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 2
        assert cause in done.stderr

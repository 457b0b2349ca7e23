"""The product in a Python from which what Windows lacks has been taken away. It still runs on this system's kernel."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from commands import RADAR_DRIVER, RADAR_PIPELINE, RATE, run, strict_rows
from signals import noise

from radar_pipeline import Subscriber
from radar_pipeline.transport.sockets import free_endpoints

# Every Python process reads this at its start, so children and workers are deprived as well.
SITE_CUSTOMIZE = """
import _signal, _socket, os, signal, socket, sys

# These have other ways on Windows, and need the missing parts here.
import asyncio, locket, multiprocessing.connection, multiprocessing.resource_tracker, psutil, subprocess

multiprocessing.resource_tracker._HAVE_SIGMASK = False
pair, family = socket.socketpair, socket.AF_UNIX
socket.socketpair = lambda: pair(family)

for name in "fcntl", "termios", "tty", "pty", "grp":
    sys.modules[name] = None
for module, names in {
    signal: "SIGHUP SIGPIPE SIGQUIT SIGUSR1 SIGUSR2 SIGALRM pthread_sigmask SIG_BLOCK SIG_UNBLOCK alarm setitimer",
    socket: "AF_UNIX MSG_DONTWAIT MSG_NOSIGNAL SO_REUSEPORT TCP_KEEPIDLE",
    os: "fork sched_getaffinity sched_setaffinity killpg setsid pread pwrite fdatasync statvfs O_NONBLOCK",
}.items():
    for name in names.split():
        delattr(module, name)
signal.SIGBREAK = _signal.SIGUSR2
"""


@pytest.fixture(scope="module")
def deprived(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "sitecustomize.py").write_text(SITE_CUSTOMIZE)
    environment = os.environ | {"PYTHONPATH": str(folder), "NOTIFY_SOCKET": str(folder / "notify")}
    program = "import signal, sys; assert signal.SIGBREAK and sys.modules['fcntl'] is None"
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    return environment


@pytest.fixture
def tone(rng):
    return (np.exp(0.4j * np.arange(1024)[:, None] + [0, 0.5j]) + 0.05 * noise(rng, (1024, 2))).astype("<c8")


def test_every_module_imports(deprived):
    program = """
import importlib, pkgutil, radar_drivers, radar_pipeline
for package in radar_pipeline, radar_drivers:
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        print(importlib.import_module(module.name).__name__)
"""
    done = subprocess.run([sys.executable, "-c", program], env=deprived, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {"radar_pipeline.transport.sender", "radar_drivers.dca1000.console"} <= set(done.stdout.split())


def test_a_driver_feeds_the_daemon_and_ctrl_break_stops_both(deprived, spawn, tone):
    source, sink = free_endpoints(2)
    endpoints = "--set", f"input.endpoint={source}", "--set", f"output.endpoint={sink}"
    daemon = spawn(*RADAR_PIPELINE, "run", *endpoints, env=deprived)
    with Subscriber(sink, ["phase", "status"]) as subscriber:

        def next_of(topic):
            while not ((message := subscriber.receive(0.2)) and message.topic == topic):
                assert daemon.poll() is None
            return message

        next_of("status")
        words = "pipe", "--dtype", "cf32_le", "--channels", 2, "--sample-rate", 8000, "--to", source
        driver = spawn(*RADAR_DRIVER, *words, env=deprived, stdin=subprocess.PIPE, bufsize=0)
        driver.stdin.write(tone.tobytes())
        assert next_of("phase").measurements.phase_diff_rad[0, -1] == pytest.approx(0.5, abs=0.05)
    for process in driver, daemon:
        process.send_signal(signal.SIGUSR2)
        assert process.wait(60) == 0


def test_batch(deprived, tone, tmp_path):
    np.save(tmp_path / "a.npy", tone)
    done = run("batch", tmp_path / "a.npy", "--out-dir", tmp_path, "--workers", 1, *RATE, env=deprived)
    assert done.returncode == 0, done.stderr
    assert strict_rows((tmp_path / "a.jsonl").read_text())


def test_the_demo_names_the_encoding_of_every_text_file(deprived):
    done = run("demo", "--set", "simulation.duration_s=0.5", env=deprived | {"PYTHONWARNDEFAULTENCODING": "1"})
    assert done.returncode == 0, done.stderr
    ours = [line for line in done.stderr.splitlines() if "EncodingWarning" in line and "site-packages" not in line]
    assert [line for line in ours if "simd" not in line] == []  # the kernel cache writes only ASCII


@pytest.mark.parametrize("command", ["probe", "subscribe"])
def test_ipc_is_refused_with_the_alternative(deprived, tmp_path, command):
    done = run(command, f"ipc://{tmp_path}/socket", env=deprived)
    assert (done.returncode, "use tcp://" in done.stderr) == (2, True), done.stderr

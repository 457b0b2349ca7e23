"""Drives a daemon on loopback while senders and subscribers are killed and restarted, and rubbish is mixed in.

Each sender reports, before it sends, what its next message should add to the daemon's counters. It is killed at a
random moment, so the daemon must have counted exactly some unbroken first part of those reports: all of it that
arrived, and nothing else. Exits 1 if the books do not balance, or if memory grows by 5% after the warm-up.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import zmq
from harness import Daemon, running_daemon

from radar_pipeline import Block
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import Simulator
from radar_pipeline.transport.wire import Bytes, encode_block

RATE_HZ = 8000.0
COUNTED = ("samples_received", "samples_lost", "messages_rejected")
MAX_MESSAGE_BYTES = 2**21
WARM_UP_SHARE = 0.2
MOST_GROWTH = 0.05

Totals = tuple[int, int, int]


def messages(seed: int) -> Iterator[tuple[list[Bytes], Totals]]:
    """One run's messages, each with what it adds to the COUNTED counters."""
    rng = np.random.default_rng(seed)
    shape: Any = {"channels": int(rng.choice([2, 4, 8])), "bins": int(rng.choice([1, 16, 64])), "seed": seed}
    simulator, first = Simulator(Scene(kind="complex" if seed % 3 else "real", **shape)), 0
    for number in itertools.count():
        lost = int(rng.integers(1, 500)) if number and rng.random() < 0.02 else 0
        samples = simulator.take(int(rng.integers(1, 300))).samples
        if rng.random() < 0.01:
            samples[0, 0, 0] = np.nan
        block = Block(samples, first + lost, RATE_HZ, time.time_ns(), bool(rng.random() < 0.01), f"soak-{seed}")
        topic, header, data = frames = encode_block(block)
        yield frames, (len(block), lost, 0)
        first += lost + len(block)
        if rng.random() < 0.05:
            rubbish: list[list[Bytes]] = [
                frames,  # now late
                [rng.bytes(40)],
                [topic, rng.bytes(60), data],
                [topic, header, data[:-1]],
                [topic, header, data, b""],
                [topic, bytes(header).replace(b'"v":1', b'"v":2'), data],
                [topic, header, bytes(MAX_MESSAGE_BYTES + 1)],
            ]
            yield rubbish[rng.integers(len(rubbish))], (0, 0, 1)


def send(endpoint: str, seed: int, report: Connection) -> None:
    socket = zmq.Context().socket(zmq.PUSH)
    socket.connect(endpoint)
    for frames, adds in messages(seed):
        report.send(adds)
        socket.send_multipart(frames)
        time.sleep(adds[0] / RATE_HZ / 4)  # four times real time


def one_life(daemon: Daemon, seed: int, seconds: float) -> list[Totals]:
    """Start a sender and kill it. Returns the running totals after each message that it meant to send."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    sender = multiprocessing.get_context("spawn").Process(target=send, args=(daemon.source, seed, theirs), daemon=True)
    sender.start()
    theirs.close()
    reports, deadline = [(0, 0, 0), ours.recv()], time.monotonic() + seconds
    with ours, contextlib.suppress(EOFError):
        while True:
            reports.append(ours.recv())
            if time.monotonic() > deadline:
                sender.kill()
    sender.join()
    return [(a, b, c) for a, b, c in np.cumsum(reports, 0).tolist()]


def settled_counters(daemon: Daemon) -> dict[str, int]:
    before = None
    while (counters := daemon.status()["counters"]) != before:
        before = counters
        time.sleep(0.15)
    return dict(counters)


def soak(daemon: Daemon, seconds: float, rng: np.random.Generator) -> bool:
    began, lives, faults, memory = time.monotonic(), 0, 0, []
    counters = settled_counters(daemon)
    command = [sys.executable, "-m", "radar_pipeline", "subscribe", daemon.sink]
    while (elapsed := time.monotonic() - began) < seconds:
        # One subscriber reads, and the other is stalled by a pipe that nobody empties.
        subscribers = [subprocess.Popen(command, stdout=out) for out in (subprocess.DEVNULL, subprocess.PIPE)]
        try:
            if lives % 10 == 9:
                daemon.process.send_signal(signal.SIGHUP)
            totals = one_life(daemon, int(rng.integers(2**31)), rng.uniform(0.5, 4))
        finally:
            for subscriber in subscribers:
                subscriber.kill()
                subscriber.communicate()
        before, counters, lives = counters, settled_counters(daemon), lives + 1
        added = tuple(counters[name] - before[name] for name in COUNTED)
        accounted = sum(counters[f"samples_{fate}"] for fate in ("processed", "discarded", "pending"))
        if added not in totals or accounted != counters["samples_received"]:
            faults += 1
            print(f"Sender {lives} meant to add {totals[-1]} to {COUNTED}, and the daemon added {added}: {counters}")
        if elapsed > WARM_UP_SHARE * seconds:
            memory.append(daemon.resident_mb())
    span = max(len(memory) // 8, 1)
    early, late = np.median(memory[:span]), np.median(memory[-span:])
    print(f"{lives} senders and {2 * lives} subscribers were killed in {time.monotonic() - began:.0f} s.")
    print(", ".join(f"{name} {value:,}" for name, value in counters.items() if value))
    print(f"Senders whose counts did not match exactly: {faults}.")
    print(
        f"Resident memory: {early:.1f} MB after warm-up, {late:.1f} MB at the end "
        f"({late / early - 1:+.1%}), {max(memory):.1f} MB at most."
    )
    return not faults and bool(late < early * (1 + MOST_GROWTH))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not 10 <= options.seconds <= 86_400:
        parser.error("--seconds must be from 10 to 86400")
    with tempfile.TemporaryDirectory() as folder:
        settings = (
            f"record.path={folder}/soak",
            "record.max_total_bytes=200MB",
            f"input.max_message_bytes={MAX_MESSAGE_BYTES}",
        )
        with running_daemon(*settings, "log.level=error") as daemon:
            passed = soak(daemon, options.seconds, np.random.default_rng(options.seed))
    sys.exit(not passed)


if __name__ == "__main__":
    main()

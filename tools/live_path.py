"""The live path between processes, on loopback: a sender, a daemon and a subscriber, with 4 complex channels x 256 bins."""

import multiprocessing
import time
from typing import Any

import numpy as np
import zmq
from harness import running_daemon

from radar_pipeline import Sender, Subscriber
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings.scene import Scene, Target
from radar_pipeline.simulation import Simulator
from radar_pipeline.transport.wire import decode_message

RATE_HZ, WINDOW, BINS, LOOP_WINDOWS, WARM_UP_WINDOWS = 8000.0, 128, 256, 64, 64


def _windows(step: int) -> Array:
    """With an echo in every `step`th bin."""
    targets = tuple(Target(bin=b, frequency_hz=500 + 10 * b, snr_db=10) for b in range(0, BINS, step))
    return Simulator(Scene(bins=BINS, targets=targets)).take(LOOP_WINDOWS * WINDOW).samples.reshape(-1, WINDOW, 4, BINS)


def _send(endpoint: str, step: int, loops: int, began: Any) -> None:
    samples = _windows(step).reshape(-1, 4, BINS)
    with Sender(endpoint, RATE_HZ) as sender:
        began.value = time.monotonic()
        for _ in range(loops):
            sender.send(samples)


def highest_rate(step: int, loops: int) -> float:
    """Samples a second, from the first one sent until the subscriber holds the last row.

    The daemon holds the sender back, so this is the most that gets through with nothing lost.
    """
    processes, instants = multiprocessing.get_context("spawn"), loops * LOOP_WINDOWS * WINDOW
    began, expected, rows = processes.Value("d"), loops * LOOP_WINDOWS * len(range(0, BINS, step)), 0
    with running_daemon("log.level=error") as daemon, Subscriber(daemon.sink, ["phase", "status"]) as subscriber:
        subscriber.receive()
        sender = processes.Process(target=_send, args=(daemon.source, step, loops, began), daemon=True)
        sender.start()
        for message in subscriber:
            if message.topic == "phase":
                rows += np.count_nonzero(message.measurements.bin % step == 0)
            if message.stream and message.stream.next_sample == instants:
                break
            if sender.exitcode:
                raise SystemExit("The sender has failed.")
        seconds, counters = time.monotonic() - began.value, daemon.status()["counters"]
        sender.join()
    if (rows, counters["samples_processed"], counters["samples_lost"]) != (expected, instants, 0):
        raise SystemExit(f"{rows:,} of {expected:,} rows arrived, so the rate would mean nothing.")
    return float(instants * 4 * BINS / seconds)


def latencies_ms(step: int, block: int, seconds: float) -> list[float]:
    """In real time, from sending the last sample of a window to receiving the message with its results."""
    windows, times = _windows(step), []
    with (
        running_daemon("log.level=warning") as daemon,
        Sender(daemon.source, RATE_HZ) as sender,
        zmq.Context().socket(zmq.SUB) as results,
    ):
        results.rcvtimeo = 5000
        results.subscribe("phase")
        results.connect(daemon.sink)
        due = time.perf_counter() + 0.5
        for number in range(WARM_UP_WINDOWS + round(seconds * RATE_HZ / WINDOW)):
            for first in range(0, WINDOW, block):
                due += block / RATE_HZ
                time.sleep(max(due - time.perf_counter(), 0))
                sent = time.perf_counter()
                sender.send(windows[number % LOOP_WINDOWS, first : first + block])
            frames = results.recv_multipart()
            times.append(1000 * (time.perf_counter() - sent))
            if len(decode_message(frames).measurements) < len(range(0, BINS, step)):
                raise SystemExit("Results are missing, so the times would mean nothing.")
    return times[WARM_UP_WINDOWS:]


def print_table(seconds: float) -> None:
    print("| Bins lit | Highest rate (MS/s) | Samples in a block | Median latency (ms) | 99th percentile (ms) |")
    print("|---:|---:|---:|---:|---:|")
    for step, block in ((50, 128), (1, 128), (1, 32)):
        rate = f"{highest_rate(step, round(seconds * (8 if step > 1 else 4))) / 1e6:.0f}" if block == WINDOW else ""
        median, high = np.percentile(latencies_ms(step, block, seconds), [50, 99])
        print(f"| {1 / step:.0%} | {rate} | {block} | {median:.1f} | {high:.1f} |", flush=True)

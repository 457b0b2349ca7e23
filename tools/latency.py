"""Times the live path: from sending the last sample of a window to receiving the message with its results.

4 complex channels x 256 bins at 8 kHz, in real time, through a daemon on loopback. Run it on an idle machine.
"""

import argparse
import time

import numpy as np
import zmq
from harness import running_daemon

from radar_pipeline import Sender
from radar_pipeline.settings.scene import Scene, Target
from radar_pipeline.simulation import Simulator
from radar_pipeline.transport.wire import decode_message

RATE_HZ, WINDOW, BINS, LOOP_WINDOWS, WARM_UP_WINDOWS = 8000.0, 128, 256, 64, 64


def latencies_ms(step: int, block: int, seconds: float) -> list[float]:
    """With an echo in every `step`th bin, sent in blocks of `block` samples."""
    targets = tuple(Target(bin=b, frequency_hz=500 + 10 * b, snr_db=10) for b in range(0, BINS, step))
    samples = Simulator(Scene(bins=BINS, targets=targets)).take(LOOP_WINDOWS * WINDOW).samples
    windows, times = samples.reshape(-1, WINDOW, 4, BINS), []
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
            if len(decode_message(frames).measurements) < len(targets):
                raise SystemExit("Results are missing, so the times would mean nothing.")
    return times[WARM_UP_WINDOWS:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="for each row")
    seconds = parser.parse_args().seconds
    print("| Bins with an echo | Samples in a block | Median (ms) | 99th percentile (ms) |\n|---:|---:|---:|---:|")
    for step, block in ((50, 128), (1, 128), (1, 32)):
        median, high = np.percentile(latencies_ms(step, block, seconds), [50, 99])
        print(f"| {1 / step:.0%} | {block} | {median:.1f} | {high:.1f} |")


if __name__ == "__main__":
    main()

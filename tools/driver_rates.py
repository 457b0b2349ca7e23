"""Measures whether the two fastest receivers are kept up with, each through a daemon on loopback."""

import socket
import struct
import subprocess
import sys
import time
from typing import Any

import numpy as np
from harness import Daemon, running_daemon

DRIVER = [sys.executable, "-m", "radar_drivers"]
KRAKEN_RATE_HZ, KRAKEN_FRAME, KRAKEN_FRAMES = 2_400_000, 2**20, 30
DCA_BITS_PER_S, DCA_SECONDS = 200e6, 10


def final_counters(daemon: Daemon, expected: int) -> Any:
    deadline = time.monotonic() + 10
    while True:
        status = daemon.status()
        counters = status["counters"]
        if (
            counters["samples_received"] + counters["samples_lost"] >= expected and not status["queue_bytes"]
        ) or time.monotonic() > deadline:
            return counters


def kraken() -> str:
    """Frames are served as fast as they are asked for."""
    rng = np.random.default_rng(0)
    echo = np.exp(2j * np.pi * 43_776 / KRAKEN_FRAME * np.arange(KRAKEN_FRAME))
    payload = (rng.standard_normal((5, 2 * KRAKEN_FRAME)).view(complex) + echo).astype("<c8").tobytes()
    header = bytearray(1024)
    for offset, value in (
        (0, 0x2BF7B95A),
        (28, 5),
        (56, KRAKEN_RATE_HZ),
        (64, KRAKEN_FRAME),
        (100, 32),
        (236, 1),
        (240, 1),
        (244, 6),
        (1020, 7),
    ):
        struct.pack_into("<I", header, offset, value)
    with (
        running_daemon("decimate={factor: 600, shift_hz: 100e3}", "log.level=error") as daemon,
        socket.create_server(("127.0.0.1", 0)) as server,
    ):
        command = [*DRIVER, "kraken", "--from", f"127.0.0.1:{server.getsockname()[1]}", "--to", daemon.source]
        with subprocess.Popen(command) as driver, server.accept()[0] as client:
            began = time.monotonic()
            for number in range(KRAKEN_FRAMES):
                struct.pack_into("<I", header, 84, number)
                client.recv(64)
                client.sendall(header)
                client.sendall(payload)
            counters = final_counters(daemon, KRAKEN_FRAME * KRAKEN_FRAMES)
            rate = counters["samples_received"] / (time.monotonic() - began)
            driver.terminate()
    outcome = (
        f"{rate / 1e6:.1f} MS/s, {rate / KRAKEN_RATE_HZ:.1f} times real time; {counters['samples_lost']} samples lost"
    )
    return f"| KrakenSDR, 5 channels, shifted and decimated by 600 | {outcome} |"


def dca1000() -> str:
    """Packets are sent at the stated rate, whether or not they are taken."""
    payload, chirp_bytes = np.random.default_rng(0).integers(-999, 999, 2**20, np.int16).tobytes(), 4 * 4 * 256
    count = round(DCA_BITS_PER_S / 8 * DCA_SECONDS / 1456)
    settings = (
        "dca1000={iq_order: iq, lanes: 2, samples_per_chirp: 256, chirps_per_frame: 128}",
        f"stream.sample_rate_hz={DCA_BITS_PER_S / 8 / chirp_bytes}",
        "fmcw.enabled=true",
    )
    with running_daemon(*settings, "log.level=error") as daemon, socket.socket(type=socket.SOCK_DGRAM) as card:
        address = ("127.0.0.1", int(daemon.source.rpartition(":")[2]))  # the same number, but UDP
        command = [*DRIVER, "dca1000", "--listen", f"{address[0]}:{address[1]}", "--to", daemon.source]
        with subprocess.Popen([*command, *(f"--set={setting}" for setting in settings)]) as driver:
            time.sleep(3)
            began = time.monotonic()
            for number in range(count):
                if number % 16 == 0:
                    time.sleep(max(began + DCA_SECONDS * number / count - time.monotonic(), 0))
                at = number % 1400 * 1456
                card.sendto(struct.pack("<IQ", number + 1, number * 1456)[:10] + payload[at : at + 1456], address)
            rate, sent = count * 1456 * 8 / (time.monotonic() - began), count * 1456 // chirp_bytes
            received = final_counters(daemon, sent)["samples_received"]
            driver.terminate()
    outcome = f"{rate / 1e6:.0f} Mbit/s; {received:,} of {sent:,} chirps arrived"
    return f"| DCA1000, 4 receivers x 256 samples, with the range transform | {outcome} |"


if __name__ == "__main__":
    print("\n".join(["| Path | Result |", "|---|---|", kraken(), dca1000()]))

"""Prints the tables of docs/performance.md, in about ten minutes.

Run it on an idle machine with 8 GB of memory free.
"""

import argparse
import logging
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

# Its threads spin after FilterPy has used them, and would take the second core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import live_path
import numpy as np
import peers
import textbook_chain
from object_scenes import three_people
from public_recordings import ti_chirps
from workloads import WINDOW, Workload, generate, recorded_doppler, recorded_fmcw

import radar_pipeline
from radar_pipeline.captures import open_capture
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.threads import on_separate_cores, worker
from radar_pipeline.results.files import results_file

REPEATS = 7

WORKLOADS = [
    *(
        Workload(kind, step=step, frames=frames)
        for kind in ("real", "complex", "int16", "complex int16")
        for step, frames in ((1, False), (50, False), (1, True))
    ),
    *(Workload("complex", channels, step=step) for channels in (2, 32) for step in (1, 50)),
    Workload("real", 4, 1),
    *(Workload("complex", 4, bins) for bins in (1, 16, 128)),
    *(Workload("complex", 4, 16_384, step) for step in (1, 50)),
]


def seconds(jobs: Sequence[Callable[[], object]]) -> Array:
    """Shaped (repeat, job). The jobs take turns, so that a busy moment of the machine falls on all of them."""
    times = np.empty((REPEATS, len(jobs)))
    for repeat, number in np.ndindex(times.shape):
        began = time.perf_counter()
        jobs[number]()
        times[repeat, number] = time.perf_counter() - began
    return times


def side_by_side(job: Callable[[], object]) -> None:
    """Twice at once, with nothing to wait for in each other. That is the most that a second core can give here."""
    with on_separate_cores(2):
        for future in [worker(number).submit(job) for number in range(2)]:
            future.result()


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*names: str) -> None:
    row(*names)
    print("|---" + "|---:" * (len(names) - 1) + "|")


def beside_peers(data: Path | None) -> None:
    def compare(name: str, ours: Callable[[], object], peer: Callable[[], object]) -> None:
        ours(), peer()
        times = seconds([ours, peer])
        row(name, *(f"{1e3 * each:.1f}" for each in np.median(times, 0)), f"{np.median(times[:, 1] / times[:, 0]):.2f}")

    def compare_with_fft(name: str, samples: Array, window: int, settings: dict[str, Any]) -> None:
        ours = partial(radar_pipeline.process, samples, settings | {"runtime": {"threads": 1}})
        compare(name, ours, peers.FftPeak(samples, window))

    heading("Work", "Ours (ms)", "Peer (ms)", "Our speed / its")
    for load in (Workload(kind, step=step) for step in (1, 50) for kind in ("real", "complex")):
        name = f"Steady tones in {load.lit} of bins, {load.kind}"
        compare_with_fft(name, generate(load).samples, WINDOW, load.settings())
    if data:
        samples, stream = recorded_fmcw(data), {"sample_rate_hz": 5434.8, "frame_samples": 128}
        for name, tones in (("Recorded FMCW frames", 1), ("The same, `max_tones: 3`", 3)):
            compare_with_fft(name, samples, 128, {"stream": stream, "estimator": {"max_tones": tones}})
        stream = {"sample_rate_hz": 8941, "frame_samples": 256}
        compare_with_fft("A recorded Doppler radar with one bin", recorded_doppler(data), 256, {"stream": stream})
    take = three_people(np.random.default_rng(0))
    compare(
        "Simulated chirps to tracks, three people",
        partial(take.solve, estimator={"max_tones": 3}, runtime={"threads": 1}),
        partial(textbook_chain.tracks, take.frames, take.simulated.simulation, take.size_m),
    )


def throughput() -> None:
    heading(
        *("Samples", "Channels", "Bins", "Lit", "Ours", "FFT peak", "FilterPy", "Memory pass"),
        *("Ours / FFT", "2 threads / 1", "2 pipelines / 1", "Error / bound"),
    )
    for load in WORKLOADS:
        data = generate(load)
        samples = data.samples
        one, two = (partial(radar_pipeline.process, samples, load.settings(threads)) for threads in (1, 2))
        found = one()
        if not np.array_equal(found.phase_diff_rad, two().phase_diff_rad, equal_nan=True):
            raise SystemExit("Two threads gave other results than one.")
        peer = peers.FftPeak(samples, WINDOW)
        peer()
        dense = partial(peers.dense_frequency, samples[:WINDOW, :, 0], data.first_w[0])
        times = seconds(
            [
                one,
                peer,
                dense,
                partial(peers.memory_pass, samples),
                two,
                partial(side_by_side, one),
            ]
        )
        counts = np.array([samples.size, samples.size, WINDOW * load.channels, samples.size])
        ours, fft, filterpy, memory = counts / np.median(times[:, :4], 0) / 1e6
        row(
            *(load.kind, load.channels, f"{load.bins:,}", load.lit),
            *(f"{ours:,.0f}", f"{fft:,.0f}", f"{filterpy:.2f}", f"{memory:,.0f}"),
            f"{np.median(times[:, 1] / times[:, 0]):.1f}",
            f"{np.median(times[:, 0] / times[:, 4]):.1f}",
            f"{np.median(2 * times[:, 0] / times[:, 5]):.1f}",
            f"{data.error_over_bound(found):.2f}",
        )


def other_settings() -> None:
    load = Workload("complex", bins=256, windows=16)
    array = {"carrier_hz": 24e9, "positions_m": [[0, 0.00625 * k, 0] for k in range(load.channels)]}
    choices: dict[str, dict[str, Any]] = {
        "gate.detector: spectral": {"gate": {"detector": "spectral"}},
        "gate.remove_dc: false": {"gate": {"remove_dc": False}},
        "gate.background_s: 2": {"gate": {"background_s": 2}},
        "estimator.max_drift_hz_per_s: 4000": {"estimator": {"max_drift_hz_per_s": 4000}},
        "estimator.max_tones: 2": {"estimator": {"max_tones": 2}},
        "estimator.mode: paper": {"estimator": {"mode": "paper"}},
        "interference.enabled: true": {"interference": {"enabled": True}, "array": array},
    }
    heading("Setting", "100% lit", "2% lit")
    captures = [generate(load._replace(step=step)).samples for step in (1, 50)]
    for name, choice in choices.items():
        jobs = [partial(radar_pipeline.process, samples, load.settings() | choice) for samples in captures]
        row(f"`{name}`", *(f"{captures[0].size / each / 1e6:.0f}" for each in np.median(seconds(jobs), 0)))


def detectors_behind_fmcw(data: Path | None) -> None:
    if data is None:
        return
    chirps = np.tile(ti_chirps(data).astype(np.complex64), (40, 1, 1))
    chirps += np.random.default_rng(0).normal(0, 3, (*chirps.shape, 2)).astype(np.float32).view(np.complex64)[..., 0]
    settings = Workload("complex", frames=True).settings() | {"fmcw": {"enabled": True}}
    jobs = [
        partial(radar_pipeline.process, chirps, settings | {"gate": {"detector": name}})
        for name in ("variance", "auto")
    ]
    heading("From raw chirps", "`variance`", "`auto`")
    row("Recorded FMCW frames", *(f"{chirps.size / each / 1e6:.0f}" for each in np.median(seconds(jobs), 0)))


def growth() -> None:
    def peak_bytes(job: Callable[[], object]) -> int:
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    heading("Ten times the", "From", "To", "Time", "Memory")
    usual = Workload("complex", 4, 1024, windows=48)
    small = partial(radar_pipeline.process, generate(usual).samples, usual.settings())
    for name, size in (("bins", usual.bins), ("channels", usual.channels), ("windows", usual.length)):
        large = partial(radar_pipeline.process, generate(usual._replace(**{name: 10 * size})).samples, usual.settings())  # type: ignore[arg-type]
        times, memory = seconds([small, large]), peak_bytes(large) / peak_bytes(small)
        row(name, f"{size:,}", f"{10 * size:,}", f"x {np.median(times[:, 1] / times[:, 0]):.1f}", f"x {memory:.1f}")


def writing() -> None:
    def replay(capture: Path, load: Workload, suffix: str | None) -> None:
        """To a new file each time, since removing an old one takes the file system a while."""
        pipeline = radar_pipeline.Pipeline(load.settings())
        with results_file(capture.with_name(f"{time.monotonic_ns()}{suffix or '.jsonl'}")) as write:
            for block in open_capture(capture).blocks():
                found = pipeline.push(block)
                if suffix:
                    write(found)

    heading("Samples", "Lit", "No output (s)", ".jsonl (s)", ".csv (s)", ".parquet (s)")
    for load in (
        Workload("real", windows=96),
        Workload("complex", windows=96),
        Workload("complex", step=50, windows=96),
    ):
        with tempfile.TemporaryDirectory() as folder:
            np.save(capture := Path(folder, "capture.npy"), generate(load).samples)
            suffixes = (None, ".jsonl", ".csv", ".parquet")
            times = np.median(seconds([partial(replay, capture, load, suffix) for suffix in suffixes]), 0)
        row(load.kind, load.lit, *(f"{each:.2f}" for each in times))


def main() -> None:
    arguments: argparse.Namespace
    tables = {
        "peers": lambda: beside_peers(arguments.data),
        "throughput": throughput,
        "settings": other_settings,
        "detectors": lambda: detectors_behind_fmcw(arguments.data),
        "growth": growth,
        "writing": writing,
        "live": partial(live_path.print_table, 20),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(tables), action="append", help="one table; repeatable")
    parser.add_argument("--data", type=Path, help="the folder of public recordings; without it their rows are left out")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # the search for a rate overloads the transport on purpose
    for name in arguments.only or tables:
        tables[name]()  # type: ignore[operator]
        print()


if __name__ == "__main__":
    main()

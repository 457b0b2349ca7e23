"""Prints the solver's table of docs/performance.md. Run it on an idle machine, with OPENBLAS_NUM_THREADS=1."""

import time

import numpy as np

from radar_pipeline import Pipeline, Solver
from radar_pipeline.settings.scene import Mover, Scene
from radar_pipeline.simulation import Simulator
from radar_pipeline.simulation.movers import geometry_of

WINDOW, WINDOWS, RATE_HZ, WAVELENGTH_M = 128, 180, 7680.0, 0.0125
TURN = 2 * np.pi * np.arange(8) / 8
ARRAYS: dict[str, list[tuple[float, float, float]]] = {
    "line": [(0, k / 2, 0) for k in range(8)],
    "circle": [(0.65 * np.cos(angle), 0.65 * np.sin(angle), 0) for angle in TURN],
    "plane": [(0, k // 2 / 2, k % 2 / 2) for k in range(8)],
}


def bearings_a_second(elements: list[tuple[float, float, float]], rows: int = 4096) -> float:
    rng = np.random.default_rng(0)
    azimuth = rng.uniform(-1, 1, rows)
    phases = 2 * np.pi * np.array(elements)[:, :2] @ [np.cos(azimuth), np.sin(azimuth)]
    samples = 3 * np.exp(1j * (0.7 * np.arange(WINDOW)[:, None, None] + phases))
    samples += rng.standard_normal((*samples.shape, 2)).view(complex)[..., 0]
    array = {"positions_m": (WAVELENGTH_M * np.array(elements)).tolist(), "carrier_hz": 24e9}
    settings = {"stream": {"sample_rate_hz": RATE_HZ}, "array": array}
    pipeline, solver = Pipeline(settings), Solver(settings)
    found, began = pipeline.push(samples), time.perf_counter()
    return sum(len(solver.push(found, pipeline.stream).positions) for _ in range(5)) / (time.perf_counter() - began)


def updates_a_second(targets: int = 50) -> float:
    """From measurements to tracks, with each target lighting several bins."""
    movers = [Mover(position_m=(20 + 8 * k, 10 * np.sin(k)), velocity_m_s=(2, np.cos(k))) for k in range(targets)]
    scene = Scene(channels=8, bins=8 * targets + 40, sample_rate_hz=RATE_HZ, targets=(), movers=tuple(movers))
    settings = geometry_of(scene) | {"stream": {"sample_rate_hz": RATE_HZ}}
    source, pipeline, solver, spent = Simulator(scene), Pipeline(settings), Solver(settings), 0.0
    for _ in range(WINDOWS):
        found, began = pipeline.push(source.take(WINDOW)), time.perf_counter()
        solver.push(found, pipeline.stream)
        spent += time.perf_counter() - began
    if not solver.counters.tracks_alive == solver.counters.tracks_confirmed == targets:
        raise SystemExit(f"The targets were not tracked, so the time would mean nothing: {solver.counters}")
    return WINDOWS / spent


def seconds_a_window(count: int, windows: int = 12) -> float:
    """With so many positions in each window, two for each object."""
    rng = np.random.default_rng(0)
    bins = np.add.outer(8 * np.arange(count // 2), np.array([20, 22]))
    sines = np.repeat(rng.uniform(-0.7, 0.7, count // 2), 2)
    wave = 2 * np.exp(1j * (0.1 * np.arange(WINDOW)[:, None, None] + np.pi * np.outer(np.arange(8), sines)))
    array = {"positions_m": (WAVELENGTH_M * np.array(ARRAYS["line"])).tolist(), "carrier_hz": 24e9}
    settings = {"stream": {"sample_rate_hz": RATE_HZ}, "array": array, "range": {"step_m": 0.25}}
    pipeline, solver, spent = Pipeline(settings), Solver(settings | {"track": {"max_tracks": 2000}}), []
    for _ in range(windows):
        samples = rng.standard_normal((WINDOW, 8, bins.max() + 1, 2), np.float32).view(np.complex64)[..., 0]
        samples[..., bins.ravel()] += wave
        found, began = pipeline.push(samples), time.perf_counter()
        solver.push(found, pipeline.stream)
        spent.append(time.perf_counter() - began)
    return float(np.median(spent))


if __name__ == "__main__":
    for name, elements in ARRAYS.items():
        print(f"| Bearings, {name} of 8 | {bearings_a_second(elements):,.0f} |")
    print(f"| Updates of 50 tracks | {updates_a_second():,.0f} |")
    for count in (20, 200, 2000):
        print(f"| Positions, {count:,} in each window | {count / seconds_a_window(count):,.0f} |")

"""Random scenes of people, cars and points before a 77 GHz board, as raw chirps and as their truth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline import Pipeline, Solver
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings, as_settings
from radar_pipeline.simulation.bodies import centre_m
from radar_pipeline.simulation.processing import processing_for
from radar_pipeline.simulation.raw import RawSimulator
from radar_pipeline.simulation.truth import window_time_s
from radar_pipeline.solver.chain import Solution

Rng = np.random.Generator
Thing = dict[str, Any]
LOOPS, PERIOD_S = 64, 0.05
# Bins of 0.25 m out to 32 m, and radial speeds up to 6.1 m/s with two transmitters.
_CHIRPS = {"slope_hz_per_s": 18.7e12, "adc_rate_hz": 4e6, "loops_per_frame": LOOPS, "frame_period_s": PERIOD_S}


class Take(NamedTuple):
    settings: dict[str, Any]  # that process it
    simulated: Settings
    frames: Array  # (frame, chirp, receiver, fast time)
    truth_m: Array  # (frame, object, x and y)
    size_m: float

    def solve(self, **sections: dict[str, Any]) -> Solution:
        settings = self.settings | {name: self.settings.get(name, {}) | keys for name, keys in sections.items()}
        pipeline = Pipeline(settings)
        return Solver(settings).push(pipeline.push(np.concatenate(list(self.frames))), pipeline.stream)


def record(objects: list[Thing], duration_s: float, seed: int = 0, transmitters: int = 2, **radar: Any) -> Take:
    """The chirps of one transmitter are as far apart as those of either of two."""
    radar |= {"transmitters_m": [[0, 0.007787 * k, 0] for k in range(transmitters)], "reference_range_m": 10}
    radar |= {"fmcw": _CHIRPS | {"chirp_period_s": 160e-6 / transmitters}}
    scene = {"objects": objects, "duration_s": duration_s, "seed": seed, "carrier_hz": 77e9, "radar": radar}
    simulated = as_settings({"simulation": scene})
    settings = processing_for(simulated)
    settings["stream"]["sample_rate_hz"] = simulated.simulation.radar.rate_hz
    samples = RawSimulator(simulated.simulation).take(simulated.simulation.length).samples
    frames = samples.reshape(-1, transmitters * LOOPS, *samples.shape[1:])
    time_s = window_time_s(as_settings(settings | {"simulation": scene}), LOOPS * np.arange(len(frames)))
    things = [thing for thing in simulated.simulation.objects or () if thing.kind != "clutter"]
    size_m = 4.5 if any(thing.kind == "car" for thing in things) else 1.0
    settings["track"]["object_size_m"] = size_m
    return Take(settings, simulated, frames, np.stack([centre_m(each, time_s)[:, :2] for each in things], 1), size_m)


def passing(kind: str, place_m: complex, velocity_m_s: complex, at_s: float = 0.0, **more: Any) -> Thing:
    """Return an object that is at this place, x + jy, at that time."""
    start_m, snr_db = place_m - at_s * velocity_m_s, {"point": -4, "person": -9, "car": 3}[kind]
    path = {"position_m": [start_m.real, start_m.imag], "velocity_m_s": [velocity_m_s.real, velocity_m_s.imag]}
    return {"kind": kind, "snr_db": snr_db} | path | more


def _polar(size: float, degrees: float) -> complex:
    return complex(size * np.exp(1j * np.radians(degrees)))


def _walk(rng: Rng, degrees: float) -> complex:
    return _polar(rng.uniform(0.9, 1.7), degrees + rng.uniform(-15, 15))


def _spot(rng: Rng) -> complex:
    return _polar(rng.uniform(7, 10), rng.uniform(-20, 20))


def _seed(rng: Rng) -> int:
    return int(rng.integers(2**31))


def walker(rng: Rng) -> Take:
    room = {"kind": "clutter", "position_m": [12, 0], "radius_m": 8, "snr_db": 25}
    return record([passing("person", _spot(rng), _walk(rng, rng.choice([-30, 10, 160])), 1.5), room], 3, _seed(rng))


def three_people(rng: Rng) -> Take:
    spot = _spot(rng)
    paths = [(spot + _polar(0.6, rng.uniform(0, 360)), _walk(rng, degrees)) for degrees in (35, 160, -45)]
    return record([passing("person", *path, rng.uniform(1.7, 2.5)) for path in paths], 4, _seed(rng))


def two_abreast(rng: Rng) -> Take:
    """They set out shoulder to shoulder, and part."""
    spot = _polar(rng.uniform(5, 6), rng.uniform(-20, 20))
    return record([passing("person", spot + 0.4j * side, _walk(rng, 25 * side)) for side in (1, -1)], 4, _seed(rng))


def across_the_beam(rng: Rng) -> Take:
    return record([passing("person", rng.uniform(7, 11), _polar(rng.uniform(0.9, 1.4), 90), 2.5)], 5, _seed(rng))


def halting(rng: Rng) -> Take:
    return record([passing("person", _spot(rng), _walk(rng, 170), 1, halt_s=[1, 4])], 6, _seed(rng))


def turning(rng: Rng) -> Take:
    return record([passing("point", _spot(rng) + 8, _walk(rng, 10) * 2, turn_deg_per_s=-5, snr_db=-6)], 4, _seed(rng))


def car(rng: Rng) -> Take:
    velocity = _polar(rng.uniform(3, 5.5), rng.choice([0, 180]) + rng.uniform(-25, 25))
    return record([passing("car", 17 + 1j * rng.uniform(-4, 4), velocity, 1.5)], 3, _seed(rng))


def two_cars(rng: Rng) -> Take:
    """One is in each lane, and they meet."""
    lane = rng.uniform(-4, 0)
    cars = [passing("car", 17 + 1j * (lane + 3.7 * k), rng.uniform(3, 5.5) * (-1) ** k + 0j, 1.5) for k in range(2)]
    return record(cars, 3, _seed(rng))


def fast_car(rng: Rng) -> Take:
    return record([passing("car", 28 + 1j * rng.uniform(-3, 3), -rng.uniform(9, 12) + 0j)], 1.8, _seed(rng))


def one_cell(rng: Rng) -> Take:
    range_m, degrees = rng.uniform(7, 9), (rng.uniform(-30, -10), rng.uniform(10, 30))
    return record([passing("point", _polar(range_m, each), _polar(1.4, each)) for each in degrees], 2, _seed(rng))


def too_fast(rng: Rng, transmitters: int = 2) -> Take:
    point = passing("point", 30 + 1j * rng.uniform(-5, 5), -rng.uniform(8, 16) + 0j, snr_db=8)
    return record([point], 1.4, _seed(rng), transmitters)


def beside_a_wall(rng: Rng) -> Take:
    person = passing("person", rng.uniform(4.5, 6) + 0.5j, _walk(rng, 0), snr_db=-6)
    return record([person], 3, _seed(rng), wall_y_m=rng.uniform(3.5, 4.5))


def uncalibrated(rng: Rng) -> Take:
    """Each antenna's path is off by 8 degrees and 0.7 dB RMS."""
    take = walker(rng)
    gains = np.exp(rng.normal(0, 0.08, 6) + 1j * np.radians(rng.normal(0, 8, 6)))
    return take._replace(frames=take.frames * np.outer(np.tile(gains[:2], LOOPS), gains[2:])[..., None].astype("c8"))


SCENES: dict[str, Callable[[Rng], Take]] = {
    "A walker among clutter": walker,
    "Three people crossing": three_people,
    "Two people abreast, who part": two_abreast,
    "A walker across the beam": across_the_beam,
    "A walker who halts for 3 s": halting,
    "A walker beside a wall": beside_a_wall,
    "A walker, on an uncalibrated board": uncalibrated,
    "A car": car,
    "Two cars that meet": two_cars,
    "A car past the Doppler limit": fast_car,
    "A point in a gentle turn": turning,
    "Two points in one cell": one_cell,
    "A point past the Doppler limit": too_fast,
    "The same, with one transmitter": lambda rng: too_fast(rng, 1),
}

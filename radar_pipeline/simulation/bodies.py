"""Objects as sets of point scatterers, and where each scatterer is at any time."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.scene import Mover
from radar_pipeline.settings.simulated_objects import SceneObject
from radar_pipeline.simulation.movers import place


class _Part(NamedTuple):
    offset_m: tuple[float, float, float]  # from the object's centre: forward, left and up
    power: float  # its share of the object's echo
    swing: float = 0.0  # its peak forward speed against the centre, over the walking speed; the sign gives the side


_PERSON = (
    _Part((0.0, 0.0, 0.0), 0.76),  # torso
    _Part((0.0, 0.25, -0.2), 0.04, -0.6),  # hands, each against the leg on its side
    _Part((0.0, -0.25, -0.2), 0.04, 0.6),
    _Part((0.0, 0.1, -0.55), 0.06, 0.5),  # knees
    _Part((0.0, -0.1, -0.55), 0.06, -0.5),
    _Part((0.0, 0.1, -0.95), 0.02, 1.0),  # feet, which stand still once in each stride
    _Part((0.0, -0.1, -0.95), 0.02, -1.0),
)
_BRAKING_S = 0.5
_STRIDE_AT_1_M_S = 1.3  # metres in two steps; it grows with the square root of the speed

# The corners, and the middles of the sides, of an outline of 4.5 x 1.8 m.
_CAR = tuple(_Part((x, y, 0.0), 1 / 8) for x in (-2.25, 0.0, 2.25) for y in (-0.9, 0.0, 0.9) if x or y)


def _xyz(vector: tuple[float, ...]) -> Array:
    return np.array([*vector, 0.0][:3])


def _moving_s(thing: SceneObject, time_s: Array) -> Array:
    """Return for how long the object has moved, at its full speed. It slows evenly into a halt, and out of it."""
    if not thing.halt_s:
        return time_s

    def lost_s(since_s: Array) -> Array:
        return np.asarray(np.clip(since_s, 0, _BRAKING_S) ** 2 / (2 * _BRAKING_S) + np.maximum(since_s - _BRAKING_S, 0))

    return np.asarray(time_s - lost_s(time_s - thing.halt_s[0]) + lost_s(time_s - thing.halt_s[1]))


def centre_m(thing: SceneObject, time_s: Array) -> Array:
    """Return where the object's centre is, shaped (..., 3) for times shaped (...)."""
    (x, y, z) = _xyz(thing.position_m)
    (speed_x, speed_y, speed_z) = _xyz(thing.velocity_m_s)
    course = Mover(
        position_m=(x, y),
        velocity_m_s=(speed_x, speed_y),
        turn_deg_per_s=thing.turn_deg_per_s,
        turn_start_s=thing.turn_start_s,
        turn_stop_s=thing.turn_stop_s,
    )
    ground = place(course, moving_s := _moving_s(thing, time_s))
    centre = np.stack([ground.real, ground.imag, z + speed_z * moving_s], -1)
    if thing.vibration_m:  # along the line from the origin, outwards first
        outwards = centre / np.maximum(np.linalg.norm(centre, axis=-1, keepdims=True), 1e-9)
        centre += thing.vibration_m * np.sin(2 * np.pi * thing.vibration_hz * time_s)[..., None] * outwards
    return centre


def _heading_rad(thing: SceneObject, time_s: Array) -> Array:
    """Return the direction that the object faces. One that starts with no speed faces along x."""
    turning_s = np.clip(_moving_s(thing, time_s), thing.turn_start_s, thing.turn_stop_s) - thing.turn_start_s
    start_rad = math.atan2(thing.velocity_m_s[1], thing.velocity_m_s[0])
    return np.asarray(start_rad + math.radians(thing.turn_deg_per_s) * turning_s)


def _parts(thing: SceneObject, rng: np.random.Generator) -> tuple[_Part, ...]:
    if thing.kind == "clutter":
        radii_m = thing.radius_m * np.sqrt(rng.random(thing.scatterers))
        spots_m = radii_m * np.exp(2j * np.pi * rng.random(thing.scatterers))
        return tuple(_Part((spot.real, spot.imag, 0.0), 1 / thing.scatterers) for spot in spots_m)
    return {"point": (_Part((0.0, 0.0, 0.0), 1.0),), "person": _PERSON, "car": _CAR}[thing.kind]


class Body:
    """The scatterers of one object.

    Attributes:
        amplitudes: Each scatterer's, in noise deviations. Their powers add up to the object's `snr_db`.
        reflection_cycles: The phase that each adds on reflection. It is 0 for a point, and otherwise random.
    """

    def __init__(self, thing: SceneObject, rng: np.random.Generator) -> None:
        self.thing = thing
        parts = _parts(thing, rng)
        self.amplitudes = np.sqrt([part.power * 10 ** (thing.snr_db / 10) for part in parts])
        self.reflection_cycles = np.zeros(1) if thing.kind == "point" else rng.random(len(parts))
        self._offsets_m = np.array([part.offset_m for part in parts])
        root_speed = math.sqrt(math.hypot(*thing.velocity_m_s[:2]))
        self._stride_hz = root_speed / _STRIDE_AT_1_M_S
        self._stride_start_cycles = rng.random()
        # A swing of a sin(2 pi f t) peaks at the speed 2 pi f a, and the walking speed is f strides a second.
        self._swings_m = np.array([part.swing for part in parts]) * _STRIDE_AT_1_M_S * root_speed / (2 * np.pi)

    def positions_m(self, time_s: Array) -> Array:
        """Return where the scatterers are, shaped (scatterer, ..., 3) for times shaped (...)."""
        thing = self.thing
        times = time_s.ravel()
        forward, left, up = self._offsets_m.T[:, :, None]
        stride = np.sin(2 * np.pi * (self._stride_hz * _moving_s(thing, times) + self._stride_start_cycles))
        ground = (forward + self._swings_m[:, None] * stride + 1j * left) * np.exp(1j * _heading_rad(thing, times))
        offsets = np.stack([ground.real, ground.imag, np.broadcast_to(up, ground.shape)], -1)
        return np.asarray(centre_m(thing, times) + offsets).reshape(-1, *time_s.shape, 3)

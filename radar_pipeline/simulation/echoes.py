"""Sums the echoes of scatterers, each over its own path from a transmitter to a receiver."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from radar_pipeline.beamforming.geometry import LIGHT_M_S
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation.bodies import Body
from radar_pipeline.simulation.waveforms import Waveform

_WALL = -0.5  # its reflection coefficient
_NEAREST = 1e-3  # of the reference range; an echo from nearer than that grows no further


def receivers_m(scene: Scene) -> Array:
    """Return the receivers' positions, shaped (receiver, 3). By default they lie along y, half a wavelength apart."""
    if scene.radar.receivers_m:
        return np.array(scene.radar.receivers_m)
    return np.outer(np.arange(scene.channels), [0.0, LIGHT_M_S / scene.carrier_hz / 2, 0.0])


def _distance_m(a: Array, b: Array) -> Array:
    return np.asarray(np.sqrt(sum((a[..., axis] - b[..., axis]) ** 2 for axis in range(3))))


def echoes(scene: Scene, waveform: Waveform, bodies: Iterable[Body], start_s: Array) -> Array:
    """Return the mixer's output without noise, shaped (loop, slot, receiver, sample), as complex64.

    `start_s` is (slot, loop): when each transmitter's period starts. A scatterer is taken to be where it is when its
    echo is sampled.
    """
    radar = scene.radar
    receivers = receivers_m(scene)
    transmitters = np.array(radar.transmitters_m)
    paths = [(transmitters, receivers, 1.0)]
    if radar.wall_y_m is not None:  # a leg by way of the wall is as long as one from the antenna's mirror image
        senders, hearers = (each * [1, -1, 1] + [0, 2 * radar.wall_y_m, 0] for each in (transmitters, receivers))
        paths += [(senders, receivers, _WALL), (transmitters, hearers, _WALL), (senders, hearers, _WALL**2)]
    in_phase, quadrature = np.zeros((2, len(receivers), *start_s.shape, waveform.samples), np.float32)
    for body in bodies:
        positions = body.positions_m(waveform.knots_s[:, None, None, None] + start_s)
        scatterers = zip(positions, body.amplitudes, body.reflection_cycles, strict=True)
        for (position, amplitude, reflection), (senders, hearers, walls) in itertools.product(scatterers, paths):
            outward_m = _distance_m(position, senders[:, None])  # (knot, 1, slot, loop)
            back_m = _distance_m(position, hearers[:, None, None])  # (knot, receiver, slot, loop)
            delay_s = (outward_m + back_m) / LIGHT_M_S
            cycles = waveform.mixed_cycles(delay_s) + reflection
            cycles -= np.rint(cycles[1])  # single precision is enough for what is left
            angle_rad = waveform.at_samples((2 * np.pi * cycles).astype(np.float32))
            gain = walls * amplitude * math.sqrt(scene.noise_variance)
            if radar.reference_range_m:  # the radar equation: power falls as 1 / (outward x back)^2
                spreading = outward_m[1] * back_m[1] / radar.reference_range_m**2
                gain = gain / np.maximum(spreading, _NEAREST**2)[..., None]
            size = np.multiply(gain, waveform.envelope(delay_s), dtype=np.float32)
            for total, wave in ((in_phase, np.cos(angle_rad)), (quadrature, np.sin(angle_rad))):
                wave *= size
                total += wave
    mixed = np.empty((*start_s.T.shape, len(receivers), waveform.samples), np.complex64)
    mixed.real, mixed.imag = in_phase.swapaxes(0, 2), quadrature.swapaxes(0, 2)
    mixed[:, sorted(set(radar.inverted_transmitters))] *= -1
    mixed[:, :, sorted(set(radar.inverted_receivers))] *= -1
    if radar.receiver_phases_deg:
        mixed *= np.exp(1j * np.radians(radar.receiver_phases_deg))[:, None]
    return mixed

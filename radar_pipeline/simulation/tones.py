"""Scenes with known truth, and the Cramer-Rao bounds that estimates of them are held to."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.block import Block
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings
from radar_pipeline.settings.scene import Scene, Target
from radar_pipeline.simulation.movers import add_echo

_BLOCK_SAMPLES = 2**19
_SCATTERERS = 16


def phase_difference_bound_rad(length: int, snr: Array | float, is_complex: bool) -> Array:
    """Return the least deviation of the difference of two channels, each with this tone power over noise power."""
    return np.asarray(np.sqrt((1 if is_complex else 2) / (length * snr)))


def frequency_bound_rad(length: int, summed_snr: Array | float, is_complex: bool) -> Array:
    """Return the least deviation of the frequency in radians a sample, with the SNR summed over channels."""
    return np.asarray(np.sqrt((6 if is_complex else 12) / (summed_snr * length * (length**2 - 1))))


def resolved(scene: Scene) -> Scene:
    """Return the same scene with its example targets and random phases written out: the whole truth."""
    rng = np.random.default_rng([scene.seed, 0])
    targets = []
    for target in _examples(scene) if scene.targets is None else scene.targets:
        drawn = tuple(rng.uniform(-180, 180, scene.channels).round(1).tolist())
        targets.append(target.model_copy(update={"phases_deg": target.phases_deg or drawn}))
    return scene.model_copy(update={"targets": tuple(targets)})


def _examples(scene: Scene) -> list[Target]:
    """Return three example echoes, each in its own bin.

    One is strong and steady, one is weak and arrives late, and one fades and accelerates.
    """
    rate = scene.sample_rate_hz
    receding = -1 if scene.kind == "complex" else 1
    drift = min(rate * rate / 3.2e6, 0.1 * rate / scene.duration_s)
    examples = [
        Target(bin=scene.bins // 5, frequency_hz=0.072 * rate, snr_db=25),
        Target(bin=scene.bins // 2, frequency_hz=receding * 0.15 * rate, snr_db=0, start_s=scene.duration_s / 4),
        Target(bin=scene.bins * 4 // 5, frequency_hz=rate / 4, snr_db=12, drift_hz_per_s=drift, fading_hz=rate / 8e3),
    ]
    return [] if scene.movers else examples[: scene.bins]


class Simulator:
    """Makes a scene's samples in order. They are the same however they are cut into blocks."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene = resolved(scene)
        self._next = 0
        self._noise = np.random.default_rng([scene.seed, 1])
        rng = np.random.default_rng([scene.seed, 2])
        dc = scene.dc * np.exp(2j * np.pi * rng.random((scene.channels, scene.bins)))
        self._dc = dc.astype(np.complex64) if scene.kind == "complex" else dc.real.astype(np.float32)
        self.block_length = max(1, _BLOCK_SAMPLES // self._dc.size)
        self._scatterers = [rng.uniform(0, 2 * np.pi, (2, _SCATTERERS)) for _ in scene.targets or ()]

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """The rest of the scene."""
        size = size or self.block_length
        while self._next < self.scene.length:
            yield self.take(min(size, self.scene.length - self._next))

    def take(self, count: int) -> Block:
        scene = self.scene
        first = self._next
        parts = 2 if scene.kind == "complex" else 1
        noise = self._noise.standard_normal((count, scene.channels, scene.bins * parts), np.float32)
        noise *= math.sqrt(scene.noise_variance / parts)
        samples = noise.view(self._dc.dtype)
        samples += self._dc
        time_s = np.arange(first, first + count) / scene.sample_rate_hz
        for target, (angles, offsets) in zip(scene.targets or (), self._scatterers, strict=True):
            age = time_s - target.start_s
            echo = np.exp(2j * np.pi * (target.frequency_hz + target.drift_hz_per_s * age / 2) * age)
            echo *= (age >= 0) & (time_s < (target.stop_s or math.inf))
            if target.fading_hz:  # Rayleigh fading, as the sum of scatterers with their own small Doppler shifts
                turns = 2 * np.pi * target.fading_hz * np.outer(age, np.cos(angles)) + offsets
                echo *= np.exp(1j * turns).sum(1) / math.sqrt(_SCATTERERS)
            amplitude = math.sqrt(scene.noise_variance * 10 ** (target.snr_db / 10) * 2 / parts)
            wave = amplitude * np.outer(echo, np.exp(1j * np.radians(target.phases_deg or ())))
            samples[:, :, target.bin] += wave if parts == 2 else wave.real
        for mover in scene.movers:
            add_echo(samples, mover, time_s, scene)
        self._next += count
        return Block(samples, first, scene.sample_rate_hz)


class Comparison(NamedTuple):
    """A target's rows beside its truth. Errors and deviations are (row, channel), without the reference."""

    windows: int
    rows: Measurements
    true_frequency_hz: Array
    true_phase_diff_rad: Array
    error_rad: Array
    std_rad: Array


def _frequency_hz(scene: Scene, target: Target, time_s: Array) -> Array:
    """Return the target's frequency, aliased into the band that the samples hold."""
    turns = (target.frequency_hz + target.drift_hz_per_s * (time_s - target.start_s)) / scene.sample_rate_hz
    return np.asarray(wrap(2 * np.pi * turns) * scene.sample_rate_hz / (2 * np.pi))


def compare(scene: Scene, target: Target, found: Measurements, settings: Settings) -> Comparison:
    """Compare the measurements with the truth of one target.

    It covers the windows that the target fills, and the rows that are nearer to it than to any other target. `scene`
    must be resolved.
    """
    window = settings.window
    reference = settings.estimator.reference_channel
    frame = settings.stream.frame_samples or scene.length
    starts = (np.arange(0, scene.length, frame)[:, None] + np.arange(0, frame - window + 1, window)).ravel()
    stop_s = min(target.stop_s or math.inf, scene.duration_s)
    starts = starts[
        (starts + 0.5 >= target.start_s * scene.sample_rate_hz)
        & (starts + window - 0.5 <= stop_s * scene.sample_rate_hz)
    ]
    rows = found[(found.bin == target.bin) & np.isin(found.start_sample, starts)]
    time_s = (rows.start_sample + (window - 1) / 2) / scene.sample_rate_hz
    as_seen = np.abs if scene.kind == "real" else np.asarray
    rivals = [other for other in scene.targets or () if other.bin == target.bin]
    distances = [np.abs(as_seen(_frequency_hz(scene, other, time_s)) - rows.frequency_hz) for other in rivals]
    own = np.argmin(distances, 0) == rivals.index(target)
    rows = rows[own]
    frequency_hz = _frequency_hz(scene, target, time_s[own])
    phases = np.radians(target.phases_deg or ())
    others = np.arange(scene.channels) != reference
    mirrored = (frequency_hz < 0) & (scene.kind == "real")
    truth = wrap(np.outer(1 - 2 * mirrored, phases - phases[reference]))
    errors = wrap(rows.phase_diff_rad - truth)[:, others]
    return Comparison(len(starts), rows, as_seen(frequency_hz), truth, errors, rows.phase_diff_std_rad[:, others])

"""Measures a calibration from samples of one steady source in a known direction."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from radar_pipeline.beamforming.geometry import positions_wavelengths, steering_vector
from radar_pipeline.calibration.file import FORMAT, VERSION, Calibration
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.pipeline.chain import Pipeline, reflector_phases
from radar_pipeline.settings import Settings, SettingsLike, as_settings

MOST_ROWS = 200_000  # the rest of a longer capture would add nothing
_FEWEST_WINDOWS = 3
_TWO_TONES_WINDOW = 32
_WANDER_RAD = 0.03  # beyond three stated deviations
_RIVAL_DB, _RIVAL_RAD = 6.0, 0.1


def calibrate(
    samples: Array | Block | Iterable[Block],
    settings: SettingsLike = None,
    *,
    azimuth_deg: float = 0.0,
    elevation_deg: float = 0.0,
    bin: int | None = None,
) -> Calibration:
    """Measure each channel's gain and phase offset from one steady source in the far field.

    Without the array's geometry the source must reach every element in phase, as at the boresight of a flat array.

    Args:
        samples: An array shaped (time, channel, bin) or (time, channel), a `Block`, or the blocks of one run.
        settings: How to process the samples. `calibration.file` and `interference` are ignored.
        azimuth_deg: The source's azimuth, from boresight (+x) towards +y.
        elevation_deg: The source's elevation, towards +z.
        bin: The source's range bin. The default is the strongest that holds an echo in half the windows or more.

    Raises:
        InputError: There is no steady source, it is clipped or has a rival of like strength, a channel is dead, or the
            blocks span a restart or a retune.
        SettingsError: The settings do not suit the samples, or lack the geometry for a source off boresight.
    """
    given = as_settings(settings)
    tree = given.processing()
    if given.estimator.mode == "optimal" and given.window >= _TWO_TONES_WINDOW:  # to see a rival in the source's bin
        tree["estimator"] |= {"max_tones": max(given.estimator.max_tones, 2)}
    pipeline = Pipeline(tree | {"interference": None, "calibration": tree["calibration"] | {"file": None}})
    blocks = (
        [Block(samples)] if isinstance(samples, np.ndarray) else [samples] if isinstance(samples, Block) else samples
    )
    parts, conditions = [], set()
    for block in blocks:
        conditions.add((block.run, block.carrier_hz))
        found = pipeline.push(block)
        parts.append(found if bin is None else found[found.bin == bin])
        if sum(map(len, parts)) > MOST_ROWS:
            break
    runs, carriers = ({value for value in column if value} for column in zip(*conditions or [("", None)], strict=True))
    if len(runs) > 1 or len(carriers) > 1:
        raise InputError(
            "the capture spans a restart or a retune, which may change the offsets; calibrate on one side of it"
        )
    if not any(map(len, parts)):
        why = pipeline.why_nothing() or f"Bin {bin} holds no echo."
        raise InputError(
            f"there is no steady source to calibrate on. {why} For one that does not move, set gate.remove_dc to false"
        )
    rows = _source(Measurements.concatenate(parts), pipeline.counters.windows)
    assert pipeline.stream is not None
    wave_rad = _expected_rad(given, rows.amplitude.shape[1], azimuth_deg, elevation_deg)
    channels = _channels(rows, _sign_of_wave(pipeline.stream, given) * wave_rad, given)
    if (reflector := reflector_phases(pipeline)) is not None:
        channels = [
            channel | {"reflector_rad": float(phase)} for channel, phase in zip(channels, reflector, strict=True)
        ]
    return Calibration.model_validate({
        "format": FORMAT, "version": VERSION, "run": next(iter(runs), None),
        "carrier_hz": next(iter(carriers), given.array.carrier_hz), "source_channels": given.stream.channels,
        "conjugate": given.stream.conjugate, "bin": rows.bin[0], "windows": len(rows),
        "reflector_bin": None if reflector is None else given.calibration.reflector_bin, "channels": channels,
    })  # fmt: skip


def _mean_phase(rows: Measurements) -> Array:
    return np.asarray(np.angle(np.nansum(np.exp(1j * rows.phase_diff_rad), 0)))


def _source(found: Measurements, windows: int) -> Measurements:
    """The usable rows of the strongest bin that holds an echo most of the time."""
    echoes, counts = np.unique(label := found.bin + 1j * found.tone, return_counts=True)
    lasting = [found[label == each] for each in echoes[counts >= max(windows / 2, _FEWEST_WINDOWS)]]
    if not lasting:
        raise InputError(
            f"there is no steady source to calibrate on: the best bin has an echo in {counts.max()} of {windows} "
            f"windows, "
            f"and half of them, and at least {_FEWEST_WINDOWS}, are needed"
        )
    rows, *others = sorted(lasting, key=lambda rows: -np.median(rows.snr_db))
    for other in others:
        differs = np.abs(wrap(_mean_phase(other) - _mean_phase(rows))).max() > _RIVAL_RAD
        if differs and np.median(other.snr_db) > np.median(rows.snr_db) - _RIVAL_DB:
            raise InputError(
                f"bin {rows.bin[0]} holds two sources of like strength; switch one off, or set a frequency band"
                if rows.bin[0] == other.bin[0]
                else f"bins {rows.bin[0]} and {other.bin[0]} hold sources of like strength; choose one with --bin"
            )
    is_dead = np.isnan(rows.phase_diff_rad)
    usable = ~rows.clipped & ~is_dead.any(1)
    if usable.sum() < max(len(rows) / 2, _FEWEST_WINDOWS):
        cause = (
            "it is clipped; lower the gain"
            if rows.clipped.mean() > is_dead.any(1).mean()
            else f"channel {is_dead.mean(0).argmax()} is dead"
        )
        raise InputError(f"the source in bin {rows.bin[0]} cannot be used: {cause}")
    return rows[usable]


def _sign_of_wave(stream: StreamInfo, settings: Settings) -> int:
    """-1 if the rows show a plane wave's phases negated: for a rising chirp, or a real tone of negative Doppler."""
    if not stream.is_complex and settings.solver.real_doppler == "negative":
        return -1
    return stream.phase_sense or 1


def _expected_rad(settings: Settings, channels: int, azimuth_deg: float, elevation_deg: float) -> Array:
    if not (azimuth_deg or elevation_deg or settings.array.positions_m):
        return np.zeros(channels)
    positions = positions_wavelengths(
        settings, channels, "a source off boresight" if azimuth_deg or elevation_deg else "calibrate"
    )
    return np.asarray(np.angle(steering_vector(positions, np.radians(azimuth_deg), np.radians(elevation_deg))))


def _channels(rows: Measurements, expected_rad: Array, settings: Settings) -> list[dict[str, Any]]:
    reference, count, rough = settings.estimator.reference_channel, len(rows), _mean_phase(rows)
    errors, stated = wrap(rows.phase_diff_rad - rough), np.mean(rows.phase_diff_std_rad**2, 0)
    scatter = errors.var(0, ddof=1)
    if np.any(np.sqrt(scatter) > np.minimum(3 * np.sqrt(stated) + _WANDER_RAD, 0.5)):
        raise InputError(
            f"the source in bin {rows.bin[0]} is not steady: the phase of channel {scatter.argmax()} wanders by "
            f"{np.degrees(np.sqrt(scatter.max())):.1f} degrees, where noise explains "
            f"{np.degrees(np.sqrt(stated[scatter.argmax()])):.1f}"
        )
    # Scatter well beyond the stated error is a slow wander, which averaging does not remove.
    excess = np.maximum(scatter - stated * (1 + 3 * np.sqrt(2 / count)), 0)
    shared = np.mean(rows.reference_std_rad**2) / count
    own = np.maximum(stated / count - shared, 0) + excess
    own[reference] = shared
    phases = wrap(rough + errors.mean(0) - expected_rad + expected_rad[reference])
    total = rows.amplitude.sum(0)
    gains = total / total[reference]
    gain_std = (
        (rows.amplitude - gains * rows.amplitude[:, [reference]]).std(0, ddof=1) * np.sqrt(count) / total[reference]
    )
    names = ("phase_rad", "phase_std_rad", "gain", "gain_std")
    return [
        dict(zip(names, values, strict=True))
        for values in np.transpose([phases, np.sqrt(own), gains, gain_std]).tolist()
    ]

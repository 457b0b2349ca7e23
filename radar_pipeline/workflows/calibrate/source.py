"""Chooses the rows that belong to the source of a calibration."""

import numpy as np

from radar_pipeline.calibration.correction import frequencies_hz
from radar_pipeline.calibration.offsets import Sightings, fit_offsets
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.frontends.plan import Plan

_FEWEST_WINDOWS = 3  # of a capture that has so many
_RIVAL_DB, _RIVAL_RAD = 6.0, 0.1
_COMPANION_DB = 20.0  # below the strongest tone, within which others may be the source's. Harmonics are weaker
_ONE_LINE_RAD = 0.05  # RMS, within which one delay must explain tones that were not said to be one source's
_SKIRT_BINS = 2
_LEAKAGE_BINS = 5  # of a range transform: the main lobe of what passes straight from the transmitter to the receivers
_SIDELOBE = 0.03  # of the amplitude
_CLUTTER_BINS = 8
_NARROWEST_BAND = 1 / 16  # of the rate, over which a delay can be told from a wander


def longest_delay_s(plan: Plan, frequency_hz: Array) -> float | None:
    """Return the largest delay that sightings at these frequencies could show, or None if they lie too close."""
    fmcw = plan.settings.fmcw
    rate_hz, length = plan.rate_hz, plan.settings.window
    if fmcw.enabled:
        rate_hz = fmcw.adc_rate_hz or np.inf
        length = rate_hz / frequencies_hz(plan, np.ones(1), np.zeros(1))[0]
    is_wide = np.std(frequency_hz) > _NARROWEST_BAND * rate_hz / 4
    return length / rate_hz / 4 if is_wide else None


def source_of(found: Measurements, plan: Plan, windows: int, is_chosen: bool, has_tones: bool) -> Measurements:
    """Return the usable rows of the strongest echo that is there most of the time, and of its other tones.

    Args:
        is_chosen: Whether the user has named the bin.
        has_tones: Whether the user has said that the source has several tones.
    """
    fewest = min(_FEWEST_WINDOWS, windows)
    echoes, counts = np.unique(label := found.bin + 1j * found.tone, return_counts=True)
    lasting = [found[label == each] for each in echoes[counts >= max(windows / 2, fewest)]]
    if not lasting:
        raise InputError(
            f"there is no steady source to calibrate on: the best bin has an echo in {counts.max()} of {windows} "
            f"windows, and half of them, and at least {fewest}, are needed. For a noise source, set estimator.broadband"
        )
    if not is_chosen:
        beyond = [rows for rows in lasting if not _is_leakage(rows, plan)]
        if leaks := [rows for rows in lasting if _is_leakage(rows, plan)]:
            leak = max(leaks, key=lambda rows: np.median(rows.amplitude))
            beyond = [rows for rows in beyond if not (_is_still(rows, plan).all() and _is_sidelobe(rows, leak))]
        if not beyond and plan.settings.fmcw.enabled:
            raise InputError(
                "the only steady echo is the transmitter's leakage, in the first bins; or name it with --bin"
            )
        lasting = beyond or lasting
    rows, *others = sorted(lasting, key=lambda rows: -np.median(rows.snr_db))
    best, level_db = rows.bin[0], np.median(rows.snr_db)
    tones = [other for other in others if other.bin[0] == best and np.median(other.snr_db) > level_db - _COMPANION_DB]
    if tones and (has_tones or len(tones) > 1):
        together = _usable(Measurements.concatenate([rows, *tones]), fewest)
        seen = sightings_of(together, plan)
        fit = fit_offsets(seen, plan.settings.estimator.reference_channel, longest_delay_s(plan, seen.frequency_hz))
        if fit.delay_s is not None and (has_tones or fit.wander_rad.max() < _ONE_LINE_RAD):
            rows, others = together, [other for other in others if other.bin[0] != best]
    for other in others:
        is_skirt = plan.settings.fmcw.enabled and 0 < abs(other.bin[0] - best) <= _SKIRT_BINS
        differs = np.abs(wrap(_mean_phase(other) - _mean_phase(rows))).max() > _RIVAL_RAD
        if differs and not is_skirt and np.median(other.snr_db) > level_db - _RIVAL_DB:
            raise InputError(
                f"bin {best} holds two sources of like strength; switch one off, or set a frequency band. "
                "If they are two tones of one source, set estimator.max_tones to 2"
                if other.bin[0] == best
                else f"bins {best} and {other.bin[0]} hold sources of like strength; choose one with --bin"
            )
    return _usable(rows, fewest)


def sightings_of(rows: Measurements, plan: Plan) -> Sightings:
    hertz = np.nan_to_num(frequencies_hz(plan, rows.bin, rows.frequency_hz))
    return Sightings(hertz, rows.phase_diff_rad, rows.phase_diff_std_rad**2, rows.reference_std_rad**2, rows.amplitude)


def clutter_variance(rows: Measurements, everything: Measurements, plan: Plan) -> float:
    """Return what the room adds to the variance of a still source's phases.

    The source's bin is taken to hold as much clutter as those around it. No number of windows averages that away.
    """
    if not _is_still(rows, plan).all() or plan.slow.bins <= 2 * _CLUTTER_BINS:
        return 0.0
    still = everything[_is_still(everything, plan)]
    apart = np.abs(still.bin - rows.bin[0])
    beside = still[(apart > _SKIRT_BINS) & (apart <= _CLUTTER_BINS)]
    power = np.bincount(beside.bin - rows.bin[0] + _CLUTTER_BINS, (beside.amplitude**2).mean(1), 2 * _CLUTTER_BINS + 1)
    typical = np.median(np.delete(power, range(_CLUTTER_BINS - _SKIRT_BINS, _CLUTTER_BINS + _SKIRT_BINS + 1)))
    return float(typical / np.log(2) / (rows.amplitude**2).mean(1).sum() / 2)


def _is_still(rows: Measurements, plan: Plan) -> Array:
    return np.asarray(np.abs(rows.frequency_hz) < plan.rate_hz / plan.settings.window)


def _is_leakage(rows: Measurements, plan: Plan) -> bool:
    bin_ = rows.bin[0]
    is_first = bin_ == 0
    if plan.settings.fmcw.enabled:  # the last bins of a whole complex transform lie just below zero range
        is_whole = plan.settings.fmcw.bins is None and plan.signal.source.parts == 2
        is_first = bin_ < _LEAKAGE_BINS or (is_whole and bin_ >= plan.slow.bins - _SKIRT_BINS)
    return bool(is_first and _is_still(rows, plan).mean() > 0.5)


def _is_sidelobe(rows: Measurements, of: Measurements) -> bool:
    apart_rad = np.abs(wrap(_mean_phase(rows) - _mean_phase(of)))
    is_alike = (apart_rad < _RIVAL_RAD + 4 * np.nan_to_num(rows.phase_diff_std_rad).mean(0)).all()
    return bool(is_alike and np.median(rows.amplitude) < _SIDELOBE * np.median(of.amplitude))


def _mean_phase(rows: Measurements) -> Array:
    return np.asarray(np.angle(np.nansum(np.exp(1j * rows.phase_diff_rad), 0)))


def _usable(rows: Measurements, fewest: int) -> Measurements:
    is_dead = np.isnan(rows.phase_diff_rad)
    usable = ~rows.clipped & ~is_dead.any(1)
    if usable.sum() < max(len(rows) / 2, fewest):
        is_clipped = rows.clipped.mean() > is_dead.any(1).mean()
        cause = "it is clipped; lower the gain" if is_clipped else f"channel {is_dead.mean(0).argmax()} is dead"
        raise InputError(f"the source in bin {rows.bin[0]} cannot be used: {cause}")
    return rows[usable]

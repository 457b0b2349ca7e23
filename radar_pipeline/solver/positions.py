"""Positions from ranges and bearings, with the neighbouring bins of one target merged."""

import numpy as np

from radar_pipeline.beamforming.geometry import LIGHT_M_S, direction, direction_slopes
from radar_pipeline.core.pairs import best_of_each
from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.settings import Settings
from radar_pipeline.solver.directions import Arrivals
from radar_pipeline.solver.ghosts import GHOST_KINDS, Echoes, ghosts_among
from radar_pipeline.solver.merging import labels_of, leakage_among
from radar_pipeline.solver.real_array import LEAST_COHERENCE, bin_keys
from radar_pipeline.tracking.site import is_ignored, is_outside

_ONE_BIN_STD, _CENTROID_STD = 12**-0.5, 0.15  # of range, in bins
_SAME_DEVIATIONS = 3.0  # of each of two rows
_SAME_RAD = np.radians(1)
_POINT_SPREAD = 0.5  # bins squared: the most that a range window spreads one point


def _echoes_of(arrivals: Arrivals, rate_hz: float | None) -> Echoes:
    found, bearings = arrivals.found, arrivals.bearings
    total, bias = (np.einsum("nii->ni", each) for each in (bearings.covariance, bearings.bias))
    is_mixed = bearings.misfit | (arrivals.waves > 1) | (found.coherence < LEAST_COHERENCE)
    directions, paired = direction(*bearings.angles.T), np.flatnonzero(arrivals.waves > 1)
    partners = np.full_like(directions, np.nan)
    partners[paired] = directions[paired.reshape(-1, 2)[:, ::-1].ravel()]
    return Echoes(
        window=found.start_sample,
        key=bin_keys(found),
        power=np.maximum((found.amplitude**2).mean(1), 1e-300),
        frequency_hz=found.frequency_hz,
        doubt_hz=(doubt_hz := _SAME_DEVIATIONS * np.nan_to_num(found.frequency_std_hz)),
        slack_hz=doubt_hz + (rate_hz or 0) / found.n_samples / 4,
        direction=directions,
        partner=partners,
        slack_rad=(_SAME_DEVIATIONS * np.sqrt(np.abs(total - bias)) + np.sqrt(bias)).max(1) + _SAME_RAD,
        is_mixed=is_mixed,
        rate_hz=np.full(len(found), rate_hz or 1e30),
    )


def _lists(alternatives_rad: Array) -> Array:
    lists = np.empty(len(alternatives_rad), object)
    lists.fill(())
    for row in np.flatnonzero(~np.isnan(alternatives_rad[:, 0])):
        lists[row] = tuple(np.degrees(alternatives_rad[row][~np.isnan(alternatives_rad[row])]).tolist())
    return lists


def positions(arrivals: Arrivals, settings: Settings, stream: StreamInfo) -> Rows:
    """Return one row for each target. All arrivals must have a bearing, and be in the carrier's sense."""
    found = arrivals.found
    echoes = _echoes_of(arrivals, stream.sample_rate_hz)
    step_m = settings.range.step_m or stream.range_step_m
    range_m = found.range_m
    if settings.range.step_m:
        range_m = np.where(
            np.isnan(range_m), (settings.range.first_m or 0) + settings.range.step_m * found.bin, range_m
        )
    if stream.chirp_slope_hz_per_s:  # a beat holds the Doppler shift too, which the range transform took for range
        range_m = range_m + found.frequency_hz * LIGHT_M_S / (2 * stream.chirp_slope_hz_per_s)
    kept = np.arange(len(found))
    bins = np.ones(len(found), np.int64)
    power, extent = echoes.power, np.zeros(len(found))
    ghost = GHOST_KINDS[np.zeros(len(found), np.int64)]
    if step_m and settings.solver.merge_bins:  # the centroid of power gives the range, and the strongest bin the rest
        labels = labels_of(echoes, arrivals.bearings.angles, arrivals.bearings.alternatives)
        kept = np.sort(best_of_each(labels, -power))
        kept = kept[~leakage_among(echoes, kept)]
        bins, total = np.bincount(labels)[labels[kept]], np.bincount(labels, power)
        offset = found.bin - found.bin[labels]
        range_m, mean, square = (
            np.bincount(labels, power / total[labels] * each)[labels[kept]] for each in (range_m, offset, offset**2)
        )
        power, extent = total[labels[kept]], np.maximum(square - mean**2 - _POINT_SPREAD, 0)
    if step_m:
        is_still = echoes.is_still
        ghost = ghosts_among(Echoes(*(values[kept] for values in echoes)), echoes.key[is_still], echoes.power[is_still])
    std_bins = np.where(bins > 1, np.sqrt(_CENTROID_STD**2 + extent), _ONE_BIN_STD)
    found, (angles, covariance, bias, beam_rad, misfit, alternatives, *_), folds, waves, error_rad = arrivals.chosen(
        kept
    )
    count = len(found)
    has_elevation = angles.shape[1] == 2
    azimuth = angles[:, 0]
    elevation = angles[:, 1] if has_elevation else np.zeros(count)
    range_std = (step_m or np.nan) * std_bins

    to_site = settings.mount.rotation.T
    unit = direction(azimuth, elevation) @ to_site
    turns = [turn @ to_site for turn in direction_slopes(azimuth, elevation)]
    reach_m = np.where(range_m >= 0, range_m, np.nan)  # a bin before zero range would be placed behind the radar
    across = reach_m[:, None, None] * np.stack(turns[: angles.shape[1]], -1)
    spread = (
        across @ covariance @ across.swapaxes(1, 2)
        + range_std[:, None, None] ** 2 * unit[:, :, None] * unit[:, None, :]
    )
    places_m = settings.mount.position_m + reach_m[:, None] * unit
    ghost[is_ignored(settings.site, places_m, has_elevation)] = "ignored"
    ghost[is_outside(settings.site, places_m, has_elevation)] = "outside"
    angle_std_deg, bias_deg = (np.degrees(np.sqrt(np.einsum("nii->ni", each))) for each in (covariance, bias))
    unknown = np.full(count, np.nan)
    # A real receiver cannot tell approaching from receding.
    m_s_per_hz = LIGHT_M_S / (2 * (settings.array.carrier_hz or np.nan)) if stream.is_complex else np.nan
    return Rows({
        "bin": found.bin,
        "tone": found.tone,
        "start_sample": found.start_sample,
        "n_samples": found.n_samples,
        "time_ns": found.time_ns,
        "azimuth_deg": np.degrees(azimuth),
        "azimuth_std_deg": angle_std_deg[:, 0],
        "elevation_deg": np.degrees(elevation) if has_elevation else unknown,
        "elevation_std_deg": angle_std_deg[:, 1] if has_elevation else unknown,
        "ambiguous": ~np.isnan(alternatives[:, 0, 0]),
        "other_azimuths_deg": _lists(alternatives[:, :, 0]),
        "other_elevations_deg": _lists(alternatives[:, :, 1] if has_elevation else unknown[:, None]),
        "misfit": misfit,
        "range_m": range_m,
        "range_std_m": range_std,
        "radial_velocity_m_s": -found.frequency_hz * m_s_per_hz,
        "radial_velocity_std_m_s": found.frequency_std_hz * m_s_per_hz,
        "position_m": places_m,
        "position_covariance_m2": spread,
        "bins": bins,
        "snr_db": found.snr_db,
        "poor_fit": found.poor_fit,
        "calibrated": found.calibrated,
        "echo": found.echo,
        "coherence": found.coherence,
        "power_db": 10 * np.log10(power),
        "depth_m": (step_m or np.nan) * np.sqrt(extent),
        "azimuth_spread_deg": np.degrees(np.sqrt(np.clip(1 - found.coherence, 0, 1)) * beam_rad),
        "velocity_spread_m_s": found.spread_hz * m_s_per_hz,
        "doppler_folds": -folds,
        "waves": waves,
        "ghost": ghost,
        "phase_error_deg": np.degrees(error_rad),
        "azimuth_bias_deg": bias_deg[:, 0],
        "elevation_bias_deg": bias_deg[:, 1] if has_elevation else unknown,
    })  # fmt: skip

"""Positions from ranges and bearings, with the neighbouring bins of one target merged."""

import numpy as np

from radar_pipeline.beamforming.bearings import Bearings
from radar_pipeline.beamforming.geometry import LIGHT_M_S, direction, direction_slopes
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.settings import Settings

_ONE_BIN_STD, _CENTROID_STD = 12**-0.5, 0.15  # of range, in bins
_SAME_DEVIATIONS = 4.0
_SAME_RAD = np.radians(2)
_DIP = 0.7  # a bin with less than this share of each neighbour's power lies between two targets
_POINT_SPREAD = 0.5  # bins squared: the most that a range window spreads one point


def _targets(found: Measurements, bearings: Bearings, power: Array, rate_hz: float | None) -> Array:
    """Labels rows alike that lie in adjacent bins of one window, with the same Doppler and the same bearing."""
    labels = np.arange(len(found))
    std = np.sqrt(np.einsum("nii->ni", bearings.covariance))
    frequency_std = np.nan_to_num(found.frequency_std_hz)
    half_bin_hz = (rate_hz or 0) / found.n_samples / 2
    directions = np.concatenate([bearings.angles[:, None], bearings.alternatives], 1)
    links = []
    for apart in range(1, 2 * int(found.tone.max(initial=0)) + 2):
        a, b = slice(-apart), slice(apart, None)
        same = (found.start_sample[a] == found.start_sample[b]) & (found.bin[b] == found.bin[a] + 1)
        slack_hz = _SAME_DEVIATIONS * np.hypot(frequency_std[a], frequency_std[b]) + half_bin_hz[a]
        same &= np.abs(found.frequency_hz[a] - found.frequency_hz[b]) <= slack_hz
        slack_rad = _SAME_DEVIATIONS * np.hypot(std[a], std[b]) + _SAME_RAD
        same &= (np.abs(wrap(directions[a] - bearings.angles[b, None])) <= slack_rad[:, None]).all(2).any(1)
        links += [(later, later - apart) for later in (np.flatnonzero(same) + apart).tolist()]
    before = dict(links)
    for later, earlier in sorted(links):
        if earlier not in before or power[earlier] > _DIP * min(power[later], power[before[earlier]]):
            labels[later] = labels[earlier]
    return labels


def _lists(alternatives_rad: Array) -> Array:
    lists = np.empty(len(alternatives_rad), object)
    lists.fill(())
    for row in np.flatnonzero(~np.isnan(alternatives_rad[:, 0])):
        lists[row] = tuple(np.degrees(alternatives_rad[row][~np.isnan(alternatives_rad[row])]).tolist())
    return lists


def positions(found: Measurements, bearings: Bearings, settings: Settings, stream: StreamInfo) -> Rows:
    """Return one row for each target. All rows of `found` must have a bearing, and be in the carrier's sense."""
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
    std_bins = np.full(len(found), _ONE_BIN_STD)
    if step_m and settings.solver.merge_bins:  # the centroid of power gives the range, and the strongest bin the rest
        power = (found.amplitude**2).sum(1)
        labels = _targets(found, bearings, power, stream.sample_rate_hz)
        order = np.lexsort((-power, labels))
        kept = np.sort(order[np.diff(labels[order], prepend=-1) != 0])
        bins = np.bincount(labels)[labels[kept]]
        share = power / np.bincount(labels, power)[labels]
        offset = found.bin - found.bin[labels]
        range_m, mean, square = (
            np.bincount(labels, share * each)[labels[kept]] for each in (range_m, offset, offset**2)
        )
        extent = np.maximum(square - mean**2 - _POINT_SPREAD, 0)
        std_bins = np.where(bins > 1, np.sqrt(_CENTROID_STD**2 + extent), _ONE_BIN_STD)
    found = found[kept]
    (angles, covariance, misfit, alternatives) = (values[kept] for values in bearings)
    count = len(found)
    has_elevation = angles.shape[1] == 2
    azimuth = angles[:, 0]
    elevation = angles[:, 1] if has_elevation else np.zeros(count)
    range_std = (step_m or np.nan) * std_bins

    unit = direction(azimuth, elevation)
    turns = direction_slopes(azimuth, elevation)
    reach_m = np.where(range_m >= 0, range_m, np.nan)  # a bin before zero range would be placed behind the radar
    across = reach_m[:, None, None] * np.stack(turns[: angles.shape[1]], -1)
    spread = (
        across @ covariance @ across.swapaxes(1, 2)
        + range_std[:, None, None] ** 2 * unit[:, :, None] * unit[:, None, :]
    )
    angle_std_deg = np.degrees(np.sqrt(np.einsum("nii->ni", covariance)))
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
        "position_m": reach_m[:, None] * unit,
        "position_covariance_m2": spread,
        "bins": bins,
        "snr_db": found.snr_db,
        "poor_fit": found.poor_fit,
        "calibrated": found.calibrated,
    })  # fmt: skip

"""Merges the rows that one echo gives in neighbouring range bins."""

import numpy as np

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.pairs import best_of_each, pairs_within
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.solver.ghosts import Echoes

_DIP = 0.7  # a bin with less than this share of each neighbour's power lies between two targets
_MAIN_LOBE = 3  # bins over which an echo leaks


def labels_of(rows: Echoes, angles: Array, alternatives: Array) -> Array:
    """Label alike the rows that lie in adjacent bins of one window, with the same Doppler and the same bearing."""
    later, earlier = pairs_within(rows.key - 1, 0, rows.key)
    is_same = rows.have_one_doppler(later, earlier)
    later, earlier = later[is_same], earlier[is_same]
    directions = np.concatenate([angles[earlier, None], alternatives[earlier]], 1)
    directions = directions[:, : 1 + np.count_nonzero(~np.isnan(directions[:, 1:, 0]).all(0))]
    apart = np.nanmin(np.abs(wrap(directions - angles[later, None])).max(2), 1, initial=np.inf)
    near = np.flatnonzero(apart <= rows.slack_rad[later] + rows.slack_rad[earlier])
    near = near[best_of_each(later[near], apart[near])]
    later, earlier = later[near], earlier[near]
    labels = np.arange(len(rows.key))
    labels[later] = earlier
    is_valley = rows.power[earlier] < _DIP * np.minimum(rows.power[later], rows.power[labels[earlier]])
    labels[later[is_valley]] = later[is_valley]
    while ((followed := labels[labels]) != labels).any():
        labels = followed
    return labels


def leakage_among(rows: Echoes, peaks: Array) -> Array:
    """Return which peaks are only the skirts of stronger ones.

    Such a peak has a stronger row beside it, and either no direction of its own or one between two of theirs.
    """
    own, beside = pairs_within(rows.key[peaks], 1, rows.key)
    is_above = (rows.power[beside] > rows.power[peaks[own]]) & (rows.key[beside] != rows.key[peaks[own]])
    is_above &= rows.have_one_doppler(peaks[own], beside)
    skirts = np.unique(own[is_above])
    is_other_fold = np.abs(rows.frequency_hz[peaks[own]] - rows.frequency_hz[beside]) > rows.rate_hz[beside] / 2
    too_faint = own[is_above & is_other_fold]  # to show the fold that its echo has
    own, other = pairs_within(rows.key[peaks[skirts]], _MAIN_LOBE, rows.key[peaks])
    own, other = skirts[own], peaks[other]
    is_source = (rows.power[other] > rows.power[peaks[own]]) & rows.have_one_doppler(peaks[own], other)
    own, other = own[is_source], other[is_source]
    first, second = pairs_within(own, 0, own)
    own, first, second = own[first], other[first], other[second]
    skirt = peaks[own]
    detour = rows.apart_rad(first, skirt) + rows.apart_rad(skirt, second) - rows.apart_rad(first, second)
    is_between = rows.is_mixed[skirt] | (detour < 2 * rows.slack_rad[skirt])
    return np.isin(np.arange(len(peaks)), np.r_[too_faint, own[(first != second) & is_between]])

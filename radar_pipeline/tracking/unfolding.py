"""Tells from a young track's change of range how many times its Doppler shift has folded."""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.readings import DOPPLER, RANGE

FOLDING = np.dtype(
    [
        ("is_open", "?"),  # whether the fold is still in doubt
        ("range_m", "f8"),  # as last measured
        ("velocity_m_s", "f8"),  # likewise
        ("drift_m", "f8"),  # the change of range since the track began, less what the Doppler shift accounts for
        ("span_s", "f8"),
        ("proposed", "f8"),  # the folds that the last stretch of a confirmed track has shown
        ("is_suspect", "?"),
    ]
)


def refold(
    folding: Array,
    values: Array,
    range_std_m: Array,
    dt_s: Array,
    is_confirmed: Array,
    fold_m_s: float,
    most_m_s: float,
) -> Array:
    """Update `folding` with one measurement each, and return the folds to add to its radial velocity.

    A confirmed track must show the same folds twice running, since one step in range may be a neighbour's echo.
    """
    range_m, velocity_m_s = values[:, RANGE], values[:, DOPPLER]
    drift_m = folding["drift_m"] + range_m - folding["range_m"] - dt_s * (velocity_m_s + folding["velocity_m_s"]) / 2
    span_s = folding["span_s"] + dt_s
    one_fold_m, telling_m = np.maximum(fold_m_s * span_s, 1e-300), constants.FOLD_DEVIATIONS * range_std_m
    folds = np.rint(drift_m / one_fold_m) * (np.maximum(one_fold_m, np.abs(drift_m)) > telling_m)
    folds *= np.abs(velocity_m_s + folds * fold_m_s) < most_m_s
    is_waiting = is_confirmed & (folds != 0) & (folds != folding["proposed"])
    folding["proposed"] = np.where(is_waiting, folds, folding["proposed"] * (folds == 0))
    folds *= ~is_waiting
    folding["is_open"] = (one_fold_m <= telling_m) | is_waiting
    folding["range_m"], folding["velocity_m_s"] = range_m, velocity_m_s + folds * fold_m_s
    folding["drift_m"], folding["span_s"] = (drift_m - folds * one_fold_m) * ~is_waiting, span_s * ~is_waiting
    folding["is_suspect"] = folding["is_open"] & (
        np.abs(folding["drift_m"]) > np.maximum(one_fold_m, telling_m / 2) / 2
    )
    return np.asarray(folds)

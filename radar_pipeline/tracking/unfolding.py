"""Tells from a young track's change of range how many times its Doppler shift has folded."""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.readings import DOPPLER, RANGE


@allocating_kernel
def refold(
    folding: Record,
    values: Array,
    range_std_m: float,
    dt_s: float,
    is_confirmed: bool,
    fold_m_s: float,
    most_m_s: float,
) -> float:
    """Update a track's FOLDING with one measurement, and return the folds to add to its radial velocity.

    A confirmed track must show the same folds twice running, since one step in range may be a neighbour's echo.
    """
    range_m, velocity_m_s, span_s = values[RANGE], values[DOPPLER], folding.span_s + dt_s
    drift_m = folding.drift_m + range_m - folding.range_m - dt_s * (velocity_m_s + folding.velocity_m_s) / 2
    one_fold_m, telling_m = max(fold_m_s * span_s, 1e-300), constants.FOLD_DEVIATIONS * range_std_m
    folds: float = np.rint(drift_m / one_fold_m)
    if not (max(one_fold_m, abs(drift_m)) > telling_m and abs(velocity_m_s + folds * fold_m_s) < most_m_s):
        folds = 0.0
    is_waiting = is_confirmed and folds != 0 and folds != folding.proposed
    if is_waiting:
        folding.proposed, folds, drift_m, span_s = folds, 0.0, 0.0, 0.0
    elif folds:
        folding.proposed = 0.0
    folding.is_open = one_fold_m <= telling_m or is_waiting
    folding.range_m, folding.velocity_m_s = range_m, velocity_m_s + folds * fold_m_s
    folding.drift_m, folding.span_s = drift_m - folds * one_fold_m, span_s
    folding.is_suspect = folding.is_open and abs(folding.drift_m) > max(one_fold_m, telling_m / 2) / 2
    return folds

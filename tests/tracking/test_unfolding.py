import numba
import numpy as np
import pytest

from radar_pipeline.tracking import unfolding
from radar_pipeline.tracking.tracks import FOLDING

refold = numba.njit(unfolding.refold)


def total_folds(ranges_m, is_confirmed):
    """For a track with no Doppler shift, bins of 75 m, windows of 0.064 s and a fold of 30 m/s."""
    folding, folds = np.zeros(1, FOLDING), 0.0
    folding["is_open"] = True
    for range_m in ranges_m:
        if folding["is_open"][0]:
            folds += refold(folding[0], np.array([range_m, 0, 0, 30 * folds]), 11.0, 0.064, is_confirmed, 30.0, 120.0)
    return folds


@pytest.mark.parametrize("is_confirmed", [False, True])
@pytest.mark.parametrize("folds", [-3, 0, 1])
def test_a_steady_drift_in_range_gives_the_fold(is_confirmed, folds):
    assert total_folds(30 * folds * 0.064 * np.arange(1, 200), is_confirmed) == folds


def test_one_step_in_range_does_not_refold_a_confirmed_track():
    assert total_folds(100.0 * (np.arange(200) >= 15), True) == 0

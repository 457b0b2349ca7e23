"""One window's Doppler spectra, for the range-Doppler map and the spectrogram. It is the body of a `spectra` message.

They are plain Hann-windowed FFTs, so that the estimator's rows can be judged against a picture that it had no part in.
"""

import base64
from typing import Any

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.pipeline.observers import Snapshot, bins_by_outcome

STEP_DB = 0.5  # of a level, which is one byte
_MOST_CELLS = 256  # along Doppler
_MOST_LEVELS = 2**16
_MOST_VALUES = 2**21  # that are transformed
_MOST_ROWS = 512


def packed_levels(level_db: Array, lowest_db: float) -> str:
    """Return a byte for each level, in base64, that counts steps from the lowest. A byte of 0 is no data."""
    steps = np.clip(np.rint((level_db - lowest_db) / STEP_DB), 1, 255)
    return base64.b64encode(np.where(np.isfinite(level_db), steps, 0).astype(np.uint8).tobytes()).decode()


def doppler_spectra(snapshot: Snapshot, number: int, favourite: int | None = None) -> dict[str, Any]:
    """Return them for one of the snapshot's windows, with its rows. Where cells are joined, the highest counts."""
    settings, slow, start = snapshot.plan.settings, snapshot.plan.slow, int(snapshot.windows.start_sample[number])
    window, found = settings.window, snapshot.found[snapshot.found.start_sample == start]
    row_count, found = len(found), found[np.argsort(-found.snr_db)[:_MOST_ROWS]]
    most = min(_MOST_LEVELS // min(window, _MOST_CELLS), max(_MOST_VALUES // (window * slow.channels), 1))
    kept, group = snapshot.bins_shown(most, [favourite, *found.bin.tolist()])
    values = snapshot.windows.values(number, window, kept).astype(np.complex128 if slow.parts == 2 else np.float64)
    taper = np.hanning(window + 2)[1:-1, None, None]
    with np.errstate(all="ignore"):
        if snapshot.parameters.removes_dc:
            values -= (taper * values).sum(0) / taper.sum()
        if slow.parts == 2:
            spectra, first = np.fft.fftshift(np.fft.fft(values * taper, axis=0), 0), -(window // 2)
        else:
            spectra, first = np.fft.rfft(values * taper, axis=0), 0
        joined = -(-len(spectra) // _MOST_CELLS)
        power = np.maximum.reduceat((np.abs(spectra) ** 2).mean(1), np.arange(0, len(spectra), joined))
        level_db = 10 * np.log10(power.T / (taper**2).sum())
    is_known = np.isfinite(level_db)
    lowest_db = float(level_db[is_known].max() if is_known.any() else 0) - 255 * STEP_DB
    cell_hz = snapshot.plan.rate_hz / window
    return {
        "start_sample": start,
        "bin": kept + slow.first_bin,
        "group": group,
        "first_hz": (first + (joined - 1) / 2) * cell_hz,
        "step_hz": joined * cell_hz,
        "lowest_db": lowest_db,
        "levels": packed_levels(level_db, lowest_db),
        "row_count": row_count,
        "rows": {name: getattr(found, name) for name in ("bin", "frequency_hz", "spread_hz", "snr_db")},
        "outcomes": bins_by_outcome(snapshot.outcome_bits(number), slow.first_bin, favourite),
    }

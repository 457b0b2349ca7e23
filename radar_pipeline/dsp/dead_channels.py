"""Tells a dead channel, as with a loose cable, from one that is weak in a bin or for a moment.

A weak channel keeps its phase, with a wide error bar. A channel is dead when it holds only noise in row after row,
across bins or over time, while the others hold an echo.
"""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import CLEARLY_HEARD, DEAD_EVIDENCE, ROW_EVIDENCE


class DeadChannels:
    """For one run. Evidence is added up window by window, so it does not depend on threads or on block boundaries."""

    def __init__(self, channels: int) -> None:
        self._evidence = np.zeros(channels)

    @property
    def has_suspects(self) -> bool:
        """Without any, rows that have no faint channel need not be shown."""
        return any(self._evidence.tolist())

    def find(self, windows: Array, is_faint: Array, strengths: Array) -> Array:
        """Which channels are dead, shaped as `strengths`.

        Args:
            windows: Each row's window, in order.
            is_faint: The rows that have a channel that is not clearly heard.
            strengths: (faint row, channel): the echo's energy over the noise; NaN for a constant channel.
        """
        own, is_live = np.nan_to_num(strengths), ~np.isnan(strengths)
        others = (own.sum(1, keepdims=True) - own) / np.maximum(is_live.sum(1, keepdims=True) - 1, 1)
        # The log likelihood ratio of noise alone, against an echo that fades about the other channels' strength.
        ratio = np.clip(np.log1p(others) - own * others / (1 + others), -ROW_EVIDENCE, ROW_EVIDENCE) * is_live
        _, window_of_row, rows = np.unique(windows, return_inverse=True, return_counts=True)
        sums = np.outer(rows, np.full(len(self._evidence), -ROW_EVIDENCE))
        np.add.at(sums, window_of_row[is_faint], ratio + ROW_EVIDENCE)
        is_dead = np.zeros(sums.shape, np.bool_)
        for window, has_news in enumerate(np.asarray((sums > 0).any(1)).tolist()):
            if has_news or self.has_suspects:
                self._evidence = np.minimum(np.maximum(self._evidence + sums[window], 0), 2 * DEAD_EVIDENCE)
                is_dead[window] = self._evidence >= DEAD_EVIDENCE
        return np.asarray(is_dead[window_of_row[is_faint]] & (own < CLEARLY_HEARD))

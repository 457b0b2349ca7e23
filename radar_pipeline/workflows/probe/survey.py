"""Running figures on a stream of blocks, put into words."""

import numpy as np

from radar_pipeline.core.block import Block, Layout
from radar_pipeline.core.continuity import Continuity
from radar_pipeline.core.sampletypes import Array, as_float, at_limits

_QUIET_DB = 30.0


class StreamSurvey:
    """A survey gathers the levels of one run, about each bin's own mean, so that static echoes count as DC."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.samples = 0
        self._late = self._frames = self._flagged = 0
        self._continuity = Continuity()
        self._carrier_hz: float | None = None
        self._pivot: Array | None = None
        self._sums = np.zeros((layout.channels, layout.bins), np.complex128)
        self._squares, self._counts = np.zeros((2, layout.channels, layout.bins))
        self._peak = np.zeros(layout.channels)
        self._clipped = np.zeros(layout.channels, np.int64)

    def add(self, block: Block) -> None:
        if self._continuity.jump(block) < 0:
            self._late += 1
            return
        self._continuity.place(block)
        self.samples += len(block)
        self._frames += block.new_frame
        self._flagged += len(block) if block.clipped else 0
        self._carrier_hz = block.carrier_hz or self._carrier_hz
        if not len(block):
            return
        if (limited := at_limits(block.samples)) is not None:
            self._clipped += limited.sum((0, 2))
        values = as_float(block.samples)
        finite = np.isfinite(values)
        if self._pivot is None:
            self._pivot = np.where(finite[0], values[0], 0).astype(np.result_type(values, np.float64))
        with np.errstate(all="ignore"):
            about = np.where(finite, values - self._pivot, 0)
            self._sums += about.sum(0)
            self._squares += (np.abs(about) ** 2).sum(0)
            self._peak = np.maximum(self._peak, np.where(finite, np.abs(values), 0).max((0, 2)))
        self._counts += finite.sum(0)

    def lines(self, rate_hz: float | None) -> list[str]:
        """Return the survey as lines of text. `rate_hz` is the sample rate that the settings give, if any."""
        layout = self.layout
        rate_hz = rate_hz or self.layout.sample_rate_hz
        duration = f", {self.samples / rate_hz:.4g} s" if rate_hz else "; it has no rate, so set stream.sample_rate_hz"
        lines = [f"{layout._replace(sample_rate_hz=rate_hz)}", f"{self.samples:,} samples{duration}"]
        lines += [f"Carrier: {self._carrier_hz / 1e6:,.12g} MHz"] if self._carrier_hz else []
        lines.append(f"Gaps: {self._continuity.gaps:,}, with {self._continuity.lost:,} samples lost")
        notes = {
            "Frames marked": self._frames,
            "Late blocks": self._late,
            "Samples that the source marked clipped": self._flagged,
        }
        lines += [f"{name}: {count:,}" for name, count in notes.items() if count]
        return [*lines, "", *self._channel_lines()]

    def _channel_lines(self) -> list[str]:
        counts = np.maximum(self._counts, 1)
        with np.errstate(all="ignore"):
            mean = self._sums / counts
            level = np.sqrt(np.maximum(self._squares / counts - np.abs(mean) ** 2, 0).mean(1))
            dc = np.abs(mean + (0 if self._pivot is None else self._pivot)).mean(1)
        bad = (self.samples - self._counts).sum(1).astype(np.int64)
        lines = [f"{'channel':>7} {'DC':>10} {'RMS':>10} {'peak':>10} {'clipped':>9} {'not finite':>10}"]
        for k in range(self.layout.channels):
            is_weak = level[k] < level.max() * 10 ** (-_QUIET_DB / 20)
            note = ""
            if not level[k]:
                note = "  constant"
            elif is_weak:
                note = f"  over {_QUIET_DB:.0f} dB down"
            lines.append(
                f"{k:>7} {dc[k]:>10.4g} {level[k]:>10.4g} {self._peak[k]:>10.4g} {self._clipped[k]:>9,} "
                f"{bad[k]:>10,}{note}"
            )
        return lines

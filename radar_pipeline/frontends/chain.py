"""The front ends of one run, in order: channels, conjugation, decimation or folding, and the range transform."""

from dataclasses import replace

import numpy as np

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.block import Block, Layout
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array, as_float, at_limits
from radar_pipeline.frontends.decimate import Decimator
from radar_pipeline.frontends.fold import FrameAverager, PulseFolder, SlotFolder
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.frontends.stage import Reducer
from radar_pipeline.frontends.unmix import Unmixer
from radar_pipeline.settings.schema import loop_samples


class FrontEnds:
    def __init__(self, plan: Plan, source: Layout) -> None:
        self._plan, settings = plan, plan.settings
        self._converts = settings.fmcw.enabled or settings.decimate.enabled or settings.interference.enabled
        self._stages: list[tuple[Reducer, int]] = []  # each with the source samples that one of its inputs stands for
        self._clipped = np.empty((2, 0), np.int64)  # ranges of slow time
        rate_hz, frame, step = plan.source_rate_hz, settings.stream.frame_samples, 1
        if (decimate := settings.decimate).enabled:
            self._stages.append((Decimator(decimate.factor, decimate.shift_hz, source.parts == 2, rate_hz), 1))
        if (pulsed := settings.pulsed).samples_per_pulse:
            step = pulsed.samples_per_pulse
            self._stages.append((PulseFolder(step, pulsed.first_sample, pulsed.bins, rate_hz, frame), 1))
        if settings.fmcw.interleaved > 1:
            self._stages.append(
                (SlotFolder(settings.fmcw.interleaved, 0, rate_hz / step, frame and frame // step), step)
            )
        if settings.fmcw.averages_frames and frame:
            step = loop_samples(settings)
            self._stages.append((FrameAverager(frame // step, rate_hz / step, 1 / plan.rate_hz), step))
        self._unmixer = None
        if cells := settings.fmcw.reflector_bins:
            first, last = settings.pulsed.bins or (0, (settings.pulsed.samples_per_pulse or source.bins) - 1)
            knots, tapers = settings.fmcw.reflector_knots, settings.fmcw.window != "none"
            self._unmixer = Unmixer(cells, knots, last - first + 1, source.parts == 1, tapers)
        self._next_inputs: list[int | None] = [None] * len(self._stages)

    @property
    def pending(self) -> int:
        """Source samples that the stages hold."""
        return sum(stage.pending * step for stage, step in self._stages)

    def process(self, block: Block, retuned: bool) -> Block | None:
        """Slow-time samples, or None if this block completes none."""
        settings, source = self._plan.settings, block
        if settings.stream.channels:
            block = source = replace(block, samples=block.samples.take(settings.stream.channels, 1))
        if settings.stream.conjugate and not self._plan.mirrored:
            block = replace(block, samples=as_float(block.samples).conj())
        slow: Block | None = block
        for number, (stage, _) in enumerate(self._stages):
            if slow is not None:
                follows = slow.first_sample == self._next_inputs[number] and not (slow.new_frame or retuned)
                self._next_inputs[number] = (slow.first_sample or 0) + len(slow)
                slow = stage.process(slow, follows)
        self._note_clipping(source)
        if slow is None or not settings.fmcw.enabled:
            return slow
        from radar_pipeline.frontends.fmcw import range_bins

        return replace(slow, samples=range_bins(slow.samples, self._plan, self._unmixer))

    def finish(self, found: Measurements) -> Measurements:
        """Complete the rows with what the estimator cannot know."""
        plan, settings = self._plan, self._plan.settings
        is_measured = not settings.interference.enabled  # a model's phases already allow for the sign and the slots
        if plan.mirrored and is_measured:
            found = replace(found, phase_diff_rad=wrap(0.0 - found.phase_diff_rad))
        if plan.mirrored and plan.slow.parts == 2:
            found = replace(found, frequency_hz=-found.frequency_hz, drift_hz_per_s=-found.drift_hz_per_s)
        if (plan.delays_s.any() or plan.inverted.any()) and is_measured:
            from radar_pipeline.frontends.fmcw import without_slot_delays

            found = without_slot_delays(found, plan)
        if plan.range_step_m:
            places = found.bin.astype(np.float64)
            for cell in settings.fmcw.reflector_bins:
                places[found.bin == round(cell)] = cell
            found = replace(found, range_m=(settings.range.first_m or 0.0) + plan.range_step_m * places)
        if self._clipped.size:
            firsts, stops = self._clipped
            following = np.append(firsts, np.iinfo(np.int64).max)[np.searchsorted(stops, found.start_sample, "right")]
            found = replace(found, clipped=found.clipped | (following < found.start_sample + found.n_samples))
        return found

    def forget_before(self, slow_sample: int) -> None:
        if self._clipped.size:
            self._clipped = self._clipped[:, self._clipped[1] > slow_sample]

    def _note_clipping(self, block: Block) -> None:
        """Clipping that the kernels will not see: the source's own flag, and integers about to be converted."""
        first = block.first_sample or 0
        ranges: tuple[Array, Array]
        if block.clipped:
            ranges = np.array([first]), np.array([first + len(block)])
        elif self._converts and (limited := at_limits(block.samples)) is not None:
            edges = first + np.flatnonzero(np.diff(limited.any((1, 2)), prepend=False, append=False))
            ranges = edges[::2], edges[1::2]
        else:
            return
        for stage, _ in self._stages:
            ranges = stage.outputs_touching(*ranges)
        self._clipped = np.hstack([self._clipped, np.array(ranges)[:, ranges[0] < ranges[1]]])

"""What the stages that lower the sample rate have in common."""

from dataclasses import replace

import numpy as np

from radar_pipeline.core.block import Block
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.timeline import NO_TIME, Timeline
from radar_pipeline.frontends.stage import FrontEnd


class Reducer(FrontEnd):
    """Holds samples until they make an output, and carries indices, times and frame marks across.

    Output `m` stands for the `step` inputs from `m * step + self._phase` on, and needs the inputs from `before` ahead
    of that up to `after` past it. No output mixes samples from both sides of a break.
    """

    def __init__(self, step: int, before: int, after: int, rate_hz: float, frame_samples: int | None) -> None:
        self._step, self._before, self._after, self._rate_hz = step, before, after, rate_hz
        self._timeline = Timeline(rate_hz, frame_samples)
        self._phase = self._next_output = self._held_from = 0
        self._held: list[Array] = []
        self._owes_time = self._owes_new_frame = False

    @property
    def pending(self) -> int:
        return max((self._timeline.next_sample or 0) - self._input_of(self._next_output), 0)

    def outputs_touching(self, first: Array, stop: Array) -> tuple[Array, Array]:
        first_output = (first - self._phase - self._after) // self._step + 1
        return first_output, (stop - 1 - self._phase + self._before) // self._step + 1

    def process(self, block: Block, follows: bool) -> Block | None:
        first = block.first_sample
        assert first is not None
        if not follows:
            if block.new_frame:
                self._align(first)
            earliest = -((self._phase - first - self._before) // self._step)
            self._held, self._held_from, self._next_output = [], first, max(earliest, self._next_output)
        self._owes_time |= self._timeline.advance(first, len(block), block.time_ns, block.new_frame)
        self._owes_new_frame |= block.new_frame
        start, stop = self._input_of(self._next_output) - self._before, first + len(block)
        count = (stop - start - self._before - self._after) // self._step + 1
        if count <= 0:
            self._held.append(block.samples.copy())
            return None
        samples = (
            np.concatenate([*self._held, block.samples], dtype=block.samples.dtype) if self._held else block.samples
        )
        samples = samples[start - self._held_from :]
        self._held, self._held_from = [samples[count * self._step :].copy()], min(start + count * self._step, stop)
        index, self._next_output = self._next_output, self._next_output + count
        time_ns = self._timeline.time_ns(self._input_of(index)) if self._owes_time else NO_TIME
        marks, self._owes_time, self._owes_new_frame = self._owes_new_frame, False, False
        return replace(
            block,
            samples=self._reduce(samples, index, count),
            first_sample=index,
            sample_rate_hz=None,
            time_ns=None if time_ns == NO_TIME else time_ns,
            new_frame=marks,
        )

    def _input_of(self, output: int) -> int:
        return output * self._step + self._phase

    def _align(self, frame_start: int) -> None:
        """Called at the start of a marked frame."""

    def _reduce(self, samples: Array, index: int, count: int) -> Array:
        """`count` outputs from output `index` on. `samples` begins with the first input that they need."""
        raise NotImplementedError

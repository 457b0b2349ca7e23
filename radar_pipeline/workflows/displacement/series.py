"""A capture as slow time, read a block at a time: the bin that moves most, and the samples of one bin."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.block import Block, is_retune
from radar_pipeline.core.continuity import Continuity
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array, as_float
from radar_pipeline.frontends.chain import FrontEnds
from radar_pipeline.settings import Settings

LAGS = 3  # at which a motion is looked for: a fast one can average to nothing at any one of them
_PIECE_VALUES = 2**20


class Series(NamedTuple):
    """Everything has one value for each instant of slow time."""

    samples: Array  # (time, channel)
    start_sample: Array
    follows: Array  # whether nothing was lost since the instant before


def slow_blocks(blocks: Iterable[Block], settings: Settings) -> Iterator[Block]:
    """Yield what the front ends make of one run, in floating point. Raises InputError at a restart or a retune."""
    continuity, first, front_ends = Continuity(), None, None
    for block in blocks:
        first, front_ends = first or block, front_ends or FrontEnds(settings, block.layout)
        if (block.run, block.series) != (first.run, first.series) or is_retune(first.carrier_hz, block.carrier_hz):
            raise InputError("the samples span a restart or a retune, across which their phase means nothing")
        if block.samples.shape[1:] != first.samples.shape[1:]:
            raise InputError(f"the samples changed within one run, from {first.layout} to {block.layout}")
        slow = front_ends.process(continuity.place(block)[0], False)
        if slow is not None and len(slow):
            yield slow


def bin_that_moves_most(blocks: Iterable[Block]) -> int:
    """Return the place of the bin with the highest autocovariance, to which white noise and phase noise add nothing."""
    count, pivot, recent, total, products = 0, None, None, 0.0, 0.0
    for block in blocks:
        step = max(_PIECE_VALUES // block.samples[0].size, 1)
        for first in range(0, len(block), step):
            values = as_float(block.samples[first : first + step]).astype(np.complex128)
            pivot = np.where(np.isfinite(values[0]), values[0], 0) if pivot is None else pivot
            values = np.where(np.isfinite(values), values, pivot) - pivot
            joined = np.concatenate([np.zeros((LAGS, *pivot.shape)) if recent is None else recent, values]).conj()
            lagged = [np.einsum("tkb,tkb->b", values, joined[LAGS - lag : -lag]) for lag in range(1, LAGS + 1)]
            count, total, products = count + len(values), total + values.sum(0), products + np.array(lagged)
            recent = joined[-LAGS:].conj()
    if not count:
        return 0
    pairs = count - np.arange(1, LAGS + 1)[:, None]
    return int(np.abs(products - pairs * np.sum(np.abs(total / count) ** 2, 0)).max(0).argmax())


def series_of(blocks: Iterable[Block], place: int, pauses_are_known: bool) -> Series:
    """Return the samples at one place among the bins. A marked frame is a break, unless frames have a known period."""
    parts, expected = [], None
    for block in blocks:
        start_sample = (block.first_sample or 0) + np.arange(len(block))
        follows = np.ones(len(block), np.bool_)
        follows[0] = expected is None or (start_sample[0] == expected and (pauses_are_known or not block.new_frame))
        parts.append((as_float(block.samples[:, :, place]).astype(np.complex128), start_sample, follows))
        expected = start_sample[-1] + 1
    if not parts:
        return Series(np.zeros((0, 1), np.complex128), np.zeros(0, np.int64), np.zeros(0, np.bool_))
    return Series(*map(np.concatenate, zip(*parts, strict=True)))

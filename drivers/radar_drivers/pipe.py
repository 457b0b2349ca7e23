"""Interleaved samples on standard input. Loss ahead of the pipe cannot be seen."""

import io
import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from radar_pipeline.core.block import Block, checked_shape
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import dtype_named

log = logging.getLogger(__name__)

_READ_BYTES = 2**20


@dataclass
class PipeSource:
    type_name: str
    channels: int
    bins: int
    sample_rate_hz: float
    descriptor: int = 0
    skipped: Counter[str] = field(default_factory=Counter)

    def blocks(self) -> Iterator[Block]:
        dtype = dtype_named(self.type_name)
        shape = checked_shape((0, self.channels, self.bins), dtype)[1:]
        if os.isatty(self.descriptor):
            raise InputError("standard input is a terminal; pipe the samples in, as from `arecord -t raw`")
        size = self.channels * self.bins * dtype.itemsize
        held = bytearray()
        is_first = True
        source = io.FileIO(self.descriptor, closefd=False)  # on Windows this also ends any translation of line ends
        while data := source.read(_READ_BYTES):
            if is_first and data[:4] in (b"RIFF", b"RIFX", b"RF64") and data[8:12] == b"WAVE":
                raise InputError(
                    "the input starts with a WAV header, which would shift the channels; use `arecord -t raw`"
                )
            held += data
            is_first = False
            whole = len(held) - len(held) % size  # a read may end in the middle of a sample
            if whole:
                yield Block(np.frombuffer(held[:whole], dtype).reshape(-1, *shape), sample_rate_hz=self.sample_rate_hz)
                del held[:whole]
        if data is None:
            raise InputError("standard input does not wait for samples; pipe them through `cat`")
        if held:
            self.skipped["bytes of an incomplete sample"] += len(held)
            log.warning(
                "The input ended %d bytes into a sample of %d. Are --dtype and --channels right?", len(held), size
            )

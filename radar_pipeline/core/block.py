"""What goes into the pipeline: blocks of samples, and the layout that they keep throughout a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral, Real
from typing import NamedTuple, Self

import numpy as np

from radar_pipeline.core import limits
from radar_pipeline.core.checks import check_range
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array, DType, is_complex, is_sample_type


@lru_cache(maxsize=64)
def checked_shape(shape: tuple[int, ...], dtype: DType) -> tuple[int, int, int]:
    """Return `shape` as (time, channel, bin). Raises InputError if such samples cannot be processed."""
    if not is_sample_type(dtype):
        raise InputError(f"samples must be real or complex numbers, not {dtype}")
    if not 1 <= len(shape) <= 3:
        raise InputError(f"samples must be shaped (time, channel, bin) or (time, channel), not {shape}")
    time, channels, bins = (*shape, 1, 1)[:3]
    for count, most, what in ((channels, limits.MAX_CHANNELS, "channels"), (bins, limits.MAX_BINS, "bins")):
        if not 1 <= count <= most:
            raise InputError(
                f"shape {shape} has {count} {what}, and 1 to {most} are allowed; "
                "the axes must be (time, channel, bin), with time first"
            )
    return time, channels, bins


def is_retune(before_hz: float | None, now_hz: float | None) -> bool:
    """Return whether the carrier has changed. One that is not stated is taken to be unchanged."""
    return None not in (before_hz, now_hz) and now_hz != before_hz


class Layout(NamedTuple):
    """What stays the same throughout a run."""

    channels: int
    bins: int
    dtype: DType
    first_bin: int
    sample_rate_hz: float | None
    frame_samples: int | None

    @property
    def parts(self) -> int:
        """This counts the real numbers in one sample: 2 if it is complex, and otherwise 1."""
        return 2 if is_complex(self.dtype) else 1

    @property
    def instant_bytes(self) -> int:
        return self.channels * self.bins * self.dtype.itemsize

    def __str__(self) -> str:
        kind = f"complex {self.dtype['i']}" if self.dtype.names else self.dtype
        rate = f" at {self.sample_rate_hz:.10g} Hz" if self.sample_rate_hz else ""
        frames = f", in frames of {self.frame_samples}" if self.frame_samples else ""
        offset = f" from bin {self.first_bin}" if self.first_bin else ""
        return f"{self.channels} channels x {self.bins} bins{offset} of {kind}{rate}{frames}"


@dataclass(frozen=True, eq=False)
class Block:
    """A block holds consecutive samples, and says where they belong in their stream.

    An instant is one step along the time axis, and `len(block)` counts them.

    Attributes:
        samples: (time, channel, bin), (time, channel) or (time,). Always has three axes once constructed.
        first_sample: Index of the first instant. None continues from the last block; a jump forward is a loss.
        sample_rate_hz: Slow-time rate, where the source knows it.
        time_ns: Unix time of the first instant.
        new_frame: Not contiguous with the last block, though nothing was lost.
        run: Names one life of the sender. When it changes, everything starts afresh.
        first_bin: The number that the first bin has in the results.
        carrier_hz: The radar's carrier frequency.
        frame_samples: The source pauses after each run of this many samples, counted from sample 0.
        clipped: The source says that its converter clipped somewhere in this block.
        series: Counts unrelated stretches of one run, such as captures replayed in a row. When it changes, processing
            starts afresh, and a calibration made in that run still holds.

    Raises:
        InputError: The samples are not a rectangular array of numbers with 1 to 3 axes, there are too many channels or
            bins, or another field is out of range.
    """

    samples: Array
    first_sample: int | None = None
    sample_rate_hz: float | None = None
    time_ns: int | None = None
    new_frame: bool = False
    run: str = ""
    first_bin: int = 0
    carrier_hz: float | None = None
    frame_samples: int | None = None
    clipped: bool = False
    series: int = 0

    def __post_init__(self) -> None:
        try:
            samples = np.asarray(self.samples)
        except ValueError as error:
            raise InputError(f"samples must be a rectangular array: {error}") from None
        object.__setattr__(self, "samples", samples.reshape(checked_shape(samples.shape, samples.dtype)))
        for name, kind, low, high in (
            ("first_sample", Integral, 0, limits.MAX_INDEX - len(samples)),
            ("time_ns", Integral, -limits.MAX_INDEX, limits.MAX_INDEX),
            ("first_bin", Integral, 0, 2**31),
            ("sample_rate_hz", Real, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ),
            ("carrier_hz", Real, 0, 1e18),
            ("frame_samples", Integral, 1, 2**40),
        ):
            if (value := getattr(self, name)) is not None:
                check_range(name, value, kind, low, high)
                if kind is Integral and type(value) is not int:  # numpy's would overflow without a word
                    object.__setattr__(self, name, int(value))

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def layout(self) -> Layout:
        """The layout is what must stay the same throughout a run: the channels, bins, sample type, rate and frames."""
        _, channels, bins = self.samples.shape
        return Layout(channels, bins, self.samples.dtype, self.first_bin, self.sample_rate_hz, self.frame_samples)

    def part(self, start: int, stop: int) -> Self:
        """Return the instants from `start` up to but not including `stop`, as a block that shares these samples.

        Both count from the start of this block. Only a part from the start keeps the timestamp and the mark of a new
        frame.
        """
        if not start:
            return self if stop >= len(self) else replace(self, samples=self.samples[:stop])
        first = None if self.first_sample is None else self.first_sample + start
        return replace(self, samples=self.samples[start:stop], first_sample=first, time_ns=None, new_frame=False)

    def pieces(self, length: int) -> Iterator[Self]:
        """Return an iterator over the whole block, in consecutive parts of at most `length` instants."""
        return (self.part(start, start + length) for start in range(0, len(self), length))

"""What goes into the pipeline, and what comes out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from radar_pipeline import limits
from radar_pipeline.errors import InputError, brief
from radar_pipeline.sampletypes import Array, DType, is_complex, is_sample_type


def checked_shape(shape: Sequence[int], dtype: DType) -> tuple[int, int, int]:
    """`shape` as (time, channel, bin), if samples of that shape and type can be processed."""
    if not is_sample_type(dtype):
        raise InputError(f"samples must be real or complex numbers, not {dtype}")
    if not 1 <= len(shape) <= 3:
        raise InputError(f"samples must be shaped (time, channel, bin) or (time, channel), not {tuple(shape)}")
    time, channels, bins = (*shape, 1, 1)[:3]
    for count, most, what in ((channels, limits.MAX_CHANNELS, "channels"), (bins, limits.MAX_BINS, "bins")):
        if not 1 <= count <= most:
            raise InputError(
                f"shape {tuple(shape)} has {count} {what}, and 1 to {most} are allowed; "
                "the axes must be (time, channel, bin), with time first"
            )
    return time, channels, bins


def sender_run(run: str) -> str:
    """A reader may add its own mark after a NUL, to start processing afresh within one of the sender's runs."""
    return run.partition("\0")[0]


def is_retune(before_hz: float | None, now_hz: float | None) -> bool:
    """A carrier that is not stated is taken to be unchanged."""
    return None not in (before_hz, now_hz) and now_hz != before_hz


def wrap(angle_rad: Array) -> Array:
    """To (-pi, pi]."""
    return np.asarray(angle_rad - 2 * np.pi * np.ceil(angle_rad / (2 * np.pi) - 0.5))


def _check_range(name: str, value: Any, kind: Any, low: float, high: float) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high):
        noun = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} is {brief(value)}; it must be {noun} from {low:g} to {high:g}")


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
        """Numbers in one sample."""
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
    """Consecutive samples, and where they belong in their stream.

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

    def __post_init__(self) -> None:
        try:
            samples = np.asarray(self.samples)
        except ValueError as error:
            raise InputError(f"samples must be a rectangular array: {error}") from None
        object.__setattr__(self, "samples", samples.reshape(checked_shape(samples.shape, samples.dtype)))
        _check_range("first_sample", self.first_sample, Integral, 0, limits.MAX_INDEX - len(self))
        _check_range("time_ns", self.time_ns, Integral, -limits.MAX_INDEX, limits.MAX_INDEX)
        _check_range("first_bin", self.first_bin, Integral, 0, 2**31)
        _check_range("sample_rate_hz", self.sample_rate_hz, Real, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ)
        _check_range("carrier_hz", self.carrier_hz, Real, 0, 1e18)
        _check_range("frame_samples", self.frame_samples, Integral, 1, 2**40)
        for name in (
            "first_sample",
            "time_ns",
            "first_bin",
            "frame_samples",
        ):  # numpy's integers overflow without a word
            if isinstance(getattr(self, name), np.integer):
                object.__setattr__(self, name, int(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def layout(self) -> Layout:
        _, channels, bins = self.samples.shape
        return Layout(channels, bins, self.samples.dtype, self.first_bin, self.sample_rate_hz, self.frame_samples)

    def part(self, start: int, stop: int) -> Self:
        """Some of its instants. Only a part from the start keeps the timestamp and the mark of a new frame."""
        if not start:
            return self if stop >= len(self) else replace(self, samples=self.samples[:stop])
        first = None if self.first_sample is None else self.first_sample + start
        return replace(self, samples=self.samples[start:stop], first_sample=first, time_ns=None, new_frame=False)

    def pieces(self, length: int) -> Iterator[Self]:
        """The whole block, in parts of at most `length` instants."""
        return (self.part(start, start + length) for start in range(0, len(self), length))


_TYPES: dict[str, type] = dict.fromkeys(("bin", "tone", "start_sample", "n_samples"), np.int64)
_TYPES |= dict.fromkeys(("poor_fit", "clipped", "calibrated", "model_based"), np.bool_)
_BY_CHANNEL = ("phase_diff_rad", "phase_diff_std_rad", "amplitude")


def rows_of(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Columns, as arrays or lists, to dictionaries of plain Python values."""
    lists = (column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values())
    return (dict(zip(columns, values, strict=False)) for values in zip(*lists, strict=True))


def _column(name: str, values: Any) -> Array:
    if name == "time_ns":
        times = np.array([0 if time is None else time for time in values], np.int64)
        return np.ma.MaskedArray(times, np.array([time is None for time in values], np.bool_))
    return np.array(values, _TYPES.get(name, np.float64))


@dataclass(frozen=True, eq=False)
class Measurements:
    """One row for each tone found in a bin and window, as columns. docs/output.md describes the fields.

    `phase_diff_rad`, `phase_diff_std_rad` and `amplitude` are (row, channel). An unknown number is NaN, and an
    unknown `time_ns` is masked.
    """

    bin: Array
    tone: Array
    start_sample: Array
    n_samples: Array
    time_ns: np.ma.MaskedArray[Any, Any]
    frequency_hz: Array
    frequency_std_hz: Array
    alpha: Array
    phase_diff_rad: Array
    phase_diff_std_rad: Array
    reference_std_rad: Array
    amplitude: Array
    snr_db: Array
    poor_fit: Array
    clipped: Array
    calibrated: Array
    range_m: Array
    drift_hz_per_s: Array
    model_based: Array

    def __len__(self) -> int:
        return len(self.bin)

    def __getitem__(self, rows: slice | Array) -> Self:
        """The rows chosen by a slice, a mask or an array of indices."""
        if isinstance(rows, Integral):
            raise TypeError("choose rows with a slice or a mask, or go through them with rows()")
        chosen: dict[str, Any] = {name: column[rows] for name, column in self.columns().items()}
        return type(self)(**chosen)

    def columns(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each row as a dictionary of plain Python values."""
        return rows_of(self.columns())

    @classmethod
    def empty(cls, channels: int) -> Self:
        return cls.from_columns({f.name: np.empty((0, channels) if f.name in _BY_CHANNEL else 0) for f in fields(cls)})

    @classmethod
    def from_columns(cls, columns: Any) -> Self:
        """From a mapping of lists, such as the `measurements` of a message. None is unknown."""
        try:
            arrays: dict[str, Any] = {f.name: _column(f.name, columns[f.name]) for f in fields(cls)}
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"its measurements lack a field, or hold the wrong type: {error}") from None
        shape = arrays["amplitude"].shape
        if len(shape) != 2 or any(
            a.shape != (shape if name in _BY_CHANNEL else shape[:1]) for name, a in arrays.items()
        ):
            raise InputError("its measurements have columns of different shapes")
        return cls(**arrays)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The rows of one or more results with the same channels, in the order given."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {}
        for field in fields(cls):
            join = np.ma.concatenate if field.name == "time_ns" else np.concatenate
            joined[field.name] = join([getattr(part, field.name) for part in parts])
        return cls(**joined)


@dataclass(frozen=True)
class StreamInfo:
    """What a solver needs to know of the stream that measurements came from, after any front end.

    Attributes:
        restarts: Changes whenever the sample indices start afresh.
        next_sample: Every window that starts before it has been processed.
        phase_sense: 1 where the rows' phase falls as the path grows, as a carrier's does, and -1 where it rises, as the
            beat of a rising chirp does. Multiply `frequency_hz` and `phase_diff_rad` by it before turning them into
            a velocity or a direction. With None, a solver takes it and the slope from its own `fmcw` settings.
        chirp_slope_hz_per_s: The signed slope of FMCW chirps, where it is known.
    """

    sample_rate_hz: float | None
    is_complex: bool = True
    frame_samples: int | None = None
    range_step_m: float | None = None
    carrier_hz: float | None = None
    restarts: int = 0
    next_sample: int | None = None
    phase_sense: int | None = None
    chirp_slope_hz_per_s: float | None = None

    def __post_init__(self) -> None:
        for name, kind in {
            "sample_rate_hz": Real,
            "range_step_m": Real,
            "carrier_hz": Real,
            "frame_samples": Integral,
        }.items():
            _check_range(name, getattr(self, name), kind, 0, 1e18)
        _check_range("next_sample", self.next_sample, Integral, 0, limits.MAX_INDEX)
        _check_range("chirp_slope_hz_per_s", self.chirp_slope_hz_per_s, Real, -math.inf, math.inf)
        if self.phase_sense not in (None, 1, -1):
            raise InputError(f"phase_sense is {brief(self.phase_sense)}; it must be 1 or -1")


@dataclass
class Counters:
    """Totals since the pipeline was made. Always: received = processed + discarded + pending.

    `samples_*` count instants of the source. `windows_*` count one window of one bin, and `windows` one of all.
    """

    samples_received: int = 0
    samples_processed: int = 0
    samples_discarded: int = 0
    samples_pending: int = 0
    samples_lost: int = 0
    gaps: int = 0
    frames_too_short: int = 0
    restarts: int = 0
    windows: int = 0
    values_not_finite: int = 0
    windows_spoiled: int = 0
    windows_open: int = 0
    measurements: int = 0
    measurements_clipped: int = 0
    measurements_poor_fit: int = 0
    measurements_with_dead_channel: int = 0
    measurements_without_reference: int = 0

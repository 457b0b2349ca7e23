"""NumPy's .npy files, shaped (time, channel, bin) or (time, channel)."""

import tokenize
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from radar_pipeline.captures.base import BLOCK_BYTES, Capture, read_instants
from radar_pipeline.errors import InputError
from radar_pipeline.model import Block, checked_shape
from radar_pipeline.sampletypes import Array, DType


def open_npy(path: Path) -> Capture:
    with path.open("rb") as file:
        try:
            major, _ = npy_format.read_magic(file)
            read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            stated_shape, time_is_fastest, dtype = read_header(file)
        except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
            raise InputError(f"{path} is not a .npy file, or its header is truncated: {error!s:.100}") from None
        offset = file.tell()
    try:
        stated, channels, bins = checked_shape(stated_shape, dtype)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if stated <= 0:
        raise InputError(f"{path} is empty: its shape is {stated_shape}")
    values, series = (path.stat().st_size - offset) // dtype.itemsize, channels * bins
    length = min(stated, max(values - (series - 1) * stated, 0) if time_is_fastest else values // series)
    damage = (
        f"{path} is truncated: it holds {length:,} of the {stated:,} samples in its header" if length < stated else None
    )
    if damage and not length:
        raise InputError(damage)

    def blocks() -> Iterator[Block]:
        if time_is_fastest:
            return map(Block, _read_fortran(path, offset, length, (stated, channels, bins), dtype))
        return map(Block, read_instants(path, offset, length, (channels, bins), dtype))

    return Capture((path,), length, blocks, damage)


def _read_fortran(path: Path, offset: int, length: int, shape: tuple[int, int, int], dtype: DType) -> Iterator[Array]:
    """numpy saves a transposed array with time as the fastest axis, so each channel and bin is read on its own."""
    stated, channels, bins = shape
    step = max(4 * BLOCK_BYTES // (channels * bins * dtype.itemsize), 1)
    with path.open("rb", buffering=0) as file:
        for first in range(0, length, step):
            piece = np.empty((bins * channels, min(step, length - first)), dtype)
            for number, series in enumerate(piece):
                file.seek(offset + (number * stated + first) * dtype.itemsize)
                if file.readinto(series.view(np.uint8).data) != series.nbytes:
                    raise InputError(f"{path} became shorter while it was being read")
            yield piece.reshape(bins, channels, -1).T

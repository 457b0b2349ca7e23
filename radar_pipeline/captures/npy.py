"""NumPy's .npy and .npz files."""

import contextlib
import io
import math
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from radar_pipeline.captures import base
from radar_pipeline.captures.base import Blob, Capture
from radar_pipeline.core.block import Block, checked_shape
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array, DType
from radar_pipeline.settings import Settings

_AXES = ("time", "channel", "bin")
_MAX_HEADER_BYTES = 2**14
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeDecodeError)


def open_npy(path: Path, settings: Settings) -> Capture:
    return _open(path, Blob.of(path), settings.capture.axes, seeks_freely=True)


def open_npz(path: Path, settings: Settings) -> Capture:
    @contextlib.contextmanager
    def archive() -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(path) as opened:
                yield opened
        except _ZIP_ERRORS as error:
            raise InputError(f"{path} is truncated, damaged, or not a .npz file: {error}") from None

    @contextlib.contextmanager
    def member() -> Iterator[IO[bytes]]:
        with archive() as opened, opened.open(f"{name}.npy") as file:
            yield file

    with archive() as opened:
        sizes = {info.filename[:-4]: info.file_size for info in opened.infolist() if info.filename.endswith(".npy")}
    name = base.choose_member(path, list(sizes), settings.capture.member, "array")
    return _open(path, Blob(f"{path}[{name}]", sizes[name], member), settings.capture.axes, seeks_freely=False)


def _read_header(blob: Blob) -> tuple[tuple[int, ...], bool, DType, int]:
    file = io.BytesIO(blob.read(0, _MAX_HEADER_BYTES))
    try:
        major, _ = npy_format.read_magic(file)
        read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        return *read(file), file.tell()
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError(f"{blob.name} is not a .npy file, or its header is truncated: {error!s:.100}") from None


def _open(path: Path, blob: Blob, axes: tuple[str, ...] | None, seeks_freely: bool) -> Capture:
    shape, is_fortran, dtype, position = _read_header(blob)
    if axes and len(axes) != len(shape):
        raise InputError(f"{blob.name} has the shape {shape}, and capture.axes names {len(axes)} axes")
    sizes = dict(zip(axes or _AXES, shape, strict=False))
    hint = "" if axes else ". If the file has another order, set capture.axes, as in [channel, time]"
    try:
        checked_shape(shape, dtype) if not axes else checked_shape([sizes.get(axis, 1) for axis in _AXES], dtype)
    except InputError as error:
        raise InputError(f"{blob.name}: {error}{hint}") from None
    if (stated := sizes["time"]) <= 0:
        raise InputError(f"{blob.name} is empty: its shape is {shape}")
    if not axes and len(shape) == 2 and stated < shape[1]:
        raise InputError(f"{blob.name} has the shape {shape}: fewer samples of time than channels{hint}")

    # On disk it is (outer, time, inner), whichever way it was saved.
    stored = list(reversed(sizes)) if is_fortran else list(sizes)
    outer, inner = (math.prod(sizes[axis] for axis in part) for part in np.split(stored, [stored.index("time")]))
    inner //= stated
    length = min(stated, max((blob.size - position) // (dtype.itemsize * inner) - (outer - 1) * stated, 0))
    damage = (
        f"{blob.name} is truncated: it holds {length:,} of the {stated:,} samples in its header"
        if length < stated
        else None
    )
    if damage and not length:
        raise InputError(damage)
    stored += [axis for axis in _AXES if axis not in stored]
    piece_shape = [-1 if axis == "time" else sizes.get(axis, 1) for axis in stored]

    def blocks() -> Iterator[Block]:
        with contextlib.ExitStack() as stack:
            if outer == 1:
                pieces = base.read_instants(blob, position, length, (inner,), dtype)
            else:
                source = blob if seeks_freely else stack.enter_context(_unpacked(blob))
                pieces = _read_strided(source, position, length, (outer, stated, inner), dtype)
            for piece in pieces:
                yield Block(piece.reshape(piece_shape).transpose([stored.index(axis) for axis in _AXES]))

    return Capture((path,), length, blocks, damage)


@contextlib.contextmanager
def _unpacked(blob: Blob) -> Iterator[Blob]:
    """A compressed member can be read only forwards, so it goes through a temporary file."""
    with tempfile.TemporaryFile() as copy:
        with blob.open() as file:
            shutil.copyfileobj(file, copy)
        yield Blob(blob.name, blob.size, lambda: contextlib.nullcontext(copy))


def _read_strided(blob: Blob, position: int, length: int, shape: tuple[int, int, int], dtype: DType) -> Iterator[Array]:
    outer, stated, inner = shape
    step = 4 * base.block_length(outer * inner * dtype.itemsize)
    with blob.reading() as fill:
        for first in range(0, length, step):
            piece = np.empty((outer, min(step, length - first), inner), dtype)
            for number, series in enumerate(piece):
                fill(position + (number * stated + first) * inner * dtype.itemsize, series)
            yield piece
